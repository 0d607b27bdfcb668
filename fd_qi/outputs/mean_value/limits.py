"""What the data do beside a point: whether they are bounded or Lipschitz, and their limits.

All of it is read from enclosures on a small copy of each cell that holds the point.
"""

from typing import NamedTuple

import numpy as np

from fd_qi.arithmetic.rounding import FEW_OPERATIONS
from fd_qi.diffusion.forms.bilinear import BilinearForm
from fd_qi.errors import TargetError
from fd_qi.expressions.graph import Node, replaced
from fd_qi.meshes.pieces import Pieces
from fd_qi.outputs.location import Location
from fd_qi.quadrature.jumps import INSET
from fd_qi.quadrature.regions import Cells
from fd_qi.runtime.parallel import collective, global_max
from fd_qi.runtime.types import FloatArray, IntArray
from fd_qi.targets.expression import ExpressionTarget

WAY_OUT = "Mark a small part around it, and ask for the Mean over that."
SAME = 1e-13  # limits that differ by this share are one


def gradient_of(form: BilinearForm, node: Node) -> np.ndarray:
    """Return the expression for the gradient on the true cells."""
    slopes, geometry = form.integrals.gradient(node), form.geometry
    if not geometry.curved or all(slope.equals(0) for slope in slopes):
        return slopes
    jacobian = geometry.jacobian
    return jacobian.adjugate.T @ slopes * np.asarray(jacobian.determinant**-1)


def on_true_cells(form: BilinearForm, pulled: np.ndarray) -> np.ndarray:
    """Undo the pull-back of a density or of a flux, so that the result can be differentiated."""
    geometry = form.geometry
    if not geometry.curved:
        return pulled
    J = geometry.jacobian
    formulas = J.adjugate * np.asarray(J.determinant**-0.5)
    for old, new in zip(
        [J.volume, *J.inverse_root.flat], [J.determinant, *formulas.flat], strict=True
    ):
        pulled = np.asarray(np.frompyfunc(replaced, 3, 1)(pulled, np.asarray(old), np.asarray(new)))
    if pulled.shape:
        pulled = np.array([form.integrals.gradient(x) for x in geometry.coordinates]) @ pulled
    return np.asarray(pulled * np.asarray(J.determinant**-1))


class Limits(NamedTuple):
    """The limits of an expression at the point, from each side that this rank has."""

    cells: IntArray
    values: FloatArray  # (sides, components)
    errors: FloatArray  # (sides,): their rounding


