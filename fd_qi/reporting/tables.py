"""Results as text."""

import sys

import numpy as np
from mpi4py import MPI

NORMS = {"h1": "H¹", "l2": "L²"}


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


def summary(name: str, /, **fields: object) -> str:
    """Return the one-line ``repr`` of a result."""
    items = (
        f"{key}={value:.4g}" if isinstance(value, float) else f"{key}={value!r}"
        for key, value in fields.items()
    )
    return f"{name}({', '.join(items)})"


def say(text: str, comm: MPI.Comm = MPI.COMM_WORLD) -> None:
    """Print ``text`` once, in whatever the terminal can show of it."""
    if comm.rank == 0:
        encoding = sys.stdout.encoding or "utf-8"
        print(text.encode(encoding, "replace").decode(encoding), flush=True)
