"""How a section is laid out: as a whole, and if it is long and thin, with a close-up too."""

from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import Collection, LineCollection
from matplotlib.figure import Figure, FigureBase
from matplotlib.patches import Rectangle

from fd_qi.reporting.sections import Section
from fd_qi.runtime.types import FloatArray, IntArray

_THIN = 0.2  # a section of a smaller aspect is stretched to this one, and gets a close-up
_CLOSE_UP = 2.0  # its length over its thickness
_STRIP = 0.15  # the aspect of a picture of an interval
_MARGIN = 0.005
_BINS = 8  # to the length of a close-up


@dataclass(frozen=True)
class View:
    """A ``box`` (lower and upper corner, 2), and the ``aspect`` of its height to its width."""

    box: FloatArray
    aspect: float

    @property
    def stretch(self) -> float:
        """The scale of the vertical axis over that of the horizontal one."""
        width, height = self.box[1] - self.box[0]
        return self.aspect * width / height

    def shows(self, polygons: FloatArray) -> IntArray:
        """Return the numbers of the ``polygons`` that may be in sight."""
        near = (polygons.max(axis=1) >= self.box[0]) & (polygons.min(axis=1) <= self.box[1])
        return np.flatnonzero(near.all(axis=1))

    def render(self, collection: Collection, pixels: int) -> np.ndarray:
        """Draw on white, with ``pixels`` on the longer side. The rows are from the top."""
        shape = np.round(pixels * np.array([1, self.aspect]) / max(1, self.aspect))
        figure = Figure(figsize=tuple((shape + 1e-6) / 100), dpi=100, facecolor="white")
        axes = figure.add_axes((0, 0, 1, 1), xlim=self.box[:, 0], ylim=self.box[:, 1])
        axes.set_axis_off()
        axes.add_collection(collection, autolim=False)
        canvas = FigureCanvasAgg(figure)
        canvas.draw()
        return np.array(canvas.buffer_rgba())

    @property
    def placement(self) -> dict:
        """The keywords with which ``imshow`` puts a rendered image in its place."""
        return {"extent": tuple(self.box.T.ravel()), "aspect": self.stretch, "origin": "upper"}


def views_of(section: Section, interest: FloatArray) -> list[View]:
    """Return the whole, and for a thin section the part where ``interest`` is densest."""
    comm, flat = section.stars.comm, section.polygons.reshape(-1, 2)
    ends = np.array(comm.allgather([flat.min(0, initial=np.inf), flat.max(0, initial=-np.inf)]))
    box = np.array([ends[:, 0].min(axis=0), ends[:, 1].max(axis=0)])
    box += _MARGIN * (box - box[::-1])
    if section.stars.dim == 1:
        return [View(box, _STRIP)]
    sides = box[1] - box[0]
    whole = View(box, float(np.clip(sides[1] / sides[0], _THIN, 1 / _THIN)))
    if sides.min() >= _THIN * sides.max():
        return [whole]

    along, length = sides.argmax(), _CLOSE_UP * sides.min()
    # The ends of the domain lie on the edges of the bins, so that a close-up can begin there.
    first, last = box[:, along] + np.array([1, -1]) * sides[along] * _MARGIN / (1 + 2 * _MARGIN)
    bins = int(min(_BINS * sides[along] / length, 10**5))
    centres = section.polygons[:, :, along].mean(axis=1)
    weights, edges = np.histogram(centres, bins, (first, last), weights=interest)
    nearby = np.convolve(comm.allreduce(weights), np.bartlett(_BINS + 1), "same")
    middle = edges[nearby.argmax() :][:2].mean()
    start = np.clip(middle - length / 2, first - _MARGIN * length, last - (1 - _MARGIN) * length)
    close = box.copy()
    close[:, along] = start, start + length
    return [whole, View(close, _CLOSE_UP if along else 1 / _CLOSE_UP)]


def figure_for(views: list[View]) -> Figure:
    """Return an empty figure that ``views`` fill."""
    aspects = [view.aspect for view in views]
    height = min(aspects[0], 1.2) if aspects[0] >= 1 else sum(aspects) + 0.1 * (len(views) - 1)
    return Figure(figsize=(7.5, 1.2 + 5.6 * height), layout="constrained")


def axes_for(panel: FigureBase, section: Section, views: list[View], title: str) -> list[Axes]:
    """Add labelled axes for each view to ``panel``."""
    aspects, names = np.array([view.aspect for view in views]), section.axis_names
    if aspects[0] > 1:
        grid = panel.subplots(1, len(views), squeeze=False, width_ratios=[*1 / aspects])
    else:
        grid = panel.subplots(len(views), 1, squeeze=False, height_ratios=[*aspects])
    for axes, view in zip(grid.flat, views, strict=True):
        axes.set(xlim=view.box[:, 0], ylim=view.box[:, 1], xlabel=names[0])
        axes.set(yticks=[]) if section.stars.dim == 1 else axes.set(ylabel=names[1])
    if len(views) == 1:
        grid.flat[0].set_title(section.titled(title))
        return [*grid.flat]
    (whole, close), stretch, (low, high) = grid.flat, views[0].stretch, views[1].box
    panel.suptitle(section.titled(title))
    factor = f"{float(f'{max(stretch, 1 / stretch):.2g}'):g}"
    whole.set_title(f"{names[int(stretch > 1)]} stretched {factor} times", fontsize="medium")
    close.set_title("the framed part, to scale", fontsize="medium")
    frame = Rectangle(low, *(high - low), fill=False, ec="C9", lw=2, clip_on=False, zorder=5)
    whole.add_artist(frame)
    return [whole, close]


def draw_outlines(axes: Axes, segments: FloatArray, colour: str) -> None:
    """Draw ``segments`` (segments, 2, 2), so that even those shorter than a pixel join up."""
    lines = LineCollection([*segments], colors=colour, lw=0.8, capstyle="round", snap=False)
    axes.add_collection(lines, autolim=False)
