"""VTU, legacy VTK and XDMF. meshio reads them, from a copy that is rid of what it trips over."""

import base64
import contextlib
import copy
import io
import re
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from xml.etree import ElementTree

import meshio
import numpy as np
from meshio.xdmf.common import xdmf_to_meshio_type

from fd_qi.meshes.formats.cursors import decode, integers, lines_of
from fd_qi.meshes.formats.raw import Block, Damaged, RawMesh

# The customary names of a cell array of markers, without case or punctuation.
_MARKER_NAMES = re.compile(
    r"gmshphysical|meditref|netgenindex|cellentityids|(mat|material|region|subdomain|physical)"
    r"(s|ids?)?|(cell|facet|mesh|boundary)?(marker|tag|label)s?|nametoread|attribute|ref"
)
_NOT_MARKERS = re.compile(r"geometrical|ghost|rank|partition|process|original")
_ALIASES = {"VTK_LAGRANGE_CURVE": "line", "VTK_LAGRANGE_TRIANGLE": "triangle", "pixel": "quad"} | {
    "VTK_LAGRANGE_TETRAHEDRON": "tetra",
    "VTK_LAGRANGE_QUADRILATERAL": "quad",
    "VTK_LAGRANGE_HEXAHEDRON": "hexahedron",
}
_COUNTED = re.compile(rb"^(POINTS|CELLS|CELL_TYPES|POINT_DATA|CELL_DATA) +(\d+) *(\d*)", re.M)
_FIELD = re.compile(rb"^\S+ (\d+) (\d+) [a-z_]+\d*$", re.M)


def read_legacy(data: bytes) -> RawMesh:
    """Read the contents of a .vtk file."""
    if not re.search(rb"^\s*BINARY\s*$", data[:1024], re.M | re.I):
        data = _plain_legacy(decode(data))
    data += b"\n"  # Gmsh leaves out the last one, on which meshio insists
    counts = {m[1]: (int(m[2]), int(m[3] or 0)) for m in _COUNTED.finditer(data)}
    claims = [*map(max, counts.values()), *(int(m[1]) * int(m[2]) for m in _FIELD.finditer(data))]
    if max(claims, default=0) > len(data):
        raise Damaged("a count in it claims more than it holds")
    if not re.search(rb"DATASET\s+UNSTRUCTURED_GRID", data, re.I):
        raise Damaged("it holds no UNSTRUCTURED_GRID")
    return _through_meshio(meshio.vtk.read, data, counts.get(b"CELL_TYPES", [None])[0])


def _plain_legacy(text: str) -> bytes:
    """Return an ASCII file in its plainest spelling, with coordinates in double precision."""
    text = text[max(text.find("# vtk"), 0) :]
    start = re.search(r"^\s*ASCII\s*$", text, re.M | re.I)
    if not text.startswith("# vtk") or not start:
        raise Damaged("it does not start as a VTK file does")
    # Only a blank line ends a block of metadata.
    body = re.sub(r"(?ms)^\s*METADATA\b.*?\n[ \t]*(\n|\Z)", "", text[start.end() :])
    lines = (" ".join(line.split()) for line in lines_of(re.sub("#.*", "", body)))
    body = re.sub(r"(?m)^(POINTS \d+) float$", r"\1 double", "\n".join(lines))
    version = " ".join(text.partition("\n")[0].split())
    return f"{version}\nmesh\nASCII\n{body}\n".encode()


def read_vtu(data: bytes) -> RawMesh:
    """Read the contents of a .vtu file."""
    raw = re.search(rb'<AppendedData[^>]*encoding\s*=\s*"raw"[^>]*>\s*_', data)
    root = _xml(data[: raw.end()] + b"</AppendedData></VTKFile>" if raw else data)
    if raw:
        _encode_appended(root, data[raw.end() :])
    pieces = root.findall("UnstructuredGrid/Piece")
    if len(pieces) != 1:
        # meshio would keep the last piece alone.
        raise Damaged(f"it has {len(pieces)} pieces of unstructured grid, and must have one")
    root.set("version", "1.0")
    for array in pieces[0].findall("Points/DataArray"):
        if array.get("format", "ascii") == "ascii":
            array.set("type", "Float64")
    for unused in pieces[0].findall("PointData"):
        pieces[0].remove(unused)
    cells = int(pieces[0].get("NumberOfCells", 0))
    return _through_meshio(meshio.vtu.read, ElementTree.tostring(root), cells)


def _encode_appended(root: ElementTree.Element, data: bytes) -> None:
    """Move raw appended arrays inline. meshio's own conversion can mix up their offsets."""
    if b"</AppendedData>" not in data:
        raise Damaged("it is truncated inside its appended data")
    order = ">" if root.get("byte_order") == "BigEndian" else "<"
    word = np.dtype(order + ("u8" if root.get("header_type") == "UInt64" else "u4"))
    for array in root.findall(".//DataArray[@format='appended']"):
        start = int(array.attrib["offset"])
        first = int(np.frombuffer(data, word, 1, start)[0])
        compressed = "compressor" in root.attrib
        sizes = np.frombuffer(data, word, 3 + first, start)[3:] if compressed else [first]
        middle = start + word.itemsize * (3 + first if compressed else 1)
        header, body = data[start:middle], data[middle : middle + int(sum(sizes))]
        parts = (header, body) if compressed else (header + body,)
        array.text = b"".join(map(base64.b64encode, parts)).decode()
        array.set("format", "binary")
    root[:] = [child for child in root if child.tag != "AppendedData"]


