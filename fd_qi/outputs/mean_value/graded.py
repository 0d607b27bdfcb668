"""Quadrature for the radial functions, on pieces that are graded towards their pole.

The general quadrature must search for the features of a datum, by interval arithmetic and one level
at a time. These functions have two, at known places: the pole and the rim of the ball. So the
pieces are cut by geometry first, and then where the samples do not fit a polynomial.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from fd_qi.arithmetic import rounding
from fd_qi.arithmetic.intervals import around
from fd_qi.diffusion.data.integrals import Integrals
from fd_qi.diffusion.data.projections import DataIntegral, Projection
from fd_qi.elements import reference
from fd_qi.elements.lagrange import LagrangeElement, barycentric, polynomials, quadrature_rule
from fd_qi.expressions.graph import Node
from fd_qi.meshes.pieces import Pieces, joined, whole
from fd_qi.quadrature.integrand import FINEST
from fd_qi.quadrature.regions import Cells
from fd_qi.quadrature.rule import default_degree
from fd_qi.runtime.parallel import global_any, global_max, global_sum, slices
from fd_qi.runtime.types import BoolArray, FloatArray
from fd_qi.targets.rounding import POINT_ROUNDINGS

_NEAR = 1.25  # radii of a piece: within this distance from its centre, the pole spoils the rule
_PROBE = 1e-3  # the weight of a corner or an edge's midpoint in the misfit
_STRETCHED = 12  # radius^d over measure: such a piece is halved, and any other is cut into 2^d
_MANY = 2000  # items, from which on a lower rule is tried first for G
_HORNER = 2**10  # roundings of its mean: the error in G where its terms cancel
_FIRST_LEVELS, _LEVELS = 2, 8  # of cuts at the pole: before the first samples, and in one round
_ROUNDS, _MOST_PIECES, _CHUNK = 30, 2**17, 2**10


class Grading(NamedTuple):
    """Where a function is not smooth."""

    offsets: Callable[[Pieces], FloatArray]  # of their corners from the pole, in round coordinates
    radius: float
    holding: BoolArray  # (items,): those on which the pole itself lies
    core: float = 0.0  # within this distance of the pole, the function is smooth
    peaked: bool = False  # whether the pieces must resolve the spike from a pole beside an item


@cache
def _rule(element: LagrangeElement, quick: bool) -> tuple[FloatArray, ...]:
    """Return points, weights that add up to one, and the maps from samples to three things.

    Those are the nodal values of the projection, the samples of that, and the weighted misfit
    against the richest polynomials that leave the rule enough points to judge them.
    """
    degree = min(default_degree(element), 2 * element.degree + (4 if quick else 10))
    points, weights = quadrature_rule(element.dim, degree)
    probes = polynomials(element.dim, 1 if quick else 2).hat
    points = np.vstack([barycentric(points), probes])
    weights = np.pad(weights / weights.sum(), (0, len(probes)))
    root, table = np.sqrt(weights), element.values(points)
    rich = element.with_degree(degree // 2 - 1).values(points)
    project, fit = (np.linalg.pinv(root[:, None] * x) * root for x in (table, rich))
    misfit = np.sqrt(np.where(weights > 0, weights, _PROBE))[:, None] * (
        np.eye(len(points)) - rich @ fit
    )
    return points, weights, project.T, table.T, misfit.T


class _Leaves(NamedTuple):
    pieces: Pieces
    share: FloatArray  # of its item
    values: FloatArray  # (pieces, nodes): the projection on each
    rest: FloatArray  # the mean square of what that leaves out
    error: FloatArray  # the estimated error of the mean
    size: FloatArray  # the mean of the absolute value
    peak: FloatArray  # (pieces, corners): the point of the largest sample
    near: BoolArray  # whether the pole is too near for the rule


class GradedIntegral(DataIntegral):
    """The projection of a radial ``node`` onto a ``degree``, which can be taken further.

    With ``weights``, the errors of the items' integrals count with those, and the result's rounding
    is good for integrals alone. A node that is ``even`` is w or G with factors of like size, so its
    rounding needs no running bound. Each method is collective.
    """

    def __init__(
        self,
        integrals: Integrals,
        node: Node,
        degree: int,
        region: Cells,
        grading: Grading,
        weights: FloatArray | None = None,
        even: bool = False,
    ) -> None:
        super().__init__()
        self._target, self._region = integrals.target("the weight at a point", node), region
        self._element, self._grading = polynomials(region.dim, degree), grading
        self._weights = np.ones(len(region)) if weights is None else weights
        self._comm, self._spent = region.stars.comm, False
        self._for_integrals = weights is not None
        self._even, self._count = even, self._comm.allreduce(len(region))
        items, quick = whole(np.arange(len(region)), region.dim), even and self._for_integrals
        self._leaves = self._sampled(items, _FIRST_LEVELS, quick and self._count > _MANY)

    def within(self, allowed: float = np.inf) -> Projection:
        """Return the projection, if possible with weighted errors that sum to ``allowed``."""
        for _ in range(_ROUNDS):
            leaves = self._leaves
            errors = leaves.error * self._measures() * self._weights[leaves.pieces.cells]
            if self._spent or global_sum(self._comm, errors) <= allowed:
                break
            # The pieces with the smallest errors may take half of what is allowed.
            limits = allowed * 2.0 ** -np.arange(1, 25)
            below = self._comm.allreduce(np.array([errors[errors <= x].sum() for x in limits]))
            least = limits[min((below > allowed / 2).sum(), len(limits) - 1)]
            large = np.flatnonzero(errors > least)
            errors[large] *= self._divisible(leaves.pieces[large])
            least = max(least, 1e-5 * global_max(self._comm, errors))
            split, count = errors > least, self._count
            added = self._comm.allreduce(len(errors) + 2**self._region.dim * int(split.sum()))
            self._spent = added > _MOST_PIECES + 2 * count or not global_any(self._comm, split)
            if self._spent:
                break
            # Beside the pole, an error falls at least like the size of its piece.
            excess = global_max(self._comm, errors[leaves.near] / allowed) if allowed else np.inf
            levels = int(np.clip(np.log2(max(excess, 1)), 0, _LEVELS))
            new = self._sampled(self._cut(leaves.pieces[split]), levels)
            self._leaves = _merged(_Leaves._make(rows[~split] for rows in leaves), new)
            self._projection = None
        if self._projection is None:
            self._projection = self._total()
        return self._projection

    def oscillation(self) -> FloatArray:
        """Return about ‖f − Πf‖ on each item, from the pieces so far."""
        return np.sqrt(self._sum(self._measures() * self._rest(*self._projected()[1:])))

    def _measures(self) -> FloatArray:
        return self._region.measure[self._leaves.pieces.cells] * self._leaves.share

    def _sum(self, values: FloatArray) -> FloatArray:
        return np.bincount(self._leaves.pieces.cells, values, len(self._region)).astype(float)

    def _divisible(self, pieces: Pieces) -> BoolArray:
        blur = self._region.stars.blur[self._region.cells[pieces.cells]]
        return pieces.size > FINEST * blur

    def _cut(self, pieces: Pieces) -> Pieces:
        """Split the ``pieces`` so that they do not stay stretched."""
        if self._region.dim == 1:
            return pieces.children()
        corners = self._grading.offsets(self._region.lift(pieces))
        measures = self._region.measure[pieces.cells] * pieces.share
        long = bounding_spheres(corners)[1] ** self._region.dim > _STRETCHED * measures
        if not long.any():
            return pieces.children()
        return joined([pieces[~long].children(), pieces[long].halves(corners[long])])

    def _sampled(self, pieces: Pieces, levels: int, quick: bool = False) -> _Leaves:
        """Cut the ``pieces`` until nothing can hide, and those at the pole for some ``levels``."""
        grading, done, flags = self._grading, [], []
        while True:
            distance, radius = bounding_spheres(grading.offsets(self._region.lift(pieces)))
            near = (distance < _NEAR * radius) & (radius > grading.core / 2)
            hides = ~grading.holding[pieces.cells] & grading.peaked
            split = near & (hides | (levels > 0 or grading.core > 0))
            split |= (radius > grading.radius / 2) & (distance < grading.radius + radius)
            split[split] = self._divisible(pieces[split])
            done.append(pieces[~split])
            flags.append(near[~split])
            if not split.any():
                break
            pieces, levels = self._cut(pieces[split]), levels - 1
        if quick and len(done) > 1:
            parts = joined(done[1:]), np.concatenate(flags[1:])
            return _merged(self._integrate(done[0], flags[0], True), self._integrate(*parts))
        return self._integrate(joined(done), np.concatenate(flags), quick)

    def _integrate(self, pieces: Pieces, near: BoolArray, quick: bool = False) -> _Leaves:
        points, weights, project, table, misfit = _rule(self._element, quick)
        values, (rest, error, size) = np.empty((len(pieces), len(table))), np.empty((3, len(near)))
        peak = np.empty((len(pieces), points.shape[1]))
        for part in slices(len(pieces), _CHUNK):
            samples = self._target.sample(self._region.lift(pieces[part]), points, 0)[:, 0, 0]
            samples[near[part]] *= weights > 0  # A probe may be the pole.
            values[part] = samples @ project
            rest[part] = (samples - values[part] @ table) ** 2 @ weights
            error[part] = np.linalg.norm(samples @ misfit, axis=1)
            size[part] = np.abs(samples) @ weights
            peak[part] = points[(np.abs(samples) * (weights > 0)).argmax(axis=1)]
        # Beside the pole, nothing is trusted but the size.
        error = np.where(near, 2 * np.sqrt(size**2 + rest), error)
        share = np.broadcast_to(pieces.share, len(pieces))
        return _Leaves(pieces, share, values, rest, error, size, peak, near)

    def _projected(self) -> tuple[FloatArray, BoolArray, FloatArray]:
        """Return the projection on the items, the parts of them, and its distance on those."""
        element, leaves = self._element, self._leaves
        pieces, mass = leaves.pieces, reference.mass(element)
        values, parts = np.zeros((len(self._region), element.size)), leaves.share < 0.75
        values[pieces.cells[~parts]] = leaves.values[~parts]
        basis, items = element.values(element.hat @ pieces.each[parts]), pieces.cells[parts]
        moments = np.einsum("kn,knm->km", leaves.values[parts] @ mass, basis)
        np.add.at(values, items, leaves.share[parts, None] * moments @ np.linalg.inv(mass))
        return values, parts, leaves.values[parts] - np.einsum("knm,km->kn", basis, values[items])

    def _rest(self, parts: BoolArray, gaps: FloatArray) -> FloatArray:
        rest, mass = self._leaves.rest.copy(), reference.mass(self._element)
        rest[parts] += np.einsum("kn,kn->k", gaps @ mass, gaps) / mass.sum()
        return rest

    def _noise(self) -> FloatArray:
        """Bound the rounding error of the samples on each piece."""
        leaves, region = self._leaves, self._region
        if not self._even:
            peaks = Pieces(leaves.pieces.cells, leaves.peak[:, None] @ leaves.pieces.each)
            noise = 2 * self._target.rounding(region.lift(peaks))
            return np.where(np.isfinite(noise), noise, leaves.error)
        # A point is off by a share of its piece, over which the function varies by so much.
        blur = region.stars.blur[region.cells[leaves.pieces.cells]]
        shifts = blur * leaves.share ** (-1 / region.dim) * POINT_ROUNDINGS
        rises = np.abs(leaves.values - leaves.values[:, :1]).sum(axis=1) + np.sqrt(leaves.rest)
        measures = self._measures()
        mean = global_sum(self._comm, measures * leaves.size) / (
            global_sum(self._comm, measures * (leaves.size > 0)) or 1
        )
        return 4 * shifts * rises + _HORNER * rounding.EPS * mean * (leaves.size > 0)

    def _total(self) -> Projection:
        leaves, element, measures = self._leaves, self._element, self._measures()
        values, parts, gaps = self._projected()
        noise = self._noise() + rounding.of_sum(leaves.size, element.degree)
        if self._for_integrals:  # Near the pole, the L² norm would be far above the L¹ norm.
            squares = self._sum(measures * noise) ** 2 / self._region.measure
        else:
            squares = self._sum(measures * noise**2)
        return Projection(
            region=self._region,
            element=element,
            values=values[:, None],
            oscillation=around(
                self._sum(measures * self._rest(parts, gaps)), self._sum(measures * leaves.error**2)
            ),
            integral_error=self._sum(measures * leaves.error),
            size=self._sum(measures * leaves.size),
            rounding=np.sqrt(squares),
        )


def _merged(first: _Leaves, second: _Leaves) -> _Leaves:
    rows = (np.concatenate(pair) for pair in zip(first[1:], second[1:], strict=True))
    return _Leaves(joined([first.pieces, second.pieces]), *rows)


def bounding_spheres(corners: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the distance from the origin and the radius of a sphere around each simplex."""
    centres = sum(corners.swapaxes(0, 1)) / corners.shape[1]
    rays = corners - centres[:, None]
    squares = np.einsum("kmi,kmi->mk", rays, rays).max(axis=0, initial=0)
    return np.sqrt(np.einsum("ki,ki->k", centres, centres)), np.sqrt(squares)
