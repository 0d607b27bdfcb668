"""The figure of many intervals stays readable."""

import pytest

from fd_qi import Interval
from fd_qi.reporting.intervals import closing_figure


@pytest.mark.parametrize(("count", "stem"), [(100, "T"), (12, "a very long name " * 5)])
def test_the_legend_stays_within_its_panel(count, stem):
    series = {
        f"{stem}{k}": [(n, Interval(k - (k + 1) / n, k + 1 / n)) for n in (10, 40, 160)]
        for k in range(count)
    }
    figure = closing_figure(series, -1, "title", series)
    figure.draw_without_rendering()
    (axes,) = (axes for axes in figure.axes if axes.get_legend())
    box = axes.get_legend().get_window_extent()
    assert all(axes.bbox.contains(*corner) for corner in box.corners())
    assert len(axes.lines) == 2 * count
    assert len({text.get_text() for text in axes.get_legend().texts}) >= 12
