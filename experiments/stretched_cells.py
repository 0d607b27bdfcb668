"""Which side is at fault when the proved and the attained constants part, on stretched cells.

    ./run python experiments/stretched_cells.py

The proved constant is computed with richer and richer traces, and the attained one among functions
of higher and higher degree: for whole meshes, and for the patch on which they differ most.
"""

import firedrake as fd
import numpy as np
from benchmark import jittered

from fd_qi.elements.layout import star_space
from fd_qi.interpolation.bounds.worst_case import attain
from fd_qi.interpolation.constants.optimal import nonconformity
from fd_qi.patches.batched import BatchedEngine
from fd_qi.patches.enriched import Enrichment
from fd_qi.reporting.tables import aligned


def stretched(mesh: fd.MeshGeometry, factor: float) -> fd.MeshGeometry:
    mesh.coordinates.dat.data[:, 0] *= factor
    return mesh


def brackets(mesh: fd.MeshGeometry, richer: list[int], higher: list[int]) -> list[list[float]]:
    """Return the proved and then the attained constants, of the mesh and of one patch."""
    V = fd.FunctionSpace(mesh, "CG", 1)
    space = star_space(V, "on_boundary")
    whole = [np.sqrt(1 + nonconformity(space, "h1", r)) for r in richer]
    whole += [attain(V, space, extra, 1e-3).ratio for extra in higher]

    engine, enrichments = BatchedEngine(space), [Enrichment(V, space, extra) for extra in higher]
    proved = np.array([engine.constants(engine.vertices, True, r)[:, 1] for r in richer])
    attained = np.array(
        [[e.attain(a)[0].ratio for a in engine.vertices.tolist()] for e in enrichments]
    )
    worst = np.argmax(proved[0] / attained[0])
    return [whole, [*proved[:, worst], *attained[:, worst]]]


if __name__ == "__main__":
    richer, higher = [0, 2, 4, 6, 8], [4, 6, 8, 12]
    rows = [["", *(f"proved, p+{r}" for r in richer), *(f"attained, p+{e}" for e in higher)]]
    for name, mesh in {
        "squares, 30×": stretched(fd.UnitSquareMesh(3, 3), 30),
        "crossed, 30×": stretched(fd.UnitSquareMesh(2, 2, diagonal="crossed"), 30),
        "jittered, 30×": stretched(jittered(2, 3), 30),
        "jittered, 1000×": stretched(jittered(2, 3), 1000),
    }.items():
        for label, values in zip((name, "its patch"), brackets(mesh, richer, higher), strict=True):
            rows.append([label, *(f"{value:.4g}" for value in values)])
    print(aligned(rows))
