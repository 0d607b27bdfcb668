"""From measures, which may overlap, to a dict of data, whose keys may not.

The markers of a form cut the cells, or the facets, into *regions*: all those that carry the same
ones. A region is given by these markers. Each integral covers a region whole or not at all, so its
terms can be added up there.
"""

from collections.abc import Callable, Collection, Iterable, Mapping
from typing import TypeVar

import numpy as np
from firedrake.mesh import MeshGeometry

from fd_qi.meshes.markers import WHOLE_BOUNDARY, Markers
from fd_qi.meshes.selections import Selection

Value = TypeVar("Value")


def regions_of(mesh: MeshGeometry, markers: Iterable[int | str], of_cells: bool) -> list[Markers]:
    """Return the regions into which ``markers`` cut the cells, or else the facets. Collective.

    If the markers 1 and 2 overlap and leave some cells out, these are (), (1,), (1, 2) and (2,).
    """
    chosen = sorted({*markers}, key=_in_order)
    flags_of = Selection.cells if of_cells else Selection.facets
    # Each item gets the number of its region among those of the markers so far.
    numbers = np.zeros(flags_of(Selection(), mesh, "measure").size, int)
    regions: list[Markers] = [()] if len(numbers) else []
    for marker in chosen:
        numbers = 2 * numbers + flags_of(Selection((marker,)), mesh, "measure").ravel()
        occurs = np.bincount(numbers, minlength=1) > 0
        regions = [(*regions[k // 2], *[marker][: k % 2]) for k in np.flatnonzero(occurs)]
        numbers = (np.cumsum(occurs) - 1)[numbers]
    everywhere = set().union(*mesh.comm.allgather(regions))
    return sorted(everywhere, key=lambda region: [*map(_in_order, region)])


def _in_order(marker: int | str) -> tuple[bool, int | str]:
    return isinstance(marker, str), marker


def is_outer(region: Markers) -> bool:
    """Tell whether a ``region`` of facets is on the boundary."""
    return WHOLE_BOUNDARY in region


def selection_of(region: Markers, regions: Collection[Markers]) -> Selection:
    """Return a Selection of just one ``region``, which excludes only the markers that it must."""
    others = (other for other in regions if {*region} < {*other})
    without = sorted({m for other in others for m in other} - {*region}, key=_in_order)
    return Selection(region, tuple(without))


def by_marker(
    values: Mapping[Markers, Value],
    regions: Collection[Markers],
    usual: Collection[Markers],
    as_datum: Callable[[Value], object],
) -> object:
    """Return the datum with these ``values`` on some of the ``regions``, and zero on the others.

    It is a single value if that is right for the ``usual`` regions, where a single value applies.
    Otherwise it is a dict, whose keys are plain markers as far as those suffice.
    """
    groups: dict[Value, list[Markers]] = {}
    for region, value in values.items():
        if value:
            groups.setdefault(value, []).append(region)
    if not groups:
        return 0
    if [{*group} for group in groups.values()] == [{*usual}]:
        return as_datum(*groups)
    return {
        key: as_datum(value) for value, group in groups.items() for key in _keys(group, regions)
    }


def _keys(group: list[Markers], regions: Collection[Markers]) -> list[object]:
    """Return keys that cover just the regions of a ``group``, and do not overlap."""
    plain: list[int | str] = []
    covered: set[Markers] = set()
    for marker in sorted({m for region in group for m in region}, key=_in_order, reverse=True):
        carriers = {region for region in regions if marker in region}
        if carriers <= {*group} and not carriers <= covered:
            plain.insert(0, marker)
            covered |= carriers
    keys: list[object] = [tuple(plain)] if len(plain) > 1 else [*plain]
    return keys + [selection_of(region, regions) for region in group if region not in covered]
