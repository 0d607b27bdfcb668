"""Facet and cell markers of a Firedrake mesh, and the meaning of ``dirichlet=``."""

import zlib
from collections.abc import Iterable, Iterator, Mapping
from numbers import Integral
from typing import Any

import numpy as np
from firedrake.mesh import MeshGeometry
from firedrake.mg.utils import get_level

from fd_qi.errors import BoundaryError, keyword
from fd_qi.runtime.parallel import global_any
from fd_qi.runtime.types import BoolArray, Dirichlet, IntArray

FACET_LABEL = "Face Sets"
CELL_LABEL = "Cell Sets"
WHOLE_BOUNDARY = "on_boundary"

_NAMES = "fd_qi_groups"

# A boundary condition in normal form: sorted markers, perhaps followed by WHOLE_BOUNDARY.
Markers = tuple[int | str, ...]
Names = dict[str, tuple[int, ...]]


def group_names(mesh: MeshGeometry, label: str = FACET_LABEL) -> Names:
    """Return the markers behind each group name, from a file or from Netgen. Collective.

    A mesh that Firedrake has refined, cut or relabeled from another has the names of that one.
    """
    lineage = [mesh]
    while not _has_names(lineage[-1]) and (parent := _parent(lineage[-1])) is not None:
        lineage.append(parent)
    *heirs, first = lineage
    if _has_names(first):
        names = first.topology._fd_qi_groups[label]
    else:
        names = _netgen_names(first, label) or _names_before_relabeling(first, label)
    # A submesh gives its cut a marker that its parent lacks, and that an ancestor may have named.
    for heir in heirs if names else ():
        known = label_values(heir, label)
        names = {name: tuple(m for m in group if m in known) for name, group in names.items()}
    return {name: group for name, group in names.items() if group}


def _has_names(mesh: MeshGeometry) -> bool:
    return hasattr(mesh.topology, "_fd_qi_groups")


def _parent(mesh: MeshGeometry) -> MeshGeometry | None:
    """Return the mesh from which Firedrake made this one, if its markers mean the same."""
    hierarchy, level = get_level(mesh)
    for parent in mesh._adaptive_parent, hierarchy[0] if level else None, mesh.submesh_parent:
        if parent is not None and parent.topological_dimension == mesh.topological_dimension:
            return parent
    return None


def _netgen_names(mesh: MeshGeometry, label: str) -> Names:
    if not hasattr(mesh, "netgen_mesh"):
        return {}
    # Only the first rank needs to have built the Netgen mesh.
    regions = mesh.comm.bcast(mesh.netgen_mesh.GetRegionNames(codim=int(label == FACET_LABEL)))
    known, names = label_values(mesh, label), Names()
    for marker, name in enumerate(regions, start=1):
        if marker in known and name not in ("", "default"):
            names[name] = (*names.get(name, ()), marker)
    return names


def set_group_names(mesh: MeshGeometry, facets: Names, cells: Names) -> None:
    """Let the markers of ``mesh`` go by names."""
    mesh.topology._fd_qi_groups = groups = {FACET_LABEL: facets, CELL_LABEL: cells}
    # A RelabeledMesh keeps no link to its source, but its DMPlex is a clone with the same point SF.
    record = {
        label: {name: (group, _checksum(mesh, label, group)) for name, group in names.items()}
        for label, names in groups.items()
    }
    mesh.topology_dm.getPointSF().setAttr(_NAMES, record)


def _checksum(mesh: MeshGeometry, label: str, group: Iterable[int]) -> int:
    return zlib.crc32(strata(mesh, label, group).tobytes())


def _names_before_relabeling(mesh: MeshGeometry, label: str) -> Names:
    """Return the names of a RelabeledMesh's source, but for the groups that it has redefined."""
    record = (mesh.topology_dm.getPointSF().getAttr(_NAMES) or {}).get(label, {})
    return {
        name: group
        for name, (group, checksum) in record.items()
        if not global_any(mesh.comm, _checksum(mesh, label, group) != checksum)
    }


def closure(mesh: MeshGeometry) -> IntArray:
    """Return the DMPlex points of each owned cell: vertices first, facets, then the cell itself."""
    width = 2 ** (mesh.topological_dimension + 1) - 1
    return mesh.cell_closure.reshape(-1, width)[: mesh.cell_set.size]


