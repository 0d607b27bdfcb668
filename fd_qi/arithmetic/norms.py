"""Norms that are given by their squares on the cells.

A bound is a sum of norms, and the marking needs it as a sum of squares over the cells. So each term
stays an array (cells,) of squares until the end. Both functions are collective.
"""

import numpy as np
from mpi4py import MPI

from fd_qi.runtime.parallel import global_sum
from fd_qi.runtime.types import FloatArray


def root_of_sum(comm: MPI.Comm, squares: FloatArray) -> float:
    """Return the norm that has ``squares`` on the cells of all ranks."""
    return float(np.sqrt(global_sum(comm, squares)))


def sum_of_norms(comm: MPI.Comm, *terms: FloatArray) -> FloatArray:
    """Add the norms of ``terms``, each given by its squares, and share out the sum's square.

    With N_i² = Σ_K t_iK, cell K gets (Σ_i N_i) Σ_i t_iK / N_i. These add up to (Σ_i N_i)².
    """
    norms = [root_of_sum(comm, term) for term in terms]
    shares = [term / norm for term, norm in zip(terms, norms, strict=True) if norm != 0]
    return sum(norms) * sum(shares[1:], shares[0]) if shares else terms[0]
