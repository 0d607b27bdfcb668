"""The goal of ``eigenvalues``: intervals that are narrow enough, relative to their ends.

On each mesh it builds the two forms and encloses the eigenvalues anew, as in docs/eigenvalues.md.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from firedrake import Function
from firedrake.functionspaceimpl import WithGeometry
from firedrake.mesh import MeshGeometry
from pyadjoint import no_annotations

from fd_qi.adaptivity.goals.base import Criterion, Goal, Measured
from fd_qi.adaptivity.goals.settings import as_settings, data_of, default_settings
from fd_qi.arithmetic.intervals import Interval
from fd_qi.elements.lagrange import polynomials
from fd_qi.elements.spaces import cell_function, from_cell_values
from fd_qi.errors import OptionError, keyword
from fd_qi.meshes.markers import resolve_markers
from fd_qi.reporting.tables import bound_entry, summary
from fd_qi.spectra.enclosure import enclosure_of
from fd_qi.spectra.pencil import Eigenproblem, Pencil


@dataclass(frozen=True, repr=False)
class EigenvalueStep:
    """The numbers of one mesh of ``eigenvalues``.

    Attributes
    ----------
    dofs, cells
        ``V.dim()``, and the number of cells.
    width
        The largest (upper − lower) / lower.
    separator
        A proved lower bound on the first eigenvalue beyond a gap, on which the sharp lower bounds
        rest. It is None while the mesh is too coarse for that, and the lower bounds are crude.
    lower, upper
        ``lower[k]`` ≤ λ_k ≤ ``upper[k]``.
    intervals
        The same, as a list of Intervals.
    """

    dofs: int
    cells: int
    width: float
    separator: float | None
    lower: tuple[float, ...]
    upper: tuple[float, ...]

    @property
    def intervals(self) -> list[Interval]:
        return [*map(Interval, self.lower, self.upper)]

    def __repr__(self) -> str:
        return summary("EigenvalueStep", dofs=self.dofs, width=self.width)


@dataclass(kw_only=True)
class Spectrum(Goal[EigenvalueStep, list[Function]]):
    """The relative widths of the intervals around the ``count`` least eigenvalues."""

    data: Eigenproblem
    first: MeshGeometry
    count: int
    degree: int
    warn: bool = True  # of data that have no effect

    step_type, norm_name = EigenvalueStep, "relative width"
    headings = "width", "separator", "largest"

    def __post_init__(self) -> None:
        problem, self.order = self.data.problem, 2 * self.degree
        weights = {"weight": self.data.weight, "facet_weight": self.data.facet_weight}
        self.given, self.implied_settings = data_of(problem) | weights, default_settings()
        self.settings = as_settings(self.given) | {
            "dirichlet": list(resolve_markers(self.first, problem.dirichlet)),
            "count": self.count,
            "degree": self.degree,
        }

    @no_annotations
    def measure(self, V: WithGeometry) -> Measured[EigenvalueStep, list[Function]]:
        mesh, pencil = V.mesh(), Pencil(self.data, V.mesh(), V.mesh() is not self.first)
        if self.count > pencil.size:
            raise OptionError(
                f"{keyword(f'count={self.count}')} is too many: with weight at points alone, "
                f"there are as many eigenvalues as points, which is {pencil.size}. Ask for fewer."
            )
        if self.warn:
            self.warn = False
            pencil.form.binding.warn()
        element = polynomials(mesh.topological_dimension, self.degree)
        found = enclosure_of(pencil, element, self.count)
        modes = [from_cell_values(V, u[:, None], f"mode_{k}") for k, u in enumerate(found.modes)]
        indicators = cell_function(mesh, np.sqrt(found.squares), "indicators")
        step = EigenvalueStep(
            dofs=V.dim(),
            cells=indicators.function_space().dim(),
            width=found.width,
            separator=found.separator,
            lower=tuple(found.lower.tolist()),
            upper=tuple(found.upper.tolist()),
        )
        width = Criterion(
            size=step.width,
            indicators=indicators,
            at_rounding=found.at_rounding,
            rounding=found.rounding,
            squared=True,
        )
        return Measured(
            V=V,
            step=step,
            result=modes,
            bounds={self.norm_name: width},
            functions={mode.name(): mode for mode in modes},
            miss=None,  # whatever the quadrature misses is part of the widths
            # This keeps new vertices off a geometry: the bounds are for the first mesh's domain.
            data_meshes=[self.first],
        )

    def curves(self, step: EigenvalueStep) -> dict[str, float]:
        return {"bound": step.width}

    def row(self, step: EigenvalueStep) -> list[str]:
        separator = np.nan if step.separator is None else step.separator
        width, largest = bound_entry(step.width, ".3e"), bound_entry(step.upper[-1], ".5g")
        return [width, bound_entry(separator, ".5g", up=False), largest]

    def difference(self, stored: EigenvalueStep, repeated: EigenvalueStep) -> str | None:
        for k, (old, new) in enumerate(zip(stored.intervals, repeated.intervals, strict=True)):
            if abs(old.upper - new.upper) > 0.1 * min(old.width, new.width):
                return f"its eigenvalue {k} lies in {old}, and on the same mesh this one's in {new}"
        return None

    def columns(self, step: EigenvalueStep) -> dict[str, object]:
        columns = super().columns(step)
        del columns["lower"], columns["upper"]
        for k, interval in enumerate(step.intervals):
            columns |= {f"lower_{k}": interval.lower, f"upper_{k}": interval.upper}
        return columns

    def restored(self, record: dict[str, Any]) -> EigenvalueStep:
        ends: dict[str, Any] = {name: tuple(record[name]) for name in ("lower", "upper")}
        return EigenvalueStep(**record | ends)
