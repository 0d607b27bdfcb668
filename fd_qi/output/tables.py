"""Results as text."""

import numpy as np

from fd_qi.studies.convergence import APPROXIMATIONS, Study

LABELS = {
    "local_best": "local best",
    "global_best": "global best",
    "lagrange": "Lagrange",
    "error": "quasi-interpolant",
    "h1": "H¹",
    "l2": "L²",
}


def aligned(rows: list[list[str]]) -> str:
    """Return ``rows`` as lines of right-aligned columns."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.rjust, row, widths)) for row in rows)


def number(value: float, style: str) -> str:
    """Format a value that may be missing."""
    return format(value, style) if np.isfinite(value) else "-"


def ratio(bound: float, error: float) -> str:
    """Format an effectivity, which an error of zero does not have."""
    return number(bound / error if error else np.nan, ".2f")


def study_table(study: Study, bounds: tuple[str, ...]) -> str:
    """Return one block for each norm."""
    blocks = [f"{study.name}, degree {study.degree}. Rates are slopes against N."]
    for norm, expected in zip(("h1", "l2"), study.expected_rates, strict=True):
        columns = [["N", *map(str, study["N"])]]
        for name in APPROXIMATIONS:
            columns.append([LABELS[name], *(number(e, ".3e") for e in study[f"{name}_{norm}"])])
        columns.append(["rate", "-", *(number(r, ".2f") for r in study.rates(f"error_{norm}"))])
        for bound in bounds:
            columns.append([bound, *(number(e, ".2f") for e in study.effectivity(bound, norm))])
        title = (
            f"{LABELS[norm]} errors (expected rate {expected:.2f}), and effectivities of the bounds"
        )
        blocks.append(f"{title}\n{aligned([list(row) for row in zip(*columns, strict=True)])}")
    return "\n\n".join(blocks)
