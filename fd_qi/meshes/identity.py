"""Where a mesh came from, and how to recognize it again."""

import hashlib
import os
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from firedrake.mesh import MeshGeometry

from fd_qi.meshes import markers
from fd_qi.meshes.coordinates import on_cells
from fd_qi.meshes.stars import stars_of
from fd_qi.runtime.types import FloatArray


class Origin(NamedTuple):
    """The file or the case that a mesh came from.

    Attributes
    ----------
    label
        The case, or the file's digest: what a run with no fingerprint was stored by.
    derived
        The dimension and the marker of each group that version 0.1 did not read from the file.
    distance
        For a mesh of a geometry, the largest distance from it among some points on the facets.
    """

    source: str = ""
    label: str = ""
    derived: frozenset[tuple[int, int]] = frozenset()
    distance: float | None = None


def origin_of(mesh: MeshGeometry) -> Origin:
    """Return the origin of ``mesh``, which is blank for one that the user made."""
    return getattr(mesh, "_fd_qi_origin", Origin())


def with_origin(
    mesh: MeshGeometry,
    source: str,
    label: str,
    derived: Iterable[tuple[int, int]] = (),
    distance: float | None = None,
) -> MeshGeometry:
    """Note the origin on ``mesh``, and return it."""
    # A file name need not be text, and titles and tables must be.
    text = os.fsencode(source).decode(errors="replace")
    mesh._fd_qi_origin = Origin(text, label, frozenset(derived), distance)
    return mesh


def _scramble(words: np.ndarray) -> np.ndarray:
    words = (words ^ (words >> 31)) * np.uint64(0x9E3779B97F4A7C15)
    return words ^ (words >> 29)


def _keys(points: FloatArray) -> np.ndarray:
    keys = np.ones(len(points), np.uint64)
    for coordinate in (points + 0.0).T:
        keys = _scramble(_scramble(keys + coordinate.copy().view(np.uint64)))
    return keys


def fingerprint(mesh: MeshGeometry, names: bool = True, derived: bool = True) -> str:
    """Digest the cells, markers and group names, whatever their numbering and partition.

    The ``names`` can be left out, and so can the groups that the origin calls ``derived``.
    """
    stars, dim = stars_of(mesh), mesh.topological_dimension
    corners = _keys(stars.points)[stars.cells[stars.own_cells]]
    cells = corners.sum(axis=1)
    parts: list[tuple[int | str, np.ndarray]] = [(0, cells)]
    if stars.order > 1:
        nodes = on_cells(mesh.coordinates)
        keys = _keys(nodes.reshape(-1, dim)).reshape(nodes.shape[:2])
        parts.append((f"order {stars.order}", keys.sum(axis=1)))
    left_out = frozenset() if derived else origin_of(mesh).derived
    for marker in markers.label_values(mesh, markers.CELL_LABEL):
        if (dim, marker) not in left_out:
            parts.append((marker, cells[markers.marked_cells(mesh, marker)]))
    for marker in markers.label_values(mesh, markers.FACET_LABEL):
        if (dim - 1, marker) not in left_out:
            facets = (cells[:, None] - corners)[markers.marked_facets(mesh, (marker,))]
            parts.append((marker, facets))
    sums = [(name, mesh.comm.allreduce(int(_scramble(keys).sum())) % 2**64) for name, keys in parts]
    groups = [
        sorted(
            (name, group)
            for name, group in markers.group_names(mesh, label).items()
            if names and (k, group[0]) not in left_out
        )
        for k, label in ((dim - 1, markers.FACET_LABEL), (dim, markers.CELL_LABEL))
    ]
    return hashlib.sha256(ascii((sums, groups)).encode()).hexdigest()[:16]


def former_fingerprints(mesh: MeshGeometry) -> set[str]:
    """Return the digests by which version 0.1 may have stored ``mesh``.

    It read fewer groups from some files, and lost the names in some of Firedrake's refinements.
    """
    return {fingerprint(mesh, names, derived=False) for names in (True, False)}
