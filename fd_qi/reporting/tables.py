"""Results as text. A bound is rounded outwards, so that what is printed is true too."""

import sys

import numpy as np
from mpi4py import MPI

from fd_qi.arithmetic.printing import bound_text

NORMS = {"h1": "H¹", "l2": "L²"}

# The fields of results that are bounds. The constants of an inequality are upper bounds.
_CONSTANTS = {"c_omega", "largest_h1", "best_approximation"}
_UPPER_BOUNDS = {"upper", "bound", "bound_h1", "bound_l2", "width", *_CONSTANTS}
_LOWER_BOUNDS = {"lower", "ratio"}


def aligned(rows: list[list[str]]) -> str:
    """Return ``rows`` as lines of right-aligned columns."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.rjust, row, widths)) for row in rows)


def number(value: float, style: str) -> str:
    """Format a value that may be missing."""
    return format(value, style) if np.isfinite(value) else "-"


def bound_entry(value: float, style: str, up: bool = True) -> str:
    """Format a bound that may be missing: an upper one, or with ``up=False`` a lower one."""
    return bound_text(value, up, style) if np.isfinite(value) else "-"


def ratio(bound: float, error: float) -> str:
    """Format an effectivity, which an error of zero does not have."""
    return number(bound / error if error else np.nan, ".2f")


def summary(name: str, /, **fields: object) -> str:
    """Return the one-line ``repr`` of a result. The name of a field tells how it is rounded."""

    def text(key: str, value: object) -> str:
        if not isinstance(value, float):
            return repr(value)
        if key in _UPPER_BOUNDS | _LOWER_BOUNDS:
            return bound_text(value, key in _UPPER_BOUNDS, ".4g")
        return f"{value:.4g}"

    return f"{name}({', '.join(f'{key}={text(key, value)}' for key, value in fields.items())})"


def say(text: str, comm: MPI.Comm = MPI.COMM_WORLD) -> None:
    """Print ``text`` once, in whatever the terminal can show of it."""
    if comm.rank == 0:
        encoding = sys.stdout.encoding or "utf-8"
        print(text.encode(encoding, "replace").decode(encoding), flush=True)
