"""The named diffusion problems. Like cases.py, this module loads nothing heavy.

Those called nist-* are from W. F. Mitchell's collection of problems for adaptive refinement.
"""

from dataclasses import dataclass
from math import cos, pi, sin, sqrt
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from firedrake import Function
    from firedrake.mesh import MeshGeometry
    from mpi4py import MPI

    from fd_qi.diffusion.problem import Diffusion


@dataclass(frozen=True)
class ProblemCase:
    """A diffusion problem whose error can be measured, with a family of meshes.

    Attributes
    ----------
    formula
        The solution, from which the boundary values follow. It is empty if it is not known.
    source
        f, unless that is −Δu.
    energy
        |||u|||², if the error is to be found from it.
    """

    name: str
    description: str
    formula: str
    meshes: str
    source: str | None = None
    coefficient: str = "1"
    energy: float | None = None

    dirichlet = "on_boundary"

    @property
    def problem(self) -> "Diffusion":
        """The problem, as ``estimate`` and ``solve`` take it."""
        from ufl import div, grad

        from fd_qi.diffusion.problem import Diffusion
        from fd_qi.targets.formula import parse_formula

        source = self.source or (lambda mesh: -div(grad(parse_formula(self.formula, mesh))))
        return Diffusion(source, self.coefficient, boundary_value=self.formula or 0)

    def error(self, u_h: "Function") -> float:
        """Return the energy error of a conforming ``u_h``."""
        import numpy as np
        from firedrake import FacetNormal, assemble, dot, ds, dx, grad

        from fd_qi.diffusion.operator import Operator
        from fd_qi.expressions.translation import translate
        from fd_qi.quadrature.resolved import warn
        from fd_qi.targets.dispatch import as_expression

        mesh, degree = u_h.function_space().mesh(), u_h.ufl_element().degree()
        u, A, f = (
            as_expression(x or 0, mesh) for x in (self.formula, self.coefficient, self.source)
        )
        if self.energy is not None:
            # Green's formula keeps the singularity out of the integrals.
            form = (A * grad(u_h) ** 2 - 2 * f * u_h) * dx(degree=2 * degree)
            if self.formula:
                form -= 2 * A * dot(grad(u), FacetNormal(mesh)) * u_h * ds(degree=degree + 16)
            return sqrt(max(self.energy + assemble(form), 0))
        operator = Operator(self.problem, mesh)
        error = translate(u - u_h, operator.reader.inputs).item()
        squares = operator.energies_of("∇u", error, degree, np.ones(mesh.cell_set.size, bool))
        warn(max(operator.integrals.misses, key=lambda miss: miss.error, default=None))
        return sqrt(squares.total(mesh.comm).computed)

    def mesh(self, level: int = 0, comm: "MPI.Comm | None" = None) -> "MeshGeometry":
        """Return a mesh of the family. Each level halves the mesh size."""
        from firedrake import COMM_WORLD

        from fd_qi.meshes.identity import with_origin
        from fd_qi.studies import generate

        return with_origin(
            generate.structured(self.meshes, level, comm or COMM_WORLD), self.name, ""
        )


def _kellogg(exponent: float) -> str:
    """Return the solution as a formula in the angle from the line y = −x."""
    angle, eighth = f"{exponent} * atan2(x + y, abs(x - y))", exponent * pi / 4
    first, third = (f"{sin(eighth)} * cos({2 * eighth} {sign} {angle})" for sign in "-+")
    return f"-r^{exponent} * max(min({cos(eighth)} * sin({angle}), {first}), -{third})"


_FRONT = "atan({} * (sqrt((x + 0.05)^2 + (y + 0.05)^2) - 0.7))"
_PEAK = "exp(-{} * ((x - {})^2 + (y - {})^2))"
_LINE = "cos(pi*y/2) + max(x, 0)^{}"

PROBLEMS = {
    case.name: case
    for case in (
        ProblemCase(
            "poisson-lshape", "f = 1 on the L-shape", "", "lshape", "1", energy=0.21407580268653
        ),
        ProblemCase(
            "nist-corner", "a re-entrant corner", "r^(2/3) * sin(2*theta/3)", "lshape", "0"
        ),
        ProblemCase("nist-slit", "the tip of a slit", "sqrt(r) * sin(theta/2)", "slit", "0"),
        ProblemCase("nist-peak", "a peak", _PEAK.format(1e3, 0.5, 0.5), "unit"),
        ProblemCase("nist-peak-sharp", "a sharp peak", _PEAK.format(1e5, 0.51, 0.117), "unit"),
        ProblemCase("nist-front", "a circular front", _FRONT.format(20), "unit"),
        ProblemCase("nist-front-steep", "a steep circular front", _FRONT.format(1000), "unit"),
        ProblemCase("nist-line", "a singular line", _LINE.format(2.5), "square"),
        ProblemCase(
            "nist-line-rough",
            "the same with f outside L², which is refused",
            _LINE.format(1.1),
            "square",
        ),
        ProblemCase(
            "nist-kellogg",
            "Kellogg's checkerboard",
            _kellogg(0.1),
            "square",
            "0",
            "1 + 160.4476387975881 * max(sign(x*y), 0)",
            0.565011543756888**2,
        ),
    )
}
