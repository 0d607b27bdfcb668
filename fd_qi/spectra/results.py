"""The modes as a picture and as a file."""

from collections.abc import Sequence

from firedrake import Function
from matplotlib.figure import Figure

from fd_qi.arithmetic.intervals import Interval
from fd_qi.elements.spaces import cell_values, check_space
from fd_qi.reporting.fields import Field
from fd_qi.reporting.saving import Fields, vertex_means

_MOST_PANELS, _COLUMNS = 12, 3


def modes_figure(modes: Sequence[Function], intervals: Sequence[Interval]) -> Figure:
    """Draw the first few ``modes``, each under its interval."""
    V, count = modes[0].function_space(), min(len(modes), _MOST_PANELS)
    columns = 2 if count == 4 else min(count, _COLUMNS)
    rows = -(-count // columns)
    figure = Figure(figsize=(4.8 * columns, 3.9 * rows), layout="constrained")
    panels = figure.subfigures(rows, columns, squeeze=False).flat
    for k in range(count):
        field = Field(V.mesh(), check_space(V, curved=True), cell_values(modes[k])[:, 0])
        field.draw(panels[k], f"λ{k} in {intervals[k]}")
    return figure


def mode_fields(modes: Sequence[Function], indicators: Function) -> Fields:
    """Return the values of the ``modes`` at the vertices, and the ``indicators``, for ParaView."""
    V = modes[0].function_space()
    mesh, element = V.mesh(), check_space(V, curved=True)
    points = {mode.name(): vertex_means(mesh, element, cell_values(mode)[:, 0]) for mode in modes}
    return Fields(points, {"indicators": indicators})
