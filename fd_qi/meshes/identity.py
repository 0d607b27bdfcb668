"""Where a mesh came from, and how to recognize it again."""

import hashlib
import os
from typing import NamedTuple

import numpy as np
from firedrake.mesh import MeshGeometry

from fd_qi.meshes import markers
from fd_qi.meshes.stars import stars_of
from fd_qi.runtime.types import FloatArray


class Origin(NamedTuple):
    """The file or the case that a mesh came from."""

    source: str = ""
    label: str = ""  # the case, or the file's digest: what a run with no fingerprint was stored by


def origin_of(mesh: MeshGeometry) -> Origin:
    """Return the origin of ``mesh``, which is blank for one that the user made."""
    return getattr(mesh, "_fd_qi_origin", Origin())


def with_origin(mesh: MeshGeometry, source: str, label: str) -> MeshGeometry:
    """Note the origin on ``mesh``, and return it."""
    # A file name need not be text, and titles and tables must be.
    mesh._fd_qi_origin = Origin(os.fsencode(source).decode(errors="replace"), label)
    return mesh


def _scramble(words: np.ndarray) -> np.ndarray:
    words = (words ^ (words >> 31)) * np.uint64(0x9E3779B97F4A7C15)
    return words ^ (words >> 29)


def _keys(points: FloatArray) -> np.ndarray:
    keys = np.ones(len(points), np.uint64)
    for coordinate in (points + 0.0).T:
        keys = _scramble(_scramble(keys + coordinate.copy().view(np.uint64)))
    return keys


def fingerprint(mesh: MeshGeometry, names: bool = True) -> str:
    """Digest the cells, markers and group ``names``, whatever their numbering and partition."""
    stars = stars_of(mesh)
    corners = _keys(stars.points)[stars.cells[stars.own_cells]]
    cells = corners.sum(axis=1)
    parts = [(0, cells)]
    for marker in markers.label_values(mesh, markers.CELL_LABEL):
        parts.append((marker, cells[markers.marked_cells(mesh, marker)]))
    for marker in markers.label_values(mesh, markers.FACET_LABEL):
        parts.append((marker, (cells[:, None] - corners)[markers.marked_facets(mesh, (marker,))]))
    sums = [(name, mesh.comm.allreduce(int(_scramble(keys).sum())) % 2**64) for name, keys in parts]
    labels = markers.FACET_LABEL, markers.CELL_LABEL
    groups = [sorted(markers.group_names(mesh, label).items()) if names else [] for label in labels]
    text = ascii((sums, groups))
    return hashlib.sha256(text.encode()).hexdigest()[:16]
