"""The VTK family, through the vtk package. These readers are to be run ``isolated``.

VTK allocates by the counts that a file claims, rounds text to the declared precision, and knows one
encoding. So it gets a checked copy in the plainest spelling.
"""

import re
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from xml.etree import ElementTree

import numpy as np

from fd_qi.mesh_files.formats.cursors import MOST_COMPRESSED, beside, decode, lines_of, parse_xml
from fd_qi.mesh_files.formats.isolation import limit_time
from fd_qi.mesh_files.formats.raw import UNMARKED, Damaged, RawMesh, side_by_side

_COUNTED = re.compile(
    rb"^(?:POINTS|CELLS|CELL_TYPES|POINT_DATA|CELL_DATA|FIELD +\S+) +(\d+) *(\d*)"
    rb"|^\S+ (\d+) (\d+) [a-z_]+\d*$",
    re.M,
)
_XML_COUNTS = "NumberOfPoints", "NumberOfCells", "NumberOfTuples", "NumberOfComponents"
# The line after the title. That is free text, so only what follows can tell the two apart.
_STORAGE = r"(?im)^[ \t]*{}[ \t\r]*$(?=(?:\s|#.*\n)*DATASET\b)"
_TOO_MANY = "a count in it claims more than it holds"
_TO_UNSTRUCTURED = "Save it as an unstructured grid, as ParaView's Append Datasets filter gives"


def _run(reader: Any, data: bytes) -> RawMesh:
    from fd_qi.mesh_files.formats.vtk_grids import checked, raw_mesh

    limit_time(len(data))
    with TemporaryDirectory() as folder, checked():
        (file := Path(folder, "mesh")).write_bytes(data)
        reader.SetFileName(str(file))
        reader.Update()
    return raw_mesh(reader.GetOutput())


def read_legacy(path: Path) -> RawMesh:
    """Read a .vtk file."""
    from vtkmodules.vtkIOLegacy import vtkUnstructuredGridReader

    data = path.read_bytes()
    by_gmsh = "Created by Gmsh" in decode(data[:1024])
    if start := re.search(_STORAGE.format("BINARY").encode(), data):
        data = data.lstrip().partition(b"\n")[0] + b"\nmesh\nBINARY" + data[start.end() :]
    else:
        data = _plain_legacy(decode(data))
    for match in _COUNTED.finditer(data):
        first, second, rows, columns = (int(group or 0) for group in match.groups())
        if max(first, second, rows * columns) > len(data):
            raise Damaged(_TOO_MANY)
    kind = re.search(rb"DATASET\s+(\w+)", data, re.I)
    if kind and kind[1].upper() != b"UNSTRUCTURED_GRID" and kind.end() < len(data) - 1:
        raise Damaged(f"it holds a {kind[1].decode()}. {_TO_UNSTRUCTURED}")
    if not re.search(rb"^CELL_TYPES", data, re.M | re.I):
        raise Damaged("it has no CELL_TYPES, and may be truncated")
    reader = vtkUnstructuredGridReader()
    reader.ReadAllScalarsOn()
    reader.ReadAllFieldsOn()
    raw = _run(reader, data)
    # VTK does not notice the end of the file within an array of strings.
    on_cells = data.partition(b"\nCELL_DATA")[2].partition(b"\nPOINT_DATA")[0]
    claimed = sum(map(int, re.findall(rb"(?m)^FIELD \S+ (\d+)", on_cells))) - on_cells.count(
        b"NULL_ARRAY"
    )
    if reader.GetOutput().GetCellData().GetNumberOfArrays() < claimed:
        raise Damaged("it is truncated inside its CELL_DATA")
    if by_gmsh:
        _drop_signs(raw)
    return raw


def _drop_signs(raw: RawMesh) -> None:
    """Gmsh negates the tag of a reversed member of a group, and also writes −1 for no group.

    Elements with no group are only there if all were saved, and then so are the geometry's points.
    """
    tagged = [(block.dim, block.markers) for block in raw.blocks if block.markers is not None]
    all_saved = any(dim == 0 and UNMARKED in tags for dim, tags in tagged)
    with_one, with_minus_one = ({dim for dim, tags in tagged if n in tags} for n in (1, UNMARKED))
    if all_saved and with_one & with_minus_one - {0}:
        raw.notes.append(
            "Gmsh has saved all its elements, so the tag -1 may stand for a reversed member of the "
            "group 1, and is read as no group. Check the marker 1, or use a .msh file."
        )
    for _, tags in tagged:
        np.abs(tags, out=tags, where=(tags != UNMARKED) | (not all_saved))


