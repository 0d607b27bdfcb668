"""The named test cases. This module loads nothing heavy, so that ``fd-qi --help`` can list them."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from fd_qi.errors import check_choice
from fd_qi.studies.problems import PROBLEMS

if TYPE_CHECKING:
    from firedrake.mesh import MeshGeometry
    from mpi4py import MPI
    from ufl.core.expr import Expr


@dataclass(frozen=True)
class Case:
    """A function with a family of meshes, as ``case`` returns it.

    Attributes
    ----------
    name, description : str
        What ``case`` and the command call it, and a line about it.
    formula : str
        The function, as ``certify`` and ``adapt`` accept it.
    meshes : str
        The name of the family, whose members ``mesh(level)`` returns.
    dirichlet : str or None
        The facets on which the function vanishes.
    rates : tuple of float, or None
        The expected slopes of the H¹ and L² errors against N, if smoothness limits them.
    """

    name: str
    description: str
    formula: str
    meshes: str
    dirichlet: str | None = "on_boundary"
    rates: tuple[float, float] | None = None

    def function(self, mesh: "MeshGeometry") -> "Expr":
        """Return the function as a UFL expression on ``mesh``."""
        from fd_qi.targets.formula import parse_formula

        return parse_formula(self.formula, mesh)

    def mesh(self, level: int = 0, comm: "MPI.Comm | None" = None) -> "MeshGeometry":
        """Return a mesh of the family. Each level halves the mesh size."""
        from fd_qi.meshes.identity import with_origin

        return with_origin(self._generate(level, comm), self.name, self.name if level == 0 else "")

    def _generate(self, level: int, comm: "MPI.Comm | None") -> "MeshGeometry":
        from firedrake import COMM_WORLD, UnitCubeMesh, UnitIntervalMesh

        from fd_qi.studies import generate

        comm, count = comm or COMM_WORLD, 2**level
        if self.meshes == "interval":
            return UnitIntervalMesh(8 * count, comm=comm)
        if self.meshes == "cube":
            return UnitCubeMesh(2 * count, 2 * count, 2 * count, comm=comm)
        if self.meshes == "crossed":
            return generate.crossed_squares(4 * count, comm)
        domain = generate.square() if self.meshes == "square" else generate.lshape()
        return generate.mmg_mesh(domain, 0.4 / count, self.meshes == "lshape-graded", comm)


# The angle runs clockwise from the positive x-axis. Its cut lies outside the L-shape.
_CORNER = "r^(2/3) * sin(2/3 * (3*pi/4 + atan2(y - x, -x - y)))"
_CUTOFF = "max(1 - r^2, 0)"

CASES = {
    case.name: case
    for case in (
        Case("smooth", "sin(πx) sin(πy) on uniform mmg meshes", "sin(pi*x) * sin(pi*y)", "square"),
        Case(
            "circle",
            "a cone with a kink along the unit circle, on crossed squares",
            "max(1 - r, 0)",
            "crossed",
            rates=(-1 / 4, -3 / 4),
        ),
        Case(
            "lshape",
            "the corner singularity with the cutoff (1 − r²)², on uniform mmg meshes",
            f"{_CUTOFF}^2 * {_CORNER}",
            "lshape",
            rates=(-1 / 3, -5 / 6),
        ),
        Case(
            "lshape-graded",
            "the same function on graded mmg meshes",
            f"{_CUTOFF}^2 * {_CORNER}",
            "lshape-graded",
            rates=(-1 / 2, -1),
        ),
        Case(
            "lshape-printed",
            "the corner singularity with the cutoff 1 − r², as the paper prints it",
            f"{_CUTOFF} * {_CORNER}",
            "lshape",
            rates=(-1 / 4, -3 / 4),
        ),
        Case(
            "lshape-corner",
            "the corner singularity with the smooth cutoff (1 − x²)(1 − y²)",
            f"(1 - x^2) * (1 - y^2) * {_CORNER}",
            "lshape",
            rates=(-1 / 3, -5 / 6),
        ),
        Case(
            "smooth-3d",
            "sin(πx) sin(πy) sin(πz) on the unit cube",
            "sin(pi*x) * sin(pi*y) * sin(pi*z)",
            "cube",
        ),
        Case(
            "root-3d",
            "|x|^½ on the unit cube, with no boundary condition",
            "sqrt(r)",
            "cube",
            dirichlet=None,
            rates=(-1 / 3, -2 / 3),
        ),
        Case(
            "root-1d",
            "x^¾ (1 − x) on the unit interval",
            "x^(3/4) * (1 - x)",
            "interval",
            rates=(-1 / 4, -5 / 4),
        ),
    )
}


def case(name: str) -> Any:
    """Return a named Case for ``certify`` and ``adapt``, or a ProblemCase for ``solve``.

    Parameters
    ----------
    name : str
        One of those in docs/commands.md, such as "lshape" or "nafems-t4".

    Returns
    -------
    Case or ProblemCase
        A function or a diffusion problem, with its meshes.

    Raises
    ------
    OptionError
        If the name is not known. The message lists those that are.

    Examples
    --------
    >>> import fd_qi
    >>> fd_qi.case("circle").formula
    'max(1 - r, 0)'
    """
    check_choice("case", name, CASES | PROBLEMS)
    return (CASES | PROBLEMS)[name]
