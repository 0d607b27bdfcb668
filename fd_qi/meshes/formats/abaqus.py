"""Abaqus input files.

meshio lacks most plane elements, keeps only the last *Node block, and ends a block at a comment.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fd_qi.meshes.formats.cursors import decode, integers, lines_of, numbers
from fd_qi.meshes.formats.raw import SIMPLICES, Block, Damaged, Numbering, RawMesh, node_count
from fd_qi.runtime.types import IntArray

_TYPES = [
    (r"[A-Z]*3D(4|10)[A-Z]*(?<!R3D4)(?<!M3D4)(?<!M3D4R)", "tetra"),
    (r"[A-Z]*C3D(8|20|27)[A-Z]*", "hexahedron"),
    (r"[A-Z]*C3D(6|15)[A-Z]*", "wedge"),
    (r"[A-Z]*C3D(5)[A-Z]*", "pyramid"),
    (r"(?:[TR][23]D|DC1D)(2)[A-Z]*|(?:T[23]D|DC1D)(3)[A-Z]*", "line"),
    (r"(?:CP[ES]G?|D?CG?AX|[AD]C2D|D?S|STRI|[RM]3D)(3|6)[A-Z5]*", "triangle"),
    (r"(?:CP[ES]G?|D?CG?AX|[AD]C2D|D?S|[RM]3D)(4|8|9)[A-Z5]*", "quad"),
]
_BEAMS = {"1": "line2", "2": "line3", "3": "line2"}
# The corners of the faces S1, S2, ... of a triangle and of a tetrahedron.
_FACES = {2: [[0, 1], [1, 2], [2, 0]], 3: [[0, 1, 2], [0, 3, 1], [1, 3, 2], [2, 3, 0]]}
_MAX_INCLUDES = 64


class _Card(NamedTuple):
    keyword: str
    options: dict[str, str]
    lines: list[str]

    @property
    def words(self) -> list[str]:
        return [word.strip('"') for word in re.findall(r'"[^"]*"|[^,\s]+', " ".join(self.lines))]


def _lines(path: Path, opened: list[Path]) -> Iterator[str]:
    """Yield the lines of a file and of those it includes, without comments."""
    opened.append(path)
    if len(opened) > _MAX_INCLUDES:
        raise Damaged(f"it includes more than {_MAX_INCLUDES} files, or itself")
    for line in lines_of(decode(path.read_bytes())):
        if include := re.match(r"\*\s*include\s*,\s*input\s*=\s*(.*)", line, re.I):
            included = path.parent / include[1].strip('"')
            if not included.is_file():
                raise Damaged(f"the file {include[1]} that it includes is missing")
            yield from _lines(included, opened)
        elif not line.startswith(("**", "#")):
            yield line


def _cards(path: Path) -> list[_Card]:
    cards = [_Card("", {}, [])]
    for line in _lines(path, []):
        if line.startswith("*"):
            keyword, *settings = line[1:].split(",")
            pairs = (setting.partition("=") for setting in settings)
            options = {key.strip().upper(): value.strip().strip('"') for key, _, value in pairs}
            cards.append(_Card(keyword.strip().upper(), options, []))
        else:
            cards[-1].lines.append(line)
    return cards


def _kind(name: str) -> str:
    for pattern, shape in _TYPES:
        if match := re.fullmatch(pattern, name):
            return shape + match[match.lastindex or 1]
    if beam := re.fullmatch(r"B[23]([123])[A-Z]*", name):
        return _BEAMS[beam[1]]
    raise Damaged(f"it has elements of the unknown Abaqus type {name}")


def read(path: Path) -> RawMesh:
    """Read an input file with one part. Its sets and surfaces are numbered from 1, in order."""
    cards = _cards(path)
    instances = [card for card in cards if card.keyword == "INSTANCE"]
    if len(instances) > 1 or any(card.lines for card in instances):
        raise Damaged("it places parts in an assembly; write it without parts and assemblies")
    # Nodes of the assembly itself are reference points, with labels of their own.
    keywords = [card.keyword for card in cards]
    end = keywords.index("END INSTANCE") if "END INSTANCE" in keywords else len(cards)

    labels, points, elements = [], [], []
    sets: dict[tuple[str, str], list[IntArray]] = defaultdict(list)
    spelling: dict[tuple[str, str], str] = {}
    for index, card in enumerate(cards):
        members = None
        if card.keyword == "NODE" and index < end:
            rows = [line.replace(",", " ").split()[:4] for line in card.lines]
            if len({len(row) for row in rows}) > 1 and len(rows[-1]) < 3:
                raise Damaged("it is truncated inside a *Node block")
            values = numbers([w for row in rows for w in (*row, "0", "0", "0")[:4]]).reshape(-1, 4)
            labels.append(members := integers(values[:, 0]))
            points.append(values[:, 1:])
        elif card.keyword == "ELEMENT":
            kind = _kind(card.options.get("TYPE", "").upper())
            entries = integers(numbers(card.words))
            if len(entries) % (1 + node_count(kind)):
                raise Damaged("it is truncated inside an *Element block")
            elements.append((kind, entries.reshape(-1, 1 + node_count(kind))))
            members = elements[-1][1][:, 0]
            if kind == "line3":  # only here does Abaqus not list the corners first
                elements[-1] = kind, elements[-1][1][:, [0, 1, 3, 2]]
        elif card.keyword in ("NSET", "ELSET") and (index < end or "INSTANCE" in card.options):
            defined = labels if card.keyword == "NSET" else [rows[:, 0] for _, rows in elements]
            members = _members(card, sets, np.concatenate([np.empty(0, int), *defined]))
        family = "NSET" if card.keyword in ("NODE", "NSET") else "ELSET"
        if members is not None and family in card.options:
            key = family, card.options[family].upper()
            sets[key].append(members)
            spelling.setdefault(key, card.options[family])
    if not labels or not elements:
        raise Damaged("it has no *Node and *Element blocks, and may be truncated")

    model = _Model(np.concatenate(labels), np.vstack(points), elements)
    for key, parts in sets.items():
        model.add_set(key[0], spelling[key], np.concatenate(parts))
    for card in cards:
        if card.keyword == "SURFACE" and card.options.get("TYPE", "ELEMENT").upper() == "ELEMENT":
            model.add_surface(card, sets)
    # The format has no counts, so nodes that no element reaches are the only sign of a cut.
    used = np.concatenate([block.nodes.ravel() for block in model.raw.blocks])
    unused = len(model.raw.points) - len(np.unique(used))
    if unused and "ELEMENT" in keywords[-2:] and not keywords[-1].startswith("END"):
        if not decode(path.read_bytes()).rstrip(" \t").endswith("\n"):
            raise Damaged(f"it is truncated: it stops within a line, and {unused} nodes are unused")
        model.raw.notes.append(
            f"It ends with its elements and has {unused} unused nodes. Is it whole?"
        )
    return model.raw


def _members(
    card: _Card, sets: dict[tuple[str, str], list[IntArray]], defined: IntArray
) -> IntArray:
    """Return the labels in a set. A generated range is matched against the ``defined`` ones."""
    parts = [np.empty(0, int)]
    if "GENERATE" in card.options:
        for line in card.lines:
            first, last, step = [*integers(numbers(line.replace(",", " ").split())), 1][:3]
            within = defined[(first <= defined) & (defined <= last)]
            parts.append(within[(within - first) % max(step, 1) == 0])
    else:
        words = card.words
        parts.append(np.array([int(word) for word in words if word.isdigit()], int))
        parts += [p for word in words for p in sets.get((card.keyword, word.upper()), [])]
    return np.unique(np.concatenate(parts))


class _Model:
    """Collects the groups of a file as repeated, marked elements."""

    def __init__(
        self, labels: IntArray, points: np.ndarray, elements: list[tuple[str, IntArray]]
    ) -> None:
        self._numbering, self._marker = Numbering(labels), 0
        self._elements = [
            (Block(kind, self._numbering(rows[:, 1:])), rows[:, 0]) for kind, rows in elements
        ]
        self.raw = RawMesh(points, [block for block, _ in self._elements], repeats=True)
        self._dim = max(block.dim for block in self.raw.blocks)

    def _new_marker(self, name: str) -> int:
        self._marker += 1
        self.raw.names[self._dim - 1, self._marker] = name
        return self._marker

    def _add(self, kind: str, nodes: IntArray, marker: int) -> None:
        self.raw.blocks.append(Block(kind, nodes, np.full(len(nodes), marker)))

    def add_set(self, family: str, name: str, members: IntArray) -> None:
        marker = self._new_marker(name)
        if family == "NSET":
            self.raw.node_sets[marker] = self._numbering(members)
            return
        for block, labels in self._elements:
            self._add(block.kind, block.nodes[np.isin(labels, members)], marker)

    def add_surface(self, card: _Card, sets: dict[tuple[str, str], list[IntArray]]) -> None:
        marker = self._new_marker(card.options.get("NAME", ""))
        by_side: dict[str, list] = defaultdict(list)
        for line in card.lines:
            owner, side = (word.strip().strip('"').upper() for word in line.partition(",")[::2])
            owner = owner if ("ELSET", owner) in sets else owner.rpartition(".")[2]
            by_side[side] += [[int(owner)]] if owner.isdigit() else sets.get(("ELSET", owner), [])
        for number, corners in enumerate(_FACES.get(self._dim, []), start=1):
            members = np.concatenate([np.empty(0, int), *by_side[f"S{number}"]])
            for block, labels in self._elements:
                if block.dim == self._dim:
                    faces = block.nodes[np.isin(labels, members)][:, corners]
                    self._add(SIMPLICES[self._dim - 1], faces, marker)