def strata(mesh: MeshGeometry, label: str, values: Iterable[int]) -> BoolArray:
    """Flag the DMPlex points that carry one of ``values``."""
    plex = mesh.topology_dm
    flags = np.zeros(plex.getChart()[1], bool)
    for value in values:
        if plex.hasLabel(label) and plex.getStratumSize(label, value):
            flags[plex.getStratumIS(label, value).indices] = True
    return flags


def label_values(mesh: MeshGeometry, label: str) -> list[int]:
    """Return the values that a label takes on any rank."""
    plex = mesh.topology_dm
    local = plex.getLabelIdIS(label).indices.tolist() if plex.hasLabel(label) else []
    local = [value for value in local if plex.getStratumSize(label, value)]
    return sorted(set().union(*mesh.comm.allgather(local)))


def marked_cells(mesh: MeshGeometry, marker: int) -> BoolArray:
    """Flag the owned cells that carry ``marker``."""
    return strata(mesh, CELL_LABEL, [marker])[closure(mesh)[:, -1]]


def marked_facets(mesh: MeshGeometry, markers: Markers) -> BoolArray:
    """Flag the facet opposite each corner of the owned cells, with shape (cells, d + 1)."""
    flags = strata(mesh, FACET_LABEL, [marker for marker in markers if isinstance(marker, int)])
    if WHOLE_BOUNDARY in markers:
        flags |= strata(mesh, "exterior_facets", [1])
    d = mesh.topological_dimension
    facets = closure(mesh)[:, -d - 2 : -1]
    # Only on an interval does Firedrake's facet i contain vertex i.
    return np.ascontiguousarray(flags[facets[:, ::-1] if d == 1 else facets])


def look_up(mesh: MeshGeometry, item: object, label: str, role: str, way_out: str) -> set[int]:
    """Return the markers that a number or a name stands for, or raise a BoundaryError."""
    known = label_values(mesh, label)
    groups = {name: g for name, g in group_names(mesh, label).items() if set(g) & set(known)}
    if isinstance(item, str) and item in groups:
        return set(groups[item])
    if isinstance(item, Integral) and not isinstance(item, bool) and item in known:
        return {int(item)}
    choices = ", ".join([*map(str, known), *map(repr, groups)]) or "none"
    raise BoundaryError(
        f"Unknown {role} marker {item!r}. The {'cell' if label == CELL_LABEL else 'facet'} markers "
        f"of this mesh are: {choices}. Choose among them, or {way_out}."
    )


def listed_markers(given: Dirichlet, role: str = "Dirichlet") -> tuple:
    """Return the items of an argument that names markers, in a form that can be read again."""
    if isinstance(given, Mapping):
        raise BoundaryError(
            f"The {role} markers are a dict, whose values would be lost. List the markers alone"
            + (
                f", as in {keyword(f'dirichlet={list(given)}')}, and give the values of u to "
                f"Diffusion as {keyword('boundary_value=')}, which takes such a dict."
                if role == "Dirichlet"
                else f", as in {list(given)}."
            )
        )
    items: Any = given.tolist() if isinstance(given, np.ndarray) else given
    if isinstance(items, str | bytes | bytearray) or not isinstance(items, Iterable):
        return () if items is None else (items,)
    listed = tuple(items)
    if isinstance(items, Iterator) and not listed:
        raise BoundaryError(
            f"The {role} markers are an iterator that yields nothing, perhaps since it has been "
            "read before. Pass them as a list."
        )
    return listed


def resolve_markers(mesh: MeshGeometry, dirichlet: Dirichlet, role: str = "Dirichlet") -> Markers:
    """Bring ``dirichlet`` into normal form, or raise a BoundaryError that lists the choices."""
    items = listed_markers(dirichlet, role)
    named = [item for item in items if not (isinstance(item, str) and item == WHOLE_BOUNDARY)]
    way_out = f"pass {keyword(repr(WHOLE_BOUNDARY))}" + f" or {keyword('None')}" * (
        role == "Dirichlet"
    )
    markers = {m for item in named for m in look_up(mesh, item, FACET_LABEL, role, way_out)}
    return (*sorted(markers), *[WHOLE_BOUNDARY] * (len(named) < len(items)))
