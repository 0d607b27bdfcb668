"""One number for each facet of a mesh, for matrices whose unknowns lie on the facets."""

import numpy as np

from fd_qi.meshes.stars import Stars
from fd_qi.runtime.exchange import Halo, rank_offsets
from fd_qi.runtime.types import IntArray


def number_facets(stars: Stars) -> tuple[Halo, IntArray]:
    """Return the halo of the facets, and their local numbers on each owned cell. Collective.

    The numbers have the shape (cells, d + 1), and facet i lies opposite corner i. A facet belongs
    to the owner of its least vertex, who has both of its cells.
    """
    sides, twins = np.arange(stars.across.size), stars.across.ravel()
    first = sides[twins < sides]
    if stars.comm.size > 1:
        vertices = stars.facet_vertices(first)
        least = stars.vertex_halo.global_numbers()[vertices].argmin(axis=1)
        first = first[vertices[np.arange(len(first)), least] < stars.vertex_halo.owned]
    start = rank_offsets(stars.comm, len(first))[stars.comm.rank]
    numbers = np.full(len(sides) + 1, -1)  # the last entry takes the twins that do not exist
    numbers[first] = numbers[twins[first]] = start + np.arange(len(first))
    numbers = stars.cell_halo.reduce(numbers[:-1].reshape(-1, stars.dim + 1), np.maximum)
    halo = Halo(stars.comm, len(first), numbers)
    return halo, halo.localize(numbers)
