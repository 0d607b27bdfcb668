"""The named diffusion problems. Like cases.py, this module loads nothing heavy.

Those called nist-* are from W. F. Mitchell's collection of problems for adaptive refinement.
"""

from dataclasses import dataclass, field
from math import cos, pi, sin, sqrt
from typing import TYPE_CHECKING

from fd_qi.studies.standards import ISO_10211_2, ISO_10211_4, NAFEMS_T4, PIPE, Standard

if TYPE_CHECKING:
    from firedrake import Function
    from firedrake.mesh import MeshGeometry
    from mpi4py import MPI

    from fd_qi.diffusion.problem import Diffusion
    from fd_qi.outputs.kinds import Output
    from fd_qi.runtime.types import Dirichlet


@dataclass(frozen=True)
class ProblemCase:
    """A diffusion problem with a family of meshes, and an ``error`` or ``outputs`` to check.

    Attributes
    ----------
    name, description : str
        What ``case`` and the command call it, and a line about it.
    problem : Diffusion
        The problem, as ``estimate`` and ``solve`` take it.
    formula : str
        The solution, from which the boundary values follow. It is empty if it is not known.
    meshes : str
        The name of the family, whose members ``mesh(level)`` returns.
    source : str or None
        f, unless that is −Δu.
    coefficient : str
        A, as a formula.
    energy : float or None
        |||u|||², if the error is to be found from it.
    outputs : dict or None
        What a standard asks for, as ``solve`` takes it.
    published : dict
        The standard's value of each output, as text with the digits that it prints.
    """

    name: str
    description: str
    formula: str
    meshes: str
    source: str | None = None
    coefficient: str = "1"
    energy: float | None = None

    @property
    def dirichlet(self) -> "Dirichlet":
        """The facets on which u is given."""
        return "on_boundary"

    @property
    def outputs(self) -> "dict[str, Output] | None":
        """What a standard asks for, as ``solve`` takes it. None if the problem is from none."""
        return None

    @property
    def published(self) -> dict[str, str]:
        """The standard's value of each output, with the digits that it prints."""
        return {}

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

        from fd_qi.diffusion.forms.bilinear import BilinearForm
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
        form = BilinearForm(self.problem, mesh)
        error = translate(u - u_h, form.binding.inputs).item()
        squares = form.energy.squares_of("∇u", error, degree, np.ones(mesh.cell_set.size, bool))
        warn(max(form.integrals.misses, key=lambda miss: miss.error, default=None))
        return sqrt(mesh.comm.allreduce(squares.midpoint.sum()))

    def mesh(self, level: int = 0, comm: "MPI.Comm | None" = None) -> "MeshGeometry":
        """Return a mesh of the family. Each level halves the mesh size."""
        from firedrake import COMM_WORLD

        from fd_qi.meshes.identity import with_origin

        return with_origin(self._generate(level, comm or COMM_WORLD), self.name, "")

    def _generate(self, level: int, comm: "MPI.Comm") -> "MeshGeometry":
        from fd_qi.studies import generate

        return generate.structured(self.meshes, level, comm)


@dataclass(frozen=True, kw_only=True)
class Benchmark(ProblemCase):
    """The problem of a ``standard``. Its solution is not known, so its ``error`` is None."""

    standard: Standard = field(repr=False)
    formula: str = ""
    meshes: str = "blocks"

    error = None  # type: ignore[assignment]

    @property
    def dirichlet(self) -> "Dirichlet":
        return [name for name, face in self.standard.faces.items() if not face.resistance] or None

    @property
    def problem(self) -> "Diffusion":
        from fd_qi.diffusion.problem import Diffusion

        held = {name: face for name, face in self.standard.faces.items() if not face.resistance}
        exposed = {name: face for name, face in self.standard.faces.items() if face.resistance}
        return Diffusion(
            coefficient={name: m.conductivity for name, m in self.standard.materials.items()},
            dirichlet=self.dirichlet,
            boundary_value={name: face.temperature for name, face in held.items()} or 0,
            robin={name: 1 / face.resistance for name, face in exposed.items()},
            ambient={name: face.temperature for name, face in exposed.items()},
        )

    @property
    def outputs(self) -> "dict[str, Output]":
        from fd_qi.outputs.kinds import Flow, PointValue

        flows, temperatures = self.standard.flows.items(), self.standard.temperatures.items()
        return {
            **{name: Flow(face) for name, (face, _) in flows},
            **{name: PointValue(point) for name, (point, _) in temperatures},
        }

    @property
    def published(self) -> dict[str, str]:
        asked = *self.standard.flows.items(), *self.standard.temperatures.items()
        return {name: value for name, (_, value) in asked}

    def _generate(self, level: int, comm: "MPI.Comm") -> "MeshGeometry":
        from fd_qi.meshes.arrays import build_mesh
        from fd_qi.studies import generate

        arrays = generate.blocks(
            self.standard.lines,
            {name: material.boxes for name, material in self.standard.materials.items()},
            {name: face.box for name, face in self.standard.faces.items()},
        )
        build = generate.ring if self.meshes == "ring" else build_mesh
        return build(generate.halved(arrays, level), comm)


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
        Benchmark("iso-10211-2", "a roof with an aluminium profile", standard=ISO_10211_2),
        Benchmark("iso-10211-4", "an iron bar through insulation, in 3D", standard=ISO_10211_4),
        Benchmark("nafems-t4", "a plate that is cooled by convection", standard=NAFEMS_T4),
        Benchmark("pipe", "an insulated pipe, on curved cells", standard=PIPE, meshes="ring"),
    )
}
