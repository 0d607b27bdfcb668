"""The sides of elements, as the surfaces of Abaqus and CalculiX label them."""

import re

from fd_qi.mesh_files.formats.raw import node_count
from fd_qi.mesh_files.formats.shapes import FACETS

Sides = dict[str, list[int]]  # the corners behind each label


def _numbered(prefix: str, sides: list[list[int]], first: int = 1) -> Sides:
    return {f"{prefix}{number}": corners for number, corners in enumerate(sides, first)}


def _whole(shape: str, labels: str) -> Sides:
    """Return the labels of a top, a bottom or a flank, which cover the whole element."""
    return dict.fromkeys(f"SPOS SNEG {labels}".split(), [*range(node_count(shape))])


def sides_of(name: str, shape: str) -> Sides:
    """Return the sides of an element of the type ``name``, which has this ``shape``."""
    facets = FACETS[shape]
    if shape == "line":
        is_link = name.upper().startswith("DC1D")
        others = _numbered("S", facets) if is_link else _whole(shape, "S1 S2 S3 S5")
        return _numbered("END", facets) | others
    if shape not in ("triangle", "quad"):
        return _numbered("S", facets)
    if re.match("D?S|[RM]3D", name.upper()):
        # Abaqus calls the edges of a shell E1, E2, ... CalculiX counts them on from its two faces.
        return _numbered("E", facets) | _numbered("S", facets, first=3) | _whole(shape, "S1 S2")
    return _numbered("E", facets) | _numbered("S", facets) | _whole(shape, "SN SP")
