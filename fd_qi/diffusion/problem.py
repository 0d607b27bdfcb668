"""The statement of a diffusion problem. It belongs to no mesh, and computes nothing itself."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

from fd_qi.errors import OptionError, keyword
from fd_qi.runtime.types import Dirichlet

if TYPE_CHECKING:
    from firedrake import Function, NonlinearVariationalProblem
    from firedrake.functionspaceimpl import WithGeometry
    from ufl.equation import Equation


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
        c. It is nowhere negative, unless a ``velocity`` has a divergence.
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
        The energy norm has their positive parts in the place of c and α. See docs/convection.md.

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

    @classmethod
    def from_form(
        cls,
        equation: "Equation | NonlinearVariationalProblem",
        u: "Function | None" = None,
        bcs: object = None,
        **solver_options: object,
    ) -> "Diffusion":
        """Read a problem off the arguments of Firedrake's ``solve``.

        The problem is the one in H¹ that the forms state, with exact integrals, and with the
        expressions of the conditions in the place of their interpolants. It serves on refined
        meshes too. docs/forms.md lists the terms that are covered. No other is ever dropped.

        Parameters
        ----------
        equation : Equation or variational problem
            ``a == L``, ``F == 0`` for an F that is affine in ``u``, or a
            ``LinearVariationalProblem`` or ``NonlinearVariationalProblem`` with such forms.
        u : Function
            The unknown. A variational problem has its own, and ``a == L`` needs none.
        bcs : DirichletBC or list of them, optional
            A later one overrides an earlier one. With none, there are no Dirichlet facets.
        **solver_options
            The other keywords of ``solve``, such as ``solver_parameters``. They have no effect.

        Returns
        -------
        Diffusion
            Its ``repr`` shows what was read. Its data follow later changes of the Constants and
            Functions in the forms.

        Raises
        ------
        FdQiError
            If a term, a space or a condition is not that of a diffusion problem, or if the
            coefficients are outside the hypotheses of ``estimate``.

        See Also
        --------
        dual_norm : for other equations.

        Examples
        --------
        >>> import fd_qi
        >>> from firedrake import *
        >>> mesh = UnitSquareMesh(2, 2)
        >>> V, (x, y) = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
        >>> u, v = TrialFunction(V), TestFunction(V)
        >>> a = (1 + y) * inner(grad(u), grad(v)) * dx + 5 * u * v * ds(2)
        >>> fd_qi.Diffusion.from_form(a == x * v * dx, Function(V), DirichletBC(V, 0, 1))
        Diffusion(source=x, coefficient=1 + y, dirichlet=[1], robin={2: 5})
        """
        from fd_qi.diffusion.variational.equations import problem_from

        return problem_from(cls, equation, u, bcs, solver_options)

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
        from fd_qi.expressions.printing import as_call

        return as_call(self)
