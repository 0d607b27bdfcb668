"""πu by one fixed rule, which keeps it linear in u and local."""

from typing import NamedTuple

import numpy as np

from fd_qi.elements.lagrange import LagrangeElement, along_last
from fd_qi.meshes.overlay import Overlay
from fd_qi.meshes.pieces import chunked, whole
from fd_qi.quadrature.integrand import not_finite, project
from fd_qi.quadrature.jumps import INSET
from fd_qi.quadrature.regions import Cells
from fd_qi.quadrature.rule import PlacedRule, Rule, default_degree, plain_rule, rule_by_parts
from fd_qi.runtime.parallel import collective, global_max, slices
from fd_qi.runtime.progress import progress
from fd_qi.runtime.types import FloatArray, IntArray
from fd_qi.targets.base import Target

_LEAST_INSET = 1e-10


class Shares(NamedTuple):
    """πu as a sum, with one term for each pair of an owned cell and a host that meets it."""

    cells: IntArray
    hosts: IntArray
    values: FloatArray  # (pairs, components, nodes)


def project_by_rule(target: Target, element: LagrangeElement, degree: int | None) -> FloatArray:
    """Return πu on the owned cells, with shape (cells, components, nodes)."""
    return shares_by_rule(target, element, degree).values


def shares_by_rule(
    target: Target, element: LagrangeElement, degree: int | None, overlay: Overlay | None = None
) -> Shares:
    """Split πu by the hosts of one ``overlay`` of u. With none, each cell is its own host."""
    exact = degree is None and target.degree is not None
    # Only the values show a jump, or a front that is steeper than the rule.
    by_parts = not exact if degree is None else target.may_break
    if degree is None:
        degree = element.degree + (target.degree or 0) if exact else default_degree(element)
    region = Cells(target.stars)
    if target.overlays:
        return _on_roots(target, element, region, degree, overlay)
    rule = rule_by_parts(element, degree) if by_parts else plain_rule(element, degree, 1)
    return Shares(region.cells, region.cells, _on_cells(target, rule, region))


def _on_cells(target: Target, rule: Rule, region: Cells) -> FloatArray:
    stars, element = region.stars, rule.element
    # The rule is applied to a slightly smaller cell, within which a conditional knows its side.
    inset = (
        min(max(_LEAST_INSET, INSET * global_max(stars.comm, stars.blur)), 0.1)
        if target.may_break
        else 0
    )
    centre = 1 / (stars.dim + 1)
    points = rule.points + inset * (centre - rule.points)
    values = np.empty((len(region), target.components, element.size))
    # The rules on intervals and triangles are symmetric, and those on tetrahedra are not.
    groups = [whole(region.cells, stars.dim)] if stars.dim < 3 else region.whole()
    with collective(stars.comm), np.errstate(all="ignore"):
        for pieces in progress(
            chunked(groups, rule.chunk_size(target.components)), "local best", stars.comm
        ):
            moments = PlacedRule(rule, pieces, region).moments(
                target.sample(pieces, points, rule.order)
            )
            values[pieces.cells] = project(element, region, pieces.cells, *moments)
        _check_finite(target, region.cells, values)
    if inset:
        enlarged = element.values(centre + (element.hat - centre) / (1 - inset))
        values = values[..., :1] + along_last(values - values[..., :1], enlarged.T)
    return values


def _on_roots(
    target: Target, element: LagrangeElement, region: Cells, degree: int, overlay: Overlay | None
) -> Shares:
    """Integrate over the parts of the cells that the other meshes make."""
    stars = region.stars
    with collective(stars.comm), np.errstate(all="ignore"):
        (roots,) = region.roots(target)
        cells, hosts, pair = region.cells, region.cells, roots.cells
        if overlay is not None:
            assert roots.hosts is not None
            host, count = roots.hosts[:, target.overlays.index(overlay)], len(overlay.hosts.volume)
            keys, pair = np.unique(roots.cells.astype(np.int64) * count + host, return_inverse=True)
            cells, hosts = np.divmod(keys, count)
        smooth = target.continuous and target.degree is not None
        rule = plain_rule(element, degree, 1) if smooth else rule_by_parts(element, degree)
        moments = np.zeros((2, len(cells), target.components, element.size))
        width = target.components * element.size
        chunks = slices(len(roots), rule.chunk_size(target.components))
        for chunk in progress(chunks, "local best", stars.comm):
            pieces = roots[chunk]
            fields = target.sample(pieces, rule.points, rule.order)
            # NumPy adds much faster at a flat index.
            slots = (width * pair[chunk, None].astype(np.int64) + np.arange(width)).ravel()
            for total, part in zip(
                moments, PlacedRule(rule, pieces, region).moments(fields), strict=True
            ):
                np.add.at(total.reshape(-1), slots, part.ravel())
        values = project(element, region, cells, *moments)
        _check_finite(target, cells, values)
    return Shares(cells, hosts, values)


def _check_finite(target: Target, cells: IntArray, values: FloatArray) -> None:
    if not np.isfinite(values.sum()):
        cell = cells[np.nonzero(~np.isfinite(values))[0][0]]
        raise not_finite(target, target.stars.cell_place(cell), False)