def _plain_legacy(text: str) -> bytes:
    """Return an ASCII file with no comments or metadata, and coordinates in double precision."""
    text = text[max(text.find("# vtk"), 0) :]
    start = re.search(_STORAGE.format("ASCII"), text)
    if not text.startswith("# vtk") or not start:
        raise Damaged("it does not start as a VTK file does")
    body = text[start.end() :]
    # An empty line may be an empty string, and a string may start with any sign.
    if not re.search(r"(?im)^.* (utf8_)?string\b", body):
        # Only a blank line ends a block of metadata.
        body = re.sub(r"(?ms)^\s*METADATA\b.*?\n[ \t]*(\n|\Z)", "", body)
        body = "\n".join(
            " ".join(line.split()) for line in lines_of(re.sub(r"(?<!\S)#.*", "", body))
        )
    body = re.sub(r"(?im)^(POINTS \d+) float", r"\1 double", body)
    version = " ".join(text.partition("\n")[0].split())
    return f"{version}\nmesh\nASCII\n{body}\n".encode()


def read_vtu(path: Path) -> RawMesh:
    """Read a .vtu file."""
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

    data, end = path.read_bytes(), b"</AppendedData></VTKFile>"
    appended = re.search(rb"<AppendedData[^>]*>\s*_", data)
    if appended and b"</AppendedData>" not in data[appended.end() :]:
        raise Damaged("it is truncated inside its appended data")
    root = parse_xml(data[: appended.end()] + end if appended else data)
    if root.find("UnstructuredGrid") is None:
        raise Damaged(f"it holds a {root.get('type', root.tag)}. {_TO_UNSTRUCTURED}")
    most = len(data) * (MOST_COMPRESSED if root.get("compressor") else 1)
    if any(int(item.get(key) or 0) > most for item in root.iter() for key in _XML_COUNTS):
        raise Damaged(_TOO_MANY)

    root.set("version", min(root.get("version", "1.0"), "2.2"))
    for piece in root.findall("UnstructuredGrid/Piece"):
        piece[:] = [child for child in piece if child.tag != "PointData"]
        for array in piece.findall("Points/DataArray"):
            if array.get("format", "ascii") == "ascii":
                array.set("type", "Float64")
    for array in root.iter("DataArray"):
        array.attrib.setdefault("format", "ascii")
    text = ElementTree.tostring(root, encoding="utf-8", xml_declaration=False)
    return _run(
        vtkXMLUnstructuredGridReader(),
        text.removesuffix(end) + data[appended.end() :] if appended else text,
    )


def read_pvtu(path: Path) -> RawMesh:
    """Read the pieces that a .pvtu file lists."""
    sources = [piece.attrib["Source"] for piece in parse_xml(path.read_bytes()).iter("Piece")]
    return _together(path, sources, {".vtu": read_vtu})


def read_pvd(path: Path) -> RawMesh:
    """Read all blocks and parts of the first time step of a .pvd file."""
    sets = list(parse_xml(path.read_bytes()).iter("DataSet"))
    times = [float(each.get("timestep") or 0) for each in sets]
    first = [each.attrib["file"] for each, t in zip(sets, times, strict=True) if t == times[0]]
    return _together(path, first, {".vtu": read_vtu, ".pvtu": read_pvtu, ".vtk": read_legacy})


def _together(path: Path, names: list[str], readers: dict) -> RawMesh:
    if not names:
        raise Damaged("it lists no files")
    pieces: dict[bytes, RawMesh] = {}  # by their points, which several files may share
    for name in names:
        if (reader := readers.get(Path(name).suffix.lower())) is None:
            raise Damaged(
                f"it lists {name}, which is none of {' '.join(readers)}. {_TO_UNSTRUCTURED}"
            )
        file = beside(path, name)
        try:
            piece = reader(file)
        except Damaged as damage:
            raise Damaged(f"it lists {name}, and {damage}") from damage
        if (home := pieces.setdefault(piece.points.tobytes(), piece)) is not piece:
            home.blocks += piece.blocks
            home.names |= piece.names
            home.notes += [note for note in piece.notes if note not in home.notes]
            home.repeats = True
    return side_by_side([*pieces.values()])
