"""Sets of cells or facets that no list of markers names, such as "the boundary, but for side 1".

The measures of a UFL form may overlap, and may cover what has no marker. A dict of data may not. A
``Selection`` is the key that such a dict then needs. Like a marker, it serves on refined meshes.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from firedrake.mesh import MeshGeometry

from fd_qi.meshes.markers import (
    CELL_LABEL,
    Markers,
    look_up,
    marked_cells,
    marked_facets,
    resolve_markers,
)
from fd_qi.runtime.types import BoolArray


@dataclass(frozen=True, repr=False)
class Selection:
    """What carries all the markers ``within``, and none of those ``without``.

    For facets, "on_boundary" counts as a marker.
    """

    within: Markers = ()
    without: Markers = ()

    def holds(self, markers: Markers) -> bool:
        """Tell whether a cell or a facet with just these ``markers`` is selected."""
        return {*self.within} <= {*markers} and {*self.without}.isdisjoint(markers)

    def cells(self, mesh: MeshGeometry, role: str) -> BoolArray:
        """Flag the owned cells. ``role`` names the datum, if a marker is unknown. Collective."""

        def flags(marker: int | str) -> BoolArray:
            known = look_up(mesh, marker, CELL_LABEL, role, "use a mesh that has it")
            return np.any([marked_cells(mesh, number) for number in known], axis=0)

        return self._combined(flags, (mesh.cell_set.size,))

    def facets(self, mesh: MeshGeometry, role: str) -> BoolArray:
        """Flag the facets of the owned cells, with shape (cells, d + 1). Collective."""
        shape = mesh.cell_set.size, mesh.topological_dimension + 1
        return self._combined(lambda m: marked_facets(mesh, resolve_markers(mesh, m, role)), shape)

    def _combined(self, flags: Callable[..., BoolArray], shape: tuple[int, ...]) -> BoolArray:
        selected = np.ones(shape, bool)
        for marker in self.within + self.without:
            selected &= flags(marker) == (marker in self.within)
        return selected

    def __repr__(self) -> str:
        words = [*map(repr, self.within), *(f"not {marker!r}" for marker in self.without)]
        return f"<{' and '.join(words) or 'everywhere'}>"
