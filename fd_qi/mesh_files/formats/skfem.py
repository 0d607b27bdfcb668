"""The named groups of scikit-fem, which it writes as one array on the cells for each group.

"skfem:s:NAME" is 1 on the cells of a subdomain. In "skfem:b:NAME", bit i of a cell's value tells
whether its facet i belongs to a boundary.
"""

import numpy as np

from fd_qi.mesh_files.formats.raw import RawMesh
from fd_qi.mesh_files.formats.shapes import FACETS, side_of

PREFIXES = "skfem:s:", "skfem:b:"
# scikit-fem's order of the facets, as positions in FACETS.
_ORDER = {
    "line": [0, 1],
    "triangle": [0, 1, 2],
    "quad": [0, 1, 2, 3],
    "tetra": [0, 1, 3, 2],
    "hexahedron": [5, 0, 2, 4, 1, 3],
}


def add_groups(raw: RawMesh, arrays: dict[str, np.ndarray]) -> None:
    """Mark the groups among the ``arrays`` on the cells, in order, with numbers not yet in use."""
    groups = {name: values.ravel() for name, values in arrays.items() if name.startswith(PREFIXES)}
    if not groups:
        return
    cells = raw.blocks[0]
    fit = all(len(v) == len(cells.nodes) and (v == np.floor(v)).all() for v in groups.values())
    if len(raw.blocks) > 1 or cells.shape not in _ORDER or not fit:
        raw.notes.append(
            f"Its groups from scikit-fem, such as {next(iter(groups))!r}, are not read, since they "
            "are not on one block of lines, triangles, quadrilaterals, tetrahedra or hexahedra."
        )
        return
    first = 1 if cells.markers is None else 1 + max(int(cells.markers.max(initial=0)), 0)
    for marker, (name, values) in enumerate(groups.items(), first):
        bits, blocks = values.astype(np.int64), [cells.chosen(values != 0)]
        if name.startswith("skfem:b:"):
            blocks = [
                side_of(cells.chosen(bits >> bit & 1 == 1), FACETS[cells.shape][facet])
                for bit, facet in enumerate(_ORDER[cells.shape])
            ]
        raw.blocks += [block.marked(marker) for block in blocks]
        raw.names[blocks[0].dim, marker] = name.split(":", 2)[2]
        raw.derived.add((blocks[0].dim, marker))
    raw.repeats = True
