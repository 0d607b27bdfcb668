"""The statement of a diffusion problem. It belongs to no mesh, and computes nothing itself."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING

from fd_qi.errors import OptionError, keyword
from fd_qi.runtime.types import Dirichlet

if TYPE_CHECKING:
    from firedrake import Function
    from firedrake.functionspaceimpl import WithGeometry


def kept(given: object) -> object:
    """Return an iterator as a tuple, since it will be read on every mesh, and all else as it is."""
    return tuple(given) if isinstance(given, Iterator) else given


@dataclass(repr=False, eq=False)
class Diffusion:
    """The problem −∇·(A∇u + F) + b·∇u + cu = f, with its boundary conditions.

    On the Dirichlet facets u = g. On the rest of the boundary (A∇u + F)·n = h + α (u_∞ − u).

    Each datum is a number, a formula, a UFL expression, a Function, a callable from a mesh to one
    of these, or a dict of them by marker or group name. Where a dict is silent the datum is zero,
    except that the coefficient must be given everywhere. A problem belongs to no mesh, and its data
    are checked when they meet one.

    Parameters
    ----------
    source : datum, default 0
        f, in L².
    coefficient : datum, default 1
        A: a positive scalar, or a symmetric positive definite matrix.
    reaction : datum, default 0
        c, which is nowhere negative.
    dirichlet : str, int, sequence, dict or None, default "on_boundary"
        The Dirichlet facets: "on_boundary", facet markers or group names, or None for none. A dict
        of values by marker gives ``boundary_value`` too.
    boundary_value : datum, default 0
        g, as ``DirichletBC`` reads it on the facets.
    neumann : datum, default 0
        h. On the inner facets of a marker, it is the strength of a source on that sheet.
    robin, ambient : datum, default 0
        α, which is nowhere negative, and u_∞. Like h, they may contain the facet normal.
    flux_source : vector datum, default 0
        F, in L². It states a magnetization, gravity in groundwater, or the warping of a section.
    velocity : vector datum, default 0
        b, which is bounded with its divergence. The form must be coercive: c − ½∇·b and, off the
        Dirichlet facets, α + ½ b·n may be negative only by as much as diffusion makes up for.

    See Also
    --------
    estimate, enclose, solve, eigenvalues

    Examples
    --------
    A heated plate, held at zero on its left side and cooled by the air on its right:

    >>> import firedrake as fd
    >>> import fd_qi
    >>> plate = fd_qi.Diffusion(source=1, dirichlet=1, robin={2: 2})
    >>> u_h = plate.galerkin(fd.FunctionSpace(fd.UnitSquareMesh(2, 2), "CG", 2))
    >>> print(f"{u_h.dat.data_ro.max():.5f}")
    0.21875
    """

    source: object = 0
    coefficient: object = 1
    reaction: object = 0
    dirichlet: Dirichlet = "on_boundary"
    boundary_value: object = 0
    neumann: object = 0
    robin: object = 0
    ambient: object = 0
    flux_source: object = 0
    velocity: object = 0

    def __post_init__(self) -> None:
        if not isinstance(values := self.dirichlet, Mapping):
            return
        unset = isinstance(self.boundary_value, int) and self.boundary_value == 0
        if not (unset or self.boundary_value is values):
            raise OptionError(
                f"{keyword('dirichlet=')} is a dict of values, and {keyword('boundary_value=')} "
                "gives values too. Pass the markers alone, as a list."
            )
        keys = (key if isinstance(key, tuple) else (key,) for key in values)
        self.dirichlet, self.boundary_value = [m for key in keys for m in key], dict(values)

    def __setattr__(self, name: str, value: object) -> None:
        super().__setattr__(name, kept(value))

    def galerkin(self, V: "WithGeometry") -> "Function":
        """Solve the problem in a Lagrange space.

        Parameters
        ----------
        V : FunctionSpace
            A scalar, continuous Lagrange space.

        Returns
        -------
        Function
            The Galerkin solution, which interpolates g. If the problem determines u only up to a
            constant, it has mean zero.

        Raises
        ------
        FdQiError
            If the data or the mesh are outside the hypotheses of ``estimate``.
        """
        from fd_qi.diffusion.galerkin import galerkin_solution

        return galerkin_solution(self, V)

    def __repr__(self) -> str:
        given = {field.name: repr(getattr(self, field.name)) for field in fields(self)}
        short = {name: text if len(text) < 40 else "..." for name, text in given.items()}
        changed = [f.name for f in fields(self) if given[f.name] != repr(f.default)]
        return f"Diffusion({', '.join(f'{name}={short[name]}' for name in changed)})"
