"""Choosing the cells to refine. No rank ever sees another's indicators."""

from collections.abc import Callable
from numbers import Real

import numpy as np
from firedrake import Cofunction, Function
from mpi4py import MPI

from fd_qi.elements.spaces import cell_function
from fd_qi.errors import OptionError, check_choice, keyword
from fd_qi.runtime.calls import entry_point
from fd_qi.runtime.parallel import collective, global_any, global_max, global_sum
from fd_qi.runtime.selection import thresholds
from fd_qi.runtime.types import BoolArray, FloatArray

# Indicators this close count as equal, so that neither rounding nor the partition decides.
TIE = 1e-8

Marking = str | Callable[[Function], object]


def bulk(indicators: FloatArray, fraction: float, comm: MPI.Comm) -> BoolArray:
    """Dörfler's marking: the fewest cells, up to ties, that hold ``fraction`` of Σ η_K²."""
    squares = indicators**2
    goal = fraction * global_sum(comm, squares) * (1 - 1e-13)
    if goal == 0:
        return maximum(indicators, 1, comm)
    one_group = np.zeros(len(indicators), int)
    (least,) = thresholds(comm, indicators, squares, one_group, np.array([goal]))
    return indicators >= least * (1 - TIE)


def maximum(indicators: FloatArray, fraction: float, comm: MPI.Comm) -> BoolArray:
    """Mark the cells whose indicator reaches ``fraction`` of the largest."""
    return indicators >= fraction * global_max(comm, indicators) * (1 - TIE)


def uniform(indicators: FloatArray, fraction: float, comm: MPI.Comm) -> BoolArray:
    """Mark every cell."""
    return np.ones(len(indicators), bool)


MARKINGS = {"bulk": bulk, "maximum": maximum, "uniform": uniform}


def check_marking(marking: Marking, fraction: float | None) -> None:
    """Raise an OptionError for an unknown marking, or a fraction out of range."""
    if not callable(marking):
        check_choice("marking", marking, MARKINGS)
    if fraction is not None and not (isinstance(fraction, Real) and 0 < fraction <= 1):
        raise OptionError(f"{keyword(f'fraction={fraction!r}')} must be above 0 and at most 1.")


def default_fraction(marking: Marking, degree: int, reduction: float) -> float:
    """Choose the fraction for a bound that must still fall by the factor ``reduction``."""
    if marking != "bulk":
        return 0.5
    # Larger steps follow a kink better. Higher degrees need small ones to grade a corner.
    usual = 0.7 if degree == 1 else 0.5
    # Halving a cell divides its squared indicator by about 4^p.
    needed = (1 - reduction**2) / (1 - 4.0**-degree)
    return min(usual, max(needed, 0.2))


def flag_cells(indicators: Function, marking: Marking, fraction: float) -> BoolArray:
    """Flag owned cells by one of MARKINGS, or by a user's function of the ``indicators``."""
    values, comm = indicators.dat.data_ro + 0.0, indicators.comm
    if isinstance(marking, str):
        return MARKINGS[marking](values, fraction, comm)
    with collective(comm):
        chosen = marking(indicators)
        flags = np.asarray(chosen.dat.data_ro if isinstance(chosen, Function) else chosen)
        if flags.shape != values.shape or not np.isin(flags, (0, 1)).all():
            raise OptionError(
                "A marking function must return a DG0 Function, or an array, with True or False "
                "for each owned cell."
            )
    if not global_any(comm, flags):
        raise OptionError("The marking function marked no cell, so the mesh would never change.")
    return flags.astype(bool)


@entry_point
def mark(indicators: Function, marking: Marking = "bulk", fraction: float = 0.5) -> Function:
    """Return a DG0 Function with 1 on the cells to refine, as ``refine_marked_elements`` takes it.

    Parameters
    ----------
    indicators
        η_K in DG0, such as those of an Estimate or a Certificate. They are not squared.
    marking
        "bulk" takes the fewest cells that hold ``fraction`` of Σ η_K², up to ties. "maximum" takes
        those with ``fraction`` of the largest η_K, and "uniform" all. For a function, see
        ``adapt``.
    fraction
        Above 0 and at most 1.

    Returns
    -------
    Function
        In DG0, with 1 on the marked cells and 0 on the others.

    Raises
    ------
    OptionError
        If the indicators are not in DG0, or not finite, or some are negative.

    Examples
    --------
    The largest of the indicators 1, 2, 3 and 4 holds 16/30 of their squares.

    >>> import fd_qi
    >>> from firedrake import Function, FunctionSpace, UnitIntervalMesh
    >>> eta = Function(FunctionSpace(UnitIntervalMesh(4), "DG", 0), val=[1.0, 2.0, 3.0, 4.0])
    >>> fd_qi.mark(eta, fraction=0.5).dat.data_ro.tolist()
    [0.0, 0.0, 0.0, 1.0]
    """
    check_marking(marking, fraction)
    is_field = isinstance(indicators, Function | Cofunction)
    V = indicators.function_space() if is_field else None
    if V is None or V.value_shape or V.finat_element.space_dimension() != 1:
        raise OptionError("The indicators must be a scalar DG0 Function, with one for each cell.")
    values = indicators.dat.data_ro
    if global_any(V.comm, ~(np.isfinite(values) & (values >= 0))):
        raise OptionError("The indicators must be finite, and none may be negative.")
    flags = flag_cells(indicators, marking, 0.5 if fraction is None else fraction)
    return cell_function(V.mesh(), flags.astype(float), "marked")
