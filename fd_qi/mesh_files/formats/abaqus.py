"""Abaqus input files.

meshio lacks most plane elements, keeps only the last *Node block, and ends a block at a comment.
"""

import re
from itertools import chain, product
from math import prod
from pathlib import Path

import numpy as np

from fd_qi.mesh_files.formats.abaqus_cards import Card, cards_of
from fd_qi.mesh_files.formats.abaqus_frames import in_system, placed, rectangular
from fd_qi.mesh_files.formats.abaqus_sets import Elements, Sets
from fd_qi.mesh_files.formats.cursors import decode, integers, numbers
from fd_qi.mesh_files.formats.raw import Block, Damaged, Numbering, RawMesh, node_count, not_read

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
_MOST_PER_NODE = 50  # elements that *Elgen may claim
_FLAT = "Merge the parts into one, and write it without an assembly."


def _kind(name: str) -> str:
    for pattern, shape in _TYPES:
        if match := re.fullmatch(pattern, name.upper()):
            return shape + match[match.lastindex or 1]
    if beam := re.fullmatch(r"B[23]([123])[A-Z]*", name.upper()):
        return _BEAMS[beam[1]]
    raise Damaged(f"it has elements of the unknown Abaqus type {name}")


def _scopes(cards: list[Card]) -> tuple[list[Card], list[Card], Card | None]:
    """Return the cards of the one part that is used, those of the assembly, and the *Instance."""
    parts: dict[str, list[Card]] = {}
    outside: list[Card] = []
    current, own, instances = outside, list[Card](), []
    for card in cards:
        if card.keyword == "PART":
            current = parts.setdefault(card.options.get("NAME", "").upper(), [])
        elif card.keyword == "INSTANCE":
            instances.append(card)
            current = own
        elif card.keyword in ("ENDPART", "ENDINSTANCE"):
            current = outside
        else:
            current.append(card)
    if current is not outside:
        raise Damaged("it is truncated inside a part or an instance")
    if len(instances) > 1 or (not instances and len(parts) > 1):
        raise not_read("an assembly of several parts", _FLAT)
    if not instances:
        return [card for part in (*parts.values(), outside) for card in part], [], None
    if (name := instances[0].options.get("PART", "")).upper() not in parts:
        raise Damaged(f"its instance is of the part {name}, which it does not define")
    if any(card.keyword in ("ELEMENT", "ELGEN") for card in outside):
        raise not_read("an *Element block in the assembly itself", _FLAT)
    return parts[name.upper()] + own, outside, instances[0]


def _elements(card: Card) -> Elements:
    name = card.options.get("TYPE", "")
    kind = _kind(name)
    lines = [[word for field in row for word in field.split() or "0"] for row in card.rows()]
    entries, width = integers(numbers([*chain(*lines)])), 1 + node_count(kind)
    # An element may go on for several lines, but must end with one.
    ends = np.arange(width, len(entries) + 1, width)
    for end in ends[~np.isin(ends, np.cumsum([*map(len, lines)]))][:1]:
        raise Damaged(
            f"its element {entries[end - width]} does not have the {width - 1} nodes of the type "
            f"{name}. Gmsh writes such files above order 2; export a lower order, or a .msh file"
        )
    if len(entries) % width:
        raise Damaged("it is truncated inside an *Element block")
    rows = entries.reshape(-1, width)
    # Only here does Abaqus not list the corners first.
    nodes = rows[:, [1, 3, 2]] if kind == "line3" else rows[:, 1:]
    return Elements(kind, name, rows[:, 0], nodes)


def _generated(row: list[int], elements: list[Elements], nodes: int) -> Elements:
    """Repeat a master element in up to three directions, and return the new ones."""
    home = next((block for block in elements if row[0] in block.labels), None)
    if home is None:
        raise Damaged(f"an *Elgen in it repeats element {row[0]}, which it does not define")
    counts = [max(count, 1) for count in row[1::3]]
    if prod(counts) > _MOST_PER_NODE * nodes:
        raise Damaged("an *Elgen in it claims more elements than its nodes allow")
    steps = np.array([*product(*map(range, counts))])[1:]
    node_steps, label_steps = ([row[i] or 1, row[i + 3], row[i + 6]] for i in (2, 3))
    master = home.nodes[home.labels == row[0]][0]
    return home._replace(
        labels=row[0] + steps @ label_steps, nodes=master + (steps @ node_steps)[:, None]
    )


def read(path: Path) -> RawMesh:
    """Read an input file with one part. Its sets and surfaces are numbered from 1, in order."""
    cards = cards_of(path)
    part, assembly, instance = _scopes(cards)
    sets, points, system = Sets(instance.options.get("NAME", "") if instance else ""), [], None
    for card in part:
        if card.keyword == "SYSTEM":
            system = card
        elif card.keyword == "NODE":
            lengths = [*map(len, card.rows())]
            if card is cards[-1] and len(set(lengths)) > 1 and lengths[-1] < 3:
                raise Damaged("it is truncated inside a *Node block")
            values, kind = card.table(4), card.options.get("SYSTEM", "R")
            points.append(in_system(rectangular(values[:, 1:], kind), system))
            sets.nodes.append(integers(values[:, 0]))
            sets.add(card, "NSET", sets.nodes[-1])
        elif card.keyword == "ELEMENT":
            sets.elements.append(_elements(card))
            sets.add(card, "ELSET", sets.elements[-1].labels)
        elif card.keyword == "ELGEN":
            for row in integers(card.table(10)).tolist():
                sets.elements.append(_generated(row, sets.elements, sum(map(len, points))))
                sets.add(card, "ELSET", np.append(row[0], sets.elements[-1].labels))
        else:
            sets.read(card)
    if not points or not sets.elements:
        raise Damaged("it has no *Node and *Element blocks, and may be truncated")
    sets.in_assembly = True
    for card in assembly:
        sets.read(card)

    numbering = Numbering(np.concatenate(sets.nodes))
    blocks = [Block(block.kind, numbering(block.nodes)) for block in sets.elements]
    raw = RawMesh(placed(np.vstack(points), instance), blocks, repeats=True)
    sets.mark(raw, numbering)
    _check_whole(raw, path, [card.keyword for card in cards])
    return raw


def _check_whole(raw: RawMesh, path: Path, keywords: list[str]) -> None:
    """The format has no counts, so nodes that no element reaches are the only sign of a cut."""
    used = np.concatenate([block.nodes.ravel() for block in raw.blocks])
    unused = len(raw.points) - len(np.unique(used))
    if unused and "ELEMENT" in keywords[-2:] and not keywords[-1].startswith("END"):
        if not decode(path.read_bytes()).rstrip(" \t").endswith("\n"):
            raise Damaged(f"it is truncated: it stops within a line, and {unused} nodes are unused")
        raw.notes.append(f"It ends with its elements and has {unused} unused nodes. Is it whole?")
