"""The paper's experiments, and the same for higher degrees and in 3D, up to about 10⁵ unknowns.

    ./run python experiments/paper_studies.py

Each study is what `fd-qi study CASE --degree P --levels N` runs.
"""

from pathlib import Path

import numpy as np

import fd_qi
from fd_qi.reporting.tables import aligned, say

BOUNDS = "uniform", "localized", "sharp"

# The case, the degree and the number of meshes.
STUDIES = [
    ("smooth", 1, 7),
    ("circle", 1, 7),
    ("lshape", 1, 7),
    ("lshape-graded", 1, 7),
    ("lshape-printed", 1, 7),
    ("smooth", 2, 6),
    ("smooth", 3, 5),
    ("smooth-3d", 1, 5),
    ("smooth-3d", 2, 4),
    ("smooth-3d", 3, 4),
]


def main(studies: list[tuple[str, int, int]], output: Path) -> list[list[str]]:
    """Run the studies, and return a row for each: slopes, and effectivities on its last mesh."""
    rows = [["case", "p", "N", *(f"{n} {c}" for n in ("H¹", "L²") for c in ("slope", *BOUNDS))]]
    for name, degree, levels in studies:
        study = fd_qi.study(name, degree=degree, levels=levels)
        study.save(output / f"{name}-p{degree}")
        say(f"{study.table()}\n")
        row = [name, str(degree), str(study["N"][-1])]
        for norm in "h1", "l2":
            slope = np.polyfit(np.log(study["N"][-3:]), np.log(study[f"error_{norm}"][-3:]), 1)[0]
            row += [f"{slope:.2f}", *(f"{study.effectivity(b, norm)[-1]:.1f}" for b in BOUNDS)]
        rows.append(row)
    return rows


if __name__ == "__main__":
    say(aligned(main(STUDIES, Path("results/paper"))))
