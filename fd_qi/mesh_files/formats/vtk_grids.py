"""Running a reader of the vtk package, and taking its grids apart. Importing this loads vtk."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonCore import vtkLogger, vtkOutputWindow, vtkStringOutputWindow

from fd_qi.mesh_files.formats import skfem
from fd_qi.mesh_files.formats.cell_data import find_markers
from fd_qi.mesh_files.formats.raw import Block, Damaged, RawMesh, node_count, not_read

# VTK's cell types. A kind with no number takes any count of nodes from its corners on.
_KINDS = {
    **{1: "vertex1", 3: "line2", 5: "triangle3", 10: "tetra4", 21: "line3", 22: "triangle6"},
    **{24: "tetra10", 34: "triangle7", 35: "line4", 7: "polygon", 42: "polyhedron"},
    **dict.fromkeys((68, 75), "line"),
    **dict.fromkeys((69, 76), "triangle"),
    **dict.fromkeys((71, 78), "tetra"),
    **dict.fromkeys((8, 9, 23, 28, 30, 70, 77), "quad"),
    **dict.fromkeys((11, 12, 25, 29, 33, 72, 79), "hexahedron"),
    **dict.fromkeys((13, 26, 31, 32, 73, 80), "wedge"),
    **dict.fromkeys((14, 27, 37), "pyramid"),
}
_EMPTY, _POLY_VERTEX, _POLY_LINE, _STRIP, _POLYGON, _LAGRANGE_CURVE = 0, 2, 4, 6, 7, 68
# Pixels and voxels list their corners row by row.
_AROUND = {8: [0, 1, 3, 2], 11: [0, 1, 3, 2, 4, 5, 7, 6]}
_DUPLICATE = 1  # the bit of a ghost cell that another piece owns


@contextmanager
def checked() -> Iterator[None]:
    """Turn what VTK reports in the block into a refusal. Its readers do not raise."""
    window, usual = vtkStringOutputWindow(), vtkOutputWindow.GetInstance()
    verbosity = vtkLogger.GetCurrentVerbosityCutoff()
    vtkOutputWindow.SetInstance(window)
    vtkLogger.SetStderrVerbosity(vtkLogger.VERBOSITY_OFF)
    try:
        yield
    finally:
        vtkOutputWindow.SetInstance(usual)
        vtkLogger.SetStderrVerbosity(verbosity)
        lines = [line for line in (window.GetOutput() or "").splitlines()[1:] if line.strip()]
        if lines:
            cause = re.sub(r"^vtk\w+ \(\w+\): | (for|in|from) file.*", "", lines[0])[:140]
            raise Damaged(f"it is truncated, or VTK does not understand it ({cause.rstrip('. ')})")


def _arrays(data: Any) -> dict[str, np.ndarray]:
    """Return the arrays of numbers. Those of strings are left out."""
    arrays = filter(None, map(data.GetArray, range(data.GetNumberOfArrays())))
    numeric = (array for array in arrays if array.GetDataTypeAsString() != "bit")
    return {str(array.GetName()): vtk_to_numpy(array) for array in numeric}


def points_of(grid: Any) -> np.ndarray:
    """Return the points of a grid, in double precision."""
    points = grid.GetPoints()
    return (
        vtk_to_numpy(points.GetData()).astype(float).reshape(-1, 3) if points else np.empty((0, 3))
    )


def raw_mesh(grid: Any) -> RawMesh:
    """Return the contents of a vtkUnstructuredGrid."""
    raw, count = RawMesh(points_of(grid), []), grid.GetNumberOfCells()
    if count == 0:
        return raw
    arrays, cells = _arrays(grid.GetCellData()), grid.GetCells()
    starts, nodes = (
        vtk_to_numpy(a).astype(np.int64)
        for a in (cells.GetOffsetsArray(), cells.GetConnectivityArray())
    )
    types, sizes = _types(grid), np.diff(starts)
    if (
        any(len(a) != count for a in (types, *arrays.values()))
        or sizes.min() < 0
        or starts[-1] > len(nodes)
    ):
        raise Damaged("it is truncated, or its counts of cells disagree")
    markers = find_markers(arrays, raw.notes)
    wanted = ~np.isin(types, (_EMPTY, _POLY_VERTEX))
    wanted &= arrays.get("vtkGhostType", np.zeros(count)).astype(int) & _DUPLICATE == 0
    keys = types.astype(np.int64) << 32 | sizes
    for first in np.sort(np.flatnonzero(wanted)[np.unique(keys[wanted], return_index=True)[1]]):
        rows = np.flatnonzero(wanted & (keys == keys[first]))
        members = nodes[starts[rows, None] + np.arange(sizes[first])]
        kind = _kind(int(types[first]), int(sizes[first]))
        members = members[:, _AROUND.get(int(types[first]), slice(None))]
        raw.blocks.append(Block(kind, members, None if markers is None else markers[rows]))
        raw.check()
        if types[first] == _LAGRANGE_CURVE:
            _put_ends_first(members, raw.points)
    pairs = {
        name: pair.ravel() for name, pair in _arrays(grid.GetFieldData()).items() if pair.size == 2
    }
    raw.names = {(int(p[1]), int(p[0])): name for name, p in pairs.items() if p.dtype.kind in "iu"}
    skfem.add_groups(raw, arrays)
    return raw


def _types(grid: Any) -> np.ndarray:
    try:
        types = grid.GetCellTypes()
    except TypeError:  # before VTK 9.6
        types = grid.GetCellTypesArray()
    return vtk_to_numpy(types) if types else np.empty(0, int)


def _kind(code: int, size: int) -> str:
    if (code, size) in ((_POLY_LINE, 2), (_STRIP, 3), (_POLYGON, 3)):
        return "line" if size == 2 else "triangle"
    if code not in _KINDS:
        name = {_POLY_LINE: "a polyline", _STRIP: "a triangle strip"}.get(
            code, f"VTK's cell type {code}"
        )
        raise not_read(name, "Split it into simplices, as ParaView's Tetrahedralize filter does.")
    kind = _KINDS[code]
    if size < max(node_count(kind), 1) or (kind[-1].isdigit() and size > node_count(kind)):
        raise Damaged(f"it has a cell of the kind {kind} with {size} nodes")
    return kind


def _put_ends_first(nodes: np.ndarray, points: np.ndarray) -> None:
    """Firedrake lists the nodes of an interval from end to end, where VTK has the ends first."""
    x = points[nodes]
    steps = np.einsum("kni,ki->kn", np.diff(x, axis=1), x[:, -1] - x[:, 0])
    rows = np.flatnonzero((steps > 0).all(axis=1))
    nodes[rows, 1:] = np.roll(nodes[rows, 1:], 1, axis=1)
