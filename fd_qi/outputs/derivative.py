"""The output for a derivative at a point."""

from collections.abc import Sequence
from dataclasses import dataclass

from fd_qi.outputs.kinds import Output


@dataclass(frozen=True, eq=False)
class Derivative(Output):
    """The output direction·∇u at a point inside a material, such as a field strength.

    Parameters
    ----------
    point : sequence of float, or a float in 1D
        It may not lie on the boundary or on an interface, where the gradient can be unbounded. The
        source must be bounded there, and the other data smooth.
    direction : sequence of float, or a float in 1D
        It is not normalized. So −A n gives the heat flux −A∇u·n.

    Examples
    --------
    The solution of −u″ = 1 that vanishes at 0 and at 1 has the slope 1/4 at 1/4.

    >>> import fd_qi
    >>> from firedrake import UnitIntervalMesh
    >>> wanted = {"slope": fd_qi.Derivative(0.25, 1)}
    >>> run = fd_qi.solve(fd_qi.Diffusion(source=1), UnitIntervalMesh(3), 2, 1e-6, outputs=wanted)
    >>> 0.25 in run.outputs["slope"]
    True
    """

    point: Sequence[float] | float
    direction: Sequence[float] | float