class Neighbourhood:
    """The points within a ``reach`` of a location, in the straight cells. Methods are collective.

    Unless it is ``whole``, the cells that do not hold the point are left out.
    """

    def __init__(
        self, form: BilinearForm, location: Location, reach: float, whole: bool = False
    ) -> None:
        self._form, self._location, self._reach = form, location, reach
        own, cells = form.stars.own_cells, location.cells
        if whole:
            depths = location.preimages * form.stars.height[own]
            cells = cells | (depths >= -reach).all(axis=1)
        self.cells = np.flatnonzero(cells)

    def _pieces(self, target: ExpressionTarget) -> tuple[Pieces, FloatArray]:
        """Return simplices that cover it, and the coordinates of the point in them."""
        stars, region = self._form.stars, Cells(self._form.stars, self.cells)
        roots = region.lift(region.unordered_roots(target))
        inverses = np.linalg.inv(roots.each)
        at = np.einsum("ki,kij->kj", self._location.preimages[roots.cells], inverses)
        steps = np.einsum("ki,kij->kj", self._reach / stars.height[roots.cells], np.abs(inverses))
        least = np.maximum(at - steps, 0)
        kept = (least.sum(axis=1) < 1) & (at > -steps).all(axis=1)
        roots, at, least = roots[kept], at[kept], least[kept]
        scale = 1 - least.sum(axis=1)[:, None]
        corners = (least[:, None] + scale[:, None] * np.eye(stars.dim + 1)) @ roots.each
        # Just inside its cell, a conditional knows its side.
        insets = INSET * stars.blur[roots.cells] * target.may_break
        return Pieces(roots.cells, corners, roots.hosts).inset(insets), (at - least) / scale

    def _refuse(self, bad: np.ndarray, name: str, fault: str, way_out: str) -> None:
        with collective(self._form.comm):
            if bad.any():
                raise TargetError(
                    f"{name} {fault} at {self._location.name}, or right beside it, so no formula "
                    f"holds there. {way_out}"
                )

    def largest(self, name: str, nodes: object, fault: str, way_out: str = WAY_OUT) -> float:
        """Bound the Euclidean norm of an expression, or refuse it for a ``fault``."""
        flat = np.asarray(nodes, object).ravel()
        if all(node.equals(0) for node in flat):
            return 0.0
        target = self._form.integrals.target(name, [*flat, *-flat])
        with collective(self._form.comm), np.errstate(all="ignore"):
            between = target.enclose(self._pieces(target)[0], 0)
        self._refuse(between.singular | ~np.isfinite(between.low), name, fault, way_out)
        return global_max(self._form.comm, np.sqrt(len(flat)) * (between.noise - between.low))

    def hidden(self, nodes: object) -> float:
        """Bound the distance of an expression from one that samples can be trusted on."""
        target = self._form.integrals.target("the data", np.asarray(nodes, object).ravel())
        with collective(self._form.comm), np.errstate(all="ignore"):
            between = target.enclose(self._pieces(target)[0], 0)
        return global_max(self._form.comm, between.unresolved + between.sliver)

    def slope(self, name: str, nodes: object, way_out: str = WAY_OUT) -> float:
        """Bound the true gradient of an expression, or refuse one that may jump within a cell."""
        flat = np.asarray(nodes, object).ravel()
        if (target := self._form.integrals.target(name, flat)).may_break:
            with collective(self._form.comm), np.errstate(all="ignore"):
                breaks = target.enclose(self._pieces(target)[0], 0).breaks
            self._refuse(breaks, name, "may jump within a cell", way_out)
        slopes = [gradient_of(self._form, node) for node in flat]
        return self.largest(name, slopes, "may have an unbounded gradient", way_out)

    def limits(self, name: str, nodes: object) -> Limits:
        """Return the limits of an expression that has a ``slope``."""
        target = self._form.integrals.target(name, np.asarray(nodes, object).ravel())
        with collective(self._form.comm), np.errstate(all="ignore"):
            pieces, at = self._pieces(target)
            inner = np.maximum(at, 0) / np.maximum(at, 0).sum(axis=1, keepdims=True)
            points = Pieces(pieces.cells, inner[:, None] @ pieces.each, pieces.hosts)
            fields = target.sample(points, np.ones((1, 1)), 1)[..., 0]
            # One step of Taylor's formula leads from just inside the cell to the point.
            stars = self._form.stars
            gaps = self._location.preimages[pieces.cells] - points.each[:, 0]
            corners = stars.points[stars.cells[pieces.cells]]
            steps = np.einsum("km,kmi->ki", gaps, corners - corners[:, :1])
            values = fields[:, :, 0] + np.einsum("kci,ki->kc", fields[:, :, 1:], steps)
            errors = target.rounding(points) + FEW_OPERATIONS * np.abs(values).sum(axis=1)
        return Limits(pieces.cells, values, errors)

    def limit(self, name: str, nodes: object, way_out: str, scale: float = 0.0) -> FloatArray:
        """Return the one limit of an expression, or refuse one that has several.

        Limits are one if they differ by no more than rounding, or than a tiny share of a ``scale``.
        """
        found, comm = self.limits(name, nodes), self._form.comm
        values, errors = (np.concatenate(comm.allgather(rows)) for rows in found[1:])
        allowed = 2 * errors.max() + SAME * (np.abs(values).max() + scale)
        self._refuse(~(np.ptp(values, axis=0) <= allowed), name, "jumps", way_out)
        return np.median(values, axis=0).reshape(np.asarray(nodes, object).shape)
