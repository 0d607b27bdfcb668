"""The outputs that a user can ask for. Like a problem, they belong to no mesh."""

from collections.abc import Sequence
from dataclasses import dataclass

from ufl import Form

from fd_qi.diffusion.problem import kept
from fd_qi.diffusion.variational.functionals import weights_from
from fd_qi.errors import OptionError
from fd_qi.expressions.printing import as_call


class Output:
    """The base class of the numbers that ``enclose`` and ``solve`` can bound."""

    def __post_init__(self) -> None:
        vars(self).update({name: kept(value) for name, value in vars(self).items()})


@dataclass(frozen=True, eq=False)
class Flow(Output):
    """The output −∫ (A∇u + F)·n: what leaves the domain through some facets.

    Parameters
    ----------
    facets : int, str or sequence
        A marker, a group name, a list of them or "on_boundary". Inner facets must be Dirichlet
        facets, and the flow into them from both sides counts. Dirichlet facets among them may not
        touch other Dirichlet facets.
    """

    facets: object


@dataclass(frozen=True, eq=False)
class _OverPart(Output):
    """An output over the domain, or over some marked cells or facets."""

    cells: object = None
    facets: object = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.cells is not None and self.facets is not None:
            raise OptionError(
                f"A {type(self).__name__} is over cells or over facets. Give only one of the two."
            )


@dataclass(frozen=True, eq=False)
class Mean(_OverPart):
    """The output ∫u / |ω|: the mean of u over the domain, or over a marked part ω of it.

    Parameters
    ----------
    cells, facets : int, str or sequence, optional
        The markers or group names of ω. Give one of the two at most.
    """


class Extreme(_OverPart):
    """The base class of ``Minimum`` and ``Maximum``, which are not linear in u."""


@dataclass(frozen=True, eq=False)
class Minimum(Extreme):
    """The output min u, over the domain or over a marked part ω of it, in 1D and 2D.

    Its interval also has the ``point`` where u_h is least. docs/extremes.md has the proof.

    Parameters
    ----------
    cells, facets : int, str or sequence, optional
        The markers or group names of ω. Give one of the two at most.

    Examples
    --------
    The solution of u″ = 1 that vanishes at 0 and at 1 has the least value −1/8.

    >>> import fd_qi
    >>> from firedrake import UnitIntervalMesh
    >>> problem, wanted = fd_qi.Diffusion(source=-1), {"least": fd_qi.Minimum()}
    >>> least = fd_qi.solve(problem, UnitIntervalMesh(3), 2, outputs=wanted).outputs["least"]
    >>> -1 / 8 in least, least.width < 1e-9, round(least.point[0], 6)
    (True, True, 0.5)
    """


@dataclass(frozen=True, eq=False)
class Maximum(Extreme):
    """The output max u, over the domain or over a marked part ω of it, in 1D and 2D.

    Its interval also has the ``point`` where u_h is greatest. See ``Minimum`` for an example.

    Parameters
    ----------
    cells, facets : int, str or sequence, optional
        The markers or group names of ω. Give one of the two at most.
    """


@dataclass(frozen=True, eq=False, repr=False)
class Integral(Output):
    """The output ∫ weight u + gradient_weight·∇u over the domain, plus ∫ facet_weight u on facets.

    Parameters
    ----------
    weight : datum, default 1
        In any form that a datum of a ``Diffusion`` has, and in L².
    facet_weight : datum, default 0
        Likewise, on the boundary. By marker, it may be on inner facets too.
    gradient_weight : vector datum, default 0
        In L². With a constant one, the output is a mean gradient times the volume.
    """

    weight: object = 1
    facet_weight: object = 0
    gradient_weight: object = 0

    @classmethod
    def from_form(cls, form: Form) -> "Integral":
        """Read an output off a linear form, in which the TestFunction stands for u.

        Parameters
        ----------
        form : Form
            With terms in v and ∇v on cells, and in v on the boundary or on marked inner facets.

        Returns
        -------
        Integral
            Its ``repr`` shows what was read. It serves on refined meshes too.

        Raises
        ------
        FdQiError
            If the form is not linear in a scalar TestFunction, or is not bounded on H¹.

        Examples
        --------
        >>> import fd_qi
        >>> from firedrake import *
        >>> v = TestFunction(FunctionSpace(UnitSquareMesh(2, 2), "CG", 1))
        >>> fd_qi.Integral.from_form(3 * v * ds(2) + v.dx(0) * dx)
        Integral(weight=0, facet_weight={2: 3}, gradient_weight=[1, 0])
        """
        return cls(**weights_from(form))

    def __repr__(self) -> str:
        return as_call(self)


@dataclass(frozen=True, eq=False)
class PointValue(Output):
    """The output u(x₀).

    Parameters
    ----------
    point : sequence of float, or a float in 1D
        x₀. It may lie on the boundary, or where materials meet. One that is a hair outside the mesh
        stands for the nearest point, and the interval has that ``distance``.
    """

    point: Sequence[float] | float
