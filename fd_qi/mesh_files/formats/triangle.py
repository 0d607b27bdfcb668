"""The .node and .ele files of Triangle and TetGen, with their .edge or .face. meshio lacks 2D."""

from pathlib import Path

from fd_qi.mesh_files.formats.cursors import (
    decode,
    integers,
    lines_of,
    numbers,
    table,
    without_comments,
)
from fd_qi.mesh_files.formats.raw import SIMPLICES, Block, Damaged, Numbering, RawMesh


def read(path: Path) -> RawMesh:
    """Read the mesh that the file at ``path`` is a part of."""
    (count, dim, *_), lines = _open(path, ".node")
    if dim not in (1, 2, 3):
        raise Damaged(f"its .node file states the dimension {dim}")
    rows = table(lines, count, 1 + dim)
    numbering = Numbering(integers(rows[:, 0]))

    (count, width, attributes, *_), lines = _open(path, ".ele")
    kind = {2: "line", 3: "triangle", 6: "triangle6", 4: "tetra", 10: "tetra10"}.get(width)
    if kind is None:
        raise Damaged(f"its .ele file has cells of {width} nodes")
    cells = table(lines, count, 1 + width + bool(attributes))
    regions = cells[:, -1] if attributes and (cells[:, -1] % 1 == 0).all() else None
    nodes = numbering(integers(cells[:, 1 : 1 + width]))
    blocks = [Block(kind, nodes, None if regions is None else integers(regions))]

    suffix = ".face" if dim == 3 else ".edge"
    if _sibling(path, suffix):
        (count, marked, *_), lines = _open(path, suffix)
        if marked and count:
            # A second-order face lists three more nodes before its marker.
            extra = 3 if kind == "tetra10" and len(lines[0].split()) >= 8 else 0
            facets = integers(table(lines, count, 2 + dim + extra))
            facets = facets[facets[:, -1] != 0]  # zero means no marker
            blocks.append(
                Block(SIMPLICES[dim - 1], numbering(facets[:, 1 : 1 + dim]), facets[:, -1])
            )
    return RawMesh(rows[:, 1:], blocks, node_order="unknown")


def _sibling(path: Path, suffix: str) -> Path | None:
    candidates = (path.with_suffix(form) for form in (path.suffix, suffix, suffix.upper()))
    return next((c for c in candidates if c.suffix.lower() == suffix and c.is_file()), None)


def _open(path: Path, suffix: str) -> tuple[list[int], list[str]]:
    """Return the header of one file of the set, padded with zeros, and its other lines."""
    sibling = _sibling(path, suffix)
    if sibling is None:
        raise Damaged(f"the file {path.with_suffix(suffix).name} is missing beside it")
    lines = lines_of(without_comments(decode(sibling.read_bytes())).replace(",", " "))
    if not lines:
        raise Damaged(f"its {suffix} file is empty")
    header = integers(numbers(lines[0].split())).tolist()
    if header[0] < len(lines) - 1:
        raise Damaged(f"its {suffix} file holds more than the {header[0]} rows that it claims")
    return [*header, 0, 0], lines[1:]
