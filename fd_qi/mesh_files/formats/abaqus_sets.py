"""The sets and surfaces of an Abaqus part and of its assembly, as markers."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from fd_qi.mesh_files.formats.abaqus_cards import WAY_OUT, Card
from fd_qi.mesh_files.formats.abaqus_sides import sides_of
from fd_qi.mesh_files.formats.cursors import integers
from fd_qi.mesh_files.formats.incidence import is_on_boundary
from fd_qi.mesh_files.formats.raw import Block, Damaged, Numbering, RawMesh, not_read
from fd_qi.mesh_files.formats.shapes import FACETS, side_of
from fd_qi.runtime.types import IntArray

_RIGID = "SEGMENTS", "CYLINDER", "REVOLUTION"  # surfaces that have nothing to do with the mesh
_NONE = np.empty(0, np.int64)


class Elements(NamedTuple):
    """Elements of one kind, by the labels of the file."""

    kind: str
    type: str  # as the file spells it
    labels: IntArray
    nodes: IntArray


class _Key(NamedTuple):
    family: str  # NSET, ELSET; or SURFACE or NODES for the two kinds of surface
    name: str  # in capitals
    in_assembly: bool


class Sets:
    """Collects the groups of a file. The part and the assembly each have names of their own."""

    def __init__(self, instance: str) -> None:
        self.nodes: list[IntArray] = []
        self.elements: list[Elements] = []
        self.in_assembly, self._instance = False, instance
        self._spelling: dict[_Key, str] = {}
        # For each group, its labels on each side. Only surfaces of elements have sides.
        self._members: dict[_Key, dict[str, list[IntArray]]] = defaultdict(
            lambda: defaultdict(list)
        )

    def _extend(self, family: str, name: str, labels: IntArray, side: str = "") -> None:
        key = _Key(family, name.upper(), self.in_assembly)
        self._spelling.setdefault(key, name)
        self._members[key][side].append(labels)

    def add(self, card: Card, family: str, labels: IntArray) -> None:
        """Add ``labels`` to the set of ``family`` that an option of the ``card`` names, if any."""
        if family in card.options:
            self._extend(family, card.options[family], labels)

    def read(self, card: Card) -> None:
        """Take in a card that defines a set or a surface, and pass over any other."""
        kind = card.options.get("TYPE", "ELEMENT").upper()
        if card.keyword in ("NSET", "ELSET"):
            self.add(card, card.keyword, self._listed(card))
        elif card.keyword == "NODE":  # a reference point of the assembly
            self.add(card, "NSET", _NONE)
        elif card.keyword == "SURFACE" and kind in ("ELEMENT", "NODE"):
            family, owners = ("SURFACE", "ELSET") if kind == "ELEMENT" else ("NODES", "NSET")
            self._extend(family, card.options.get("NAME", ""), _NONE)
            for owner, side, *_ in ([*row, "", ""] for row in card.rows()):
                labels = self._named(owners, owner, False) if owner else self._defined(owners)
                self._extend(
                    family, card.options.get("NAME", ""), labels, side * (kind == "ELEMENT")
                )
        elif card.keyword == "SURFACE" and kind not in _RIGID:
            raise not_read(f"a *Surface of the type {card.options['TYPE']}", WAY_OUT)

    def _defined(self, family: str) -> IntArray:
        labels = self.nodes if family == "NSET" else [block.labels for block in self.elements]
        return np.concatenate([_NONE, *labels])

    def _named(self, family: str, word: str, of_part: bool) -> IntArray:
        """Return the labels that a number or the name of a set stands for."""
        name, prefix = word.upper(), self._instance.upper() + "."
        if self._instance and name.startswith(prefix):
            name, of_part = name.removeprefix(prefix), True
        if name.isdecimal():
            # In the assembly, a bare number is one of its own reference points.
            return np.array([int(name)]) if of_part or not self.in_assembly else _NONE
        for in_assembly in self.in_assembly and not of_part, self.in_assembly, False:
            if (key := _Key(family, name, in_assembly)) in self._members:
                return np.concatenate(self._members[key][""])
        raise Damaged(f"it refers to the set {word[:40]!r}, which it has not defined by then")

    def _listed(self, card: Card) -> IntArray:
        family, of_part, parts = card.keyword, "INSTANCE" in card.options, [_NONE]
        if family == "NSET" and "ELSET" in card.options:
            chosen = self._named("ELSET", card.options["ELSET"], of_part)
            parts += [block.nodes[np.isin(block.labels, chosen)].ravel() for block in self.elements]
        if "GENERATE" not in card.options:
            words = [word for row in card.rows() for word in row if word]
            parts += [self._named(family, word, of_part) for word in words]
        elif of_part or not self.in_assembly:
            # A range is matched against the labels that exist, since it may be of any length.
            defined = self._defined(family)
            for first, last, step in integers(card.table(3)):
                within = defined[(first <= defined) & (defined <= last)]
                parts.append(within[(within - first) % max(step, 1) == 0])
        return np.unique(np.concatenate(parts))

    def _title(self, key: _Key) -> str:
        """Return the name of a group. One of the part's gives way to the assembly's."""
        rivals = ["ELSET"] if key.family == "ELSET" else ["NSET", "SURFACE", "NODES"]
        hidden = not key.in_assembly and any(
            _Key(f, key.name, True) in self._members for f in rivals
        )
        return f"{self._instance}.{self._spelling[key]}" if hidden else self._spelling[key]

    def mark(self, raw: RawMesh, numbering: Numbering) -> None:
        """Add the groups to ``raw``, whose blocks are the ``elements``: sets, then surfaces."""
        blocks = list(zip(raw.blocks, self.elements, strict=True))
        dim = max(block.dim for block in raw.blocks)
        bodies = [block for block in raw.blocks if block.dim == dim]
        order = sorted(self._members, key=lambda key: {"SURFACE": 1, "NODES": 2}.get(key.family, 0))
        for marker, key in enumerate(order, start=1):
            raw.names[dim - 1, marker] = raw.names[dim, marker] = self._title(key)
            for side, parts in self._members[key].items():
                labels = np.concatenate(parts)
                if key.family in ("NSET", "NODES"):
                    raw.node_sets[marker] = numbering(labels)
                    continue
                for block, elements in blocks:
                    chosen = [block.chosen(np.isin(elements.labels, labels))]
                    if key.family == "SURFACE" and len(chosen[0].nodes):
                        chosen = _facets(chosen[0], elements.type, side, bodies, raw.notes)
                    raw.blocks += [part.marked(marker) for part in chosen]


def _facets(
    part: Block, name: str, side: str, bodies: list[Block], notes: list[str]
) -> list[Block]:
    """Return the facets on one ``side`` of elements of the type ``name``, or on all free ones."""
    dim, label = bodies[0].dim, side.upper()
    if part.dim == dim and label in ("", "EDGE"):
        sides = [side_of(part, corners) for corners in FACETS[part.shape]]
        return [*map(Block.chosen, sides, is_on_boundary(sides, bodies))]
    if label in ("", "EDGE"):
        return [part] if part.dim == dim - 1 and not label else []
    if (corners := sides_of(name, part.shape).get(label)) is None:
        raise Damaged(f"a *Surface in it is on the side {side}, which a {name} does not have")
    if (facets := side_of(part, corners)).dim == dim - 1:
        return [facets]
    note = f"The side {side} of a {name} is no facet of the mesh, and is left out of its surfaces."
    notes += [note] * (label not in ("SPOS", "SNEG") and note not in notes)
    return []
