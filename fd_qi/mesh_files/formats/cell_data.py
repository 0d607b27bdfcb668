"""Finding the markers among the arrays on the cells of a file."""

import re

import numpy as np

from fd_qi.mesh_files.formats.raw import UNMARKED
from fd_qi.runtime.types import IntArray

# The customary names of an array of markers, without case or punctuation.
_MARKER_NAMES = re.compile(
    r"gmshphysical|meditref|netgenindex|cellentityids|(mat|material|region|subdomain|physical)"
    r"(s|ids?)?|(cell|facet|mesh|boundary)?(marker|tag|label)s?|nametoread|attribute|ref"
)
_NOT_MARKERS = re.compile(r"geometrical|ghost|rank|partition|process|original|^skfem")


def find_markers(
    arrays: dict[str, np.ndarray], notes: list[str], tags: bool = False
) -> IntArray | None:
    """Take the arrays with customary names, or else the only likely one. Note any doubt.

    If the cells are there only to carry ``tags``, any array of whole numbers is likely.
    """
    named, likely = [], []
    for name, values in arrays.items():
        key = re.sub("[^a-z]", "", name.lower())
        if values.size != len(values) or _NOT_MARKERS.search(key):
            continue
        if not (values == np.floor(values)).all():
            if _MARKER_NAMES.fullmatch(key):
                notes.append(f"Its array {name!r} is not of whole numbers, so it gives no markers.")
            continue
        if _MARKER_NAMES.fullmatch(key):
            named.append(name)
        elif tags or (values.dtype.kind in "iu" and len(np.unique(values)) < len(values)):
            likely.append(name)
    if not named and len(likely) > 1:
        listed = ", ".join(map(repr, likely))
        notes.append(f"Any of {listed} could be its markers, so none is read. Call one 'markers'.")
    if not named and len(likely) != 1:
        return None
    first, *others = named or likely
    markers = _as_markers(arrays[first])
    # Cells and facets may each have an array, with no marker for the other kind.
    for name in others:
        more = _as_markers(arrays[name])
        if ((markers == more) | (markers == UNMARKED) | (more == UNMARKED)).all():
            markers = np.where(markers == UNMARKED, more, markers)
        else:
            notes.append(
                f"Its markers are read from {first!r}, and not from {name!r}, which differs. To "
                f"read both, let each be {UNMARKED} where the other applies."
            )
    return markers


def _as_markers(values: np.ndarray) -> IntArray:
    values = values.ravel()
    # DOLFIN gives the largest unsigned number to what has no marker.
    return np.where(
        values >= 2.0**63, UNMARKED, np.clip(values.astype(float), -(2.0**62), 2.0**62)
    ).astype(np.int64)
