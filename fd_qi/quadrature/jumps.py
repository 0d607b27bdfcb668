"""Searching for jumps inside the cells."""

from collections.abc import Iterator

import numpy as np

from fd_qi.arithmetic.rounding import EPS
from fd_qi.errors import TargetError
from fd_qi.meshes.pieces import Pieces, chunked
from fd_qi.quadrature.integrand import not_finite
from fd_qi.quadrature.subdivision import Subdivision
from fd_qi.runtime.types import FloatArray
from fd_qi.targets.base import Target

TOLERANCE = 1e-9  # of the variation of u
INSET = 32  # roundings of the coordinates that keep a point safely inside its cell
_NARROWEST = 2.0**-30  # of a cell
_FOLLOWED = 2**10
_CHUNK = 2**12

# A segment is split in eight, and each part has its midpoint for Simpson's rule.
_TICKS = np.column_stack([np.linspace(1, 0, 17), np.linspace(0, 1, 17)])
_EIGHTHS = np.stack([_TICKS[:-1:2], _TICKS[2::2]], axis=1)


def _greatest(sizes: FloatArray, threshold: FloatArray | float, count: int) -> np.ndarray:
    rows = np.flatnonzero(sizes > threshold)
    return rows[np.argsort(-sizes[rows], kind="stable")[:count]]


def inside(target: Target, pieces: Pieces) -> Pieces:
    """Move ``pieces`` just inside their cells, where a conditional knows its side."""
    return pieces.inset(INSET * target.stars.blur[pieces.cells]) if target.may_break else pieces


def narrowing(target: Target, pieces: Pieces, tolerance: float, breaks: bool) -> Iterator[Pieces]:
    """Yield ``pieces``, then ever smaller ones where the values may do more than samples show.

    With ``breaks``, only pieces on which u may jump count. Each scale keeps the most suspicious.
    """
    while len(pieces):
        between = target.enclose(inside(target, pieces), 0)
        wanted = np.flatnonzero(between.breaks | (not breaks))
        pieces, sizes = pieces[wanted], (between.unresolved - 4 * between.noise)[wanted]
        yield from chunked([pieces], _CHUNK)
        large = pieces.size > np.maximum(_NARROWEST, 4 * INSET * target.stars.blur[pieces.cells])
        pieces = pieces[_greatest(sizes * large, tolerance, _FOLLOWED)].children()
        if pieces.corners.shape[1] == 1:
            return


def slack(target: Target, pieces: Pieces, fields: FloatArray) -> FloatArray:
    """Return what rounding, and an inset, may have done to the values: (pieces, points)."""
    stars, cells = target.stars, pieces.cells
    slopes = np.sqrt(np.einsum("kcjq,kcjq->kq", fields[:, :, 1:], fields[:, :, 1:]))
    shift = (4 * INSET if target.may_break else 8) * stars.blur[cells] * stars.diameter[cells]
    rounding = 2 * EPS * (2 + (target.degree or 0)) * np.abs(fields[:, :, 0]).max(axis=1)
    return shift[:, None] * np.nan_to_num(slopes, nan=0, posinf=0) + rounding


def check_edges(target: Target, pieces: Pieces, tolerance: float) -> None:
    """Refuse u if it jumps on an edge of ``pieces``, or has no value there.

    Each edge is narrowed down to where u changes by more than its gradient accounts for. At a kink
    that excess dwindles with the length, and at a jump it stays.
    """
    segments, stars = pieces.faces(2), target.stars
    while len(segments):
        fields = target.sample(segments, _TICKS, nudge=1e-4)
        # On the shortest segments no nudge gets away from a singular point.
        valid = np.asarray(np.isfinite(fields[:, :, 0]).all(axis=1))
        long = segments.size > 1e7 * stars.blur[segments.cells]
        for row in np.flatnonzero(~np.where(long, valid.all(axis=1), valid.any(axis=1)))[:1]:
            raise not_finite(target, segments.place(stars, row), False)
        first = np.take_along_axis(fields, valid.argmax(axis=1)[:, None, None, None], axis=3)
        fields = np.where(valid[:, None, None], fields, first)
        step = np.diff(segments.physical(stars), axis=1) / 8
        rise = np.nan_to_num((step[:, None] @ fields[:, :, 1:])[:, :, 0], nan=0, posinf=0, neginf=0)
        simpson = (rise[..., :-1:2] + 4 * rise[..., 1::2] + rise[..., 2::2]) / 6
        excess = np.abs(np.diff(fields[:, :, 0, ::2]) - simpson).max(axis=1).ravel()
        allowed = tolerance + 2 * slack(target, segments, fields).max(axis=1).repeat(8)
        rows = _greatest(excess, allowed, 4 * len(pieces) + _FOLLOWED)
        segments, excess = segments.parts(_EIGHTHS)[rows], excess[rows]
        done = segments.size < INSET * stars.blur[segments.cells]
        ends = segments[done].faces(1)
        noise = target.enclose(ends, 0).noise.reshape(-1, 2).sum(axis=1)
        for row in np.flatnonzero(done)[excess[done] > 4 * noise][:1]:
            raise TargetError(
                f"{target.name} jumps near {segments.place(target.stars, row)}, by "
                f"{excess[row]:.3g}, so it is not in H¹ and no bound would hold. Pass a continuous "
                "function."
            )
        segments = segments[~done]


def check_inside(target: Target, roots: Pieces, tolerance: float) -> None:
    """Refuse an expression that jumps, or is undefined, within ``roots``."""
    for pieces in narrowing(target, inside(target, roots), tolerance, breaks=True):
        check_edges(target, pieces, tolerance)


def check_samples(tree: Subdivision) -> None:
    """Refuse a callable whose samples show a jump, or contradict its gradient."""
    target, totals, guess = tree.integrand.target, tree.totals, tree.integrand.guess
    tree.open(np.isin(np.arange(len(guess)), _greatest(totals.defect, totals.noise, 64)))
    sums, leaves = tree.sums, tree.leaves
    pieces = leaves[_greatest(sums.defect, sums.noise, 64)]
    check_edges(target, inside(target, pieces), TOLERANCE * np.ptp(guess) if len(guess) else 0)

    # By Poincaré's inequality, the values of an H¹ function are no rougher than its gradient.
    significant = sums.defect > 1e-4 * (totals.energy + totals.noise)[leaves.cells] * leaves.share
    broken = (totals.defect > 100 * totals.roughness + totals.noise)[leaves.cells]
    for row in np.flatnonzero(significant & broken & (sums.defect > 1e4 * sums.roughness))[:1]:
        raise TargetError(
            f"u changes by more than its gradient accounts for near "
            f"{leaves.place(target.stars, row)}, so no bound would hold. Pass a continuous "
            "function, with its true gradient."
        )