def read_xdmf(path: Path) -> RawMesh:
    """Read an .xdmf file: its first grid, with the tags of the grids that share its points."""
    root = _xml(path.read_bytes())
    for item in root.iter("DataItem"):
        text, storage = (item.text or "").strip(), item.attrib.setdefault("Format", "XML")
        if storage == "XML":
            item.set("Precision", "8")
        elif "Reference" not in item.attrib:
            heavy = path.parent.resolve() / text.split(":")[0]
            if not heavy.is_file():
                raise Damaged(f"the data file {heavy.name} that it refers to is missing")
            item.text = str(path.parent.resolve() / text)
    spelling = {name.lower(): name for name in xdmf_to_meshio_type}
    for topology in root.iter("Topology"):
        kind = topology.attrib.pop("Type", None) or topology.attrib["TopologyType"]
        topology.set("TopologyType", spelling.get(kind.lower(), kind))
    grids = [grid for grid in root.iter("Grid") if grid.find("Topology") is not None]
    geometry = grids[0].find("Geometry") if grids else None
    if geometry is None:
        raise Damaged("it has no grid with a topology and a geometry")

    # The later steps of a time series repeat the mesh, and add nothing to it.
    series = [
        g for c in root.findall(".//Grid[@CollectionType='Temporal']") for g in c.iter("Grid")
    ]
    meshes = []
    for grid in [grids[0], *(grid for grid in grids[1:] if grid not in series)]:
        own = grid.find("Geometry")
        if (
            own is not None
            and "".join(own.itertext()).split() != "".join(geometry.itertext()).split()
        ):
            raise Damaged("it holds several meshes; save one to a file")
        single = ElementTree.fromstring('<Xdmf Version="3.0"><Domain><Grid/></Domain></Xdmf>')
        attributes = grid.findall("Attribute[@Center='Cell']")
        single[0][0].extend(map(copy.copy, [geometry, *grid.findall("Topology"), *attributes]))
        meshes.append(_through_meshio(meshio.xdmf.read, ElementTree.tostring(single), None))
    blocks = [block for mesh in meshes for block in mesh.blocks]
    return RawMesh(meshes[0].points, blocks, meshes[0].names, repeats=len(meshes) > 1)


def _xml(data: bytes) -> ElementTree.Element:
    text = re.sub(r"\A\s*(<\?xml[^>]*\?>)?", "", decode(data))
    if "<!ENTITY" in text:
        raise Damaged("it defines XML entities, which are not read")
    try:
        return ElementTree.fromstring(text)
    except ElementTree.ParseError as error:
        raise Damaged(f"it is truncated, or not XML ({error})") from None


def _through_meshio(
    reader: Callable[[str], meshio.Mesh], data: bytes, cells: int | None
) -> RawMesh:
    """Run a reader on ``data``, which must come to the given number of ``cells``."""
    with TemporaryDirectory() as folder, contextlib.redirect_stderr(io.StringIO()):
        (file := Path(folder, "mesh")).write_bytes(data)
        mesh = reader(str(file))
    if cells is not None and sum(map(len, mesh.cells)) != cells:
        raise Damaged(
            "it is truncated, or has cells that are not simplices, such as voxels or strips"
        )
    markers = _markers(mesh.cell_data) or [None] * len(mesh.cells)
    blocks = [
        Block(_ALIASES.get(block.type, block.type), _nodes(block), values)
        for block, values in zip(mesh.cells, markers, strict=True)
    ]
    groups = {name: np.ravel(value) for name, value in mesh.field_data.items()}
    names = {(int(pair[1]), int(pair[0])): name for name, pair in groups.items() if len(pair) == 2}
    return RawMesh(np.asarray(mesh.points, float), blocks, names)


def _nodes(block: meshio.CellBlock) -> np.ndarray:
    if block.type.startswith("polyhedron"):
        return np.array([faces[0][:1] for faces in block.data])  # enough to say where they are
    return integers(np.asarray(block.data).reshape(len(block.data), -1))


def _markers(cell_data: dict[str, list[np.ndarray]]) -> list | None:
    """Pick the array of markers: one with a customary name, or else the only likely one."""
    named, likely = [], []
    for name, parts in cell_data.items():
        values, key = np.concatenate(parts), re.sub("[^a-z]", "", name.lower())
        if values.size != len(values) or (values % 1 != 0).any() or _NOT_MARKERS.search(key):
            continue
        if _MARKER_NAMES.fullmatch(key):
            named.append(parts)
        elif values.dtype.kind in "iu" and len(np.unique(values)) < len(values):
            likely.append(parts)
    chosen = named[:1] or (likely if len(likely) == 1 else [])
    return [integers(part.ravel()) for part in chosen[0]] if chosen else None
