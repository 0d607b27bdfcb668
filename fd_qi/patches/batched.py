"""The batched engine: patches reduced to their jumps, and solved together by compiled kernels.

Each vertex patch has small dense problems: for the potential, for the flux, and for the constants.
The kernels solve several patches side by side in the lanes of a SIMD register, so that no Python
loop runs over them. docs/engine.md has the reduction.
"""

from collections.abc import Iterator
from copy import copy
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from fd_qi.elements import reference
from fd_qi.elements.cell_problems import KERNELS, LANES, SLACK, Condenser, padded
from fd_qi.elements.flux_moments import flux_moments
from fd_qi.elements.lagrange import LagrangeElement
from fd_qi.elements.layout import StarSpace
from fd_qi.errors import LimitError, pinch_error
from fd_qi.patches import energies
from fd_qi.runtime import native
from fd_qi.runtime.native import run_kernel
from fd_qi.runtime.parallel import collective
from fd_qi.runtime.progress import progress
from fd_qi.runtime.types import FloatArray, IntArray

MAX_PATCH_SLOTS = 6000  # cells of a patch times dim P_{p-1}
_SOLO_SLOTS = 1000  # a larger patch is solved alone, since LANES copies would not fit any cache
_CHUNK_BYTES = 2**23
# By how many degrees the traces for κ_a exceed p. In 3D they would cost too much.
RICHER = {1: 0, 2: 2, 3: 0}
_GRAPHS = "patches/kernels/potential.c", "patches/kernels/jumps.c"
_SOURCES = {
    "potentials": (KERNELS[0], _GRAPHS[0]),
    "constants": (KERNELS[0], *_GRAPHS, "patches/kernels/constants.c"),
    "fluxes": (*KERNELS, *_GRAPHS, "patches/kernels/fluxes.c"),
}


def _check_patch_sizes(space: StarSpace) -> None:
    """Raise a LimitError if a patch is too large for dense linear algebra."""
    stars, element = space.stars, space.element
    most = MAX_PATCH_SLOTS // element.inner_nodes.shape[1]
    valence = stars.valence[stars.own_vertices]
    with collective(stars.comm):
        for vertex in np.flatnonzero(valence > most)[:1]:
            raise LimitError(
                f"The patch of {stars.vertex_name(vertex)} has {valence[vertex]} cells, and the "
                f"limit at degree {element.degree} is {most}. Remesh there, or lower the degree."
            )


def _on_inner_nodes(element: LagrangeElement, matrices: FloatArray) -> FloatArray:
    """Restrict (..., nodes, nodes) to the inner nodes of each corner, on a new first axis."""
    blocks = [matrices[..., nodes[:, None], nodes] for nodes in element.inner_nodes]
    return np.ascontiguousarray(blocks)


def _in_blocks(points: FloatArray, block: int = 128) -> IntArray:
    """Order ``points`` by slabs, then rods, then along the rods, so that runs of them are compact.

    SciPy's k-d tree would do, but it crashes once a Firedrake kernel has turned subnormals off.
    """
    count, dim = points.shape
    cuts = int(np.ceil((count / block) ** (1 / dim)))
    group = np.zeros(count, np.int64)
    for axis in range(dim):
        order = np.lexsort((points[:, axis], group))
        group[order] = np.arange(count) * cuts ** (axis + 1) // max(count, 1)
    return order


@cache
def _paper_energy(element: LagrangeElement, slack: float) -> Condenser:
    dim, tensors = element.dim, energies.paper_flux_energy(element)
    kept = dim * element.facet_nodes.shape[1]
    return Condenser(padded(tensors, dim, slack), dim, dim * (dim + 1) // 2, kept)


class Relaxation(NamedTuple):
    """Relaxed equilibration: where a flux need not balance its residual, on the local cells.

    The imbalance on a facet or in a cell costs the square of its L² norm, over α or over c.
    """

    resistance: FloatArray  # (cells, d + 2): 1 / (α |det|) on each facet, then 1 / (c |det|); or 0
    facet_inverse_mass: FloatArray  # (d + 1, facet nodes, facet nodes)
    wanted: FloatArray  # (cells, normal moments): those of the residual


class BatchedEngine:
    """The local problems of the owned vertices. Only the constructor is collective.

    A ``metric`` on the local cells takes the place of theirs, to weight the energies. A
    ``flux_energy`` takes that of the one in FluxMoments.
    """

    def __init__(
        self,
        space: StarSpace,
        metric: FloatArray | None = None,
        flux_energy: Condenser | None = None,
    ) -> None:
        _check_patch_sizes(space)
        self._given_energy = flux_energy
        self.space, self._metric = space, space.stars.metric if metric is None else metric
        self._lay_out(0.0)

    @property
    def _flux_energy(self) -> Condenser:
        return self._given_energy or flux_moments(self.space.element).energy

    def padded(self) -> "BatchedEngine":
        """Return an engine whose cell matrices are padded, which can only raise the constants."""
        engine = copy(self)
        engine._lay_out(SLACK)
        return engine

    def _lay_out(self, slack: float) -> None:
        space, self._slack = self.space, slack
        stars, element = space.stars, space.element
        stiffness = padded(reference.stiffness(element), element.dim, slack)
        self._arrays = (
            *(stars.star_start, stars.star_corners, stars.across, stars.determinant, self._metric),
            *(space.nodes, space.dirichlet, space.fixed, element.inner_nodes, element.facet_nodes),
            np.take_along_axis(element.hat.T, element.inner_nodes, axis=1).copy(),
            _on_inner_nodes(element, stiffness),
            np.full(space.node_halo.size, -1, np.int32),
            np.full(len(stars.cells), -1, np.int32),
        )
        self._valence = stars.valence
        self._inner = element.inner_nodes.shape[1]
        self.vertices = np.arange(stars.vertex_halo.owned, dtype=np.int32)

    def _chunks(
        self, vertices: IntArray, corner_bytes: int, label: str
    ) -> Iterator[tuple[int, IntArray]]:
        """Yield runs of nearby vertices of bounded memory, each after the lanes that suit it."""
        chunks = []
        solo = self._valence[vertices] * self._inner > _SOLO_SLOTS
        for lanes, group in (LANES, vertices[~solo]), (1, vertices[solo]):
            corners = np.cumsum(self._valence[group])
            step = max(_CHUNK_BYTES // corner_bytes, 1)
            cuts = np.searchsorted(corners, np.arange(step, corners.max(initial=0), step))
            chunks += [(lanes, chunk) for chunk in np.split(group, cuts) if len(chunk)]
        yield from progress(chunks, label, self.space.stars.comm)

    def _run(self, kernel: str, lanes: int, *arguments: native.Argument, **sizes: Any) -> None:
        """Call a kernel on the stars. It is compiled for the element and the other ``sizes``."""
        element = self.space.element
        sizes |= {"DIM": element.dim, "NODES": element.size, "INNER": self._inner}
        sizes |= {"LANES": lanes, "FACET_NODES": element.facet_nodes.shape[1]}
        library = native.load(*_SOURCES[kernel], only=kernel, **sizes)
        run_kernel(library, kernel, self._arrays, *arguments)

    def _by_size(self, chunk: IntArray) -> IntArray:
        """Make neighbours of patches of the same size, which then share a batch."""
        return chunk[np.argsort(self._valence[chunk], kind="stable")].astype(np.int32)

    def sum_fluxes(
        self,
        given: FloatArray,
        localize: bool,
        weights: FloatArray,
        relaxation: Relaxation | None = None,
    ) -> FloatArray:
        """Return the normal moments of the sum of the patch fluxes, in an array like ``given``.

        That holds FluxMoments on the local cells. If ``localize``, they are those of a residual,
        of which each patch balances its share. Otherwise they are those of a flux, and each patch
        finds the divergence-free field that most lowers its energy. What a patch cannot balance
        stays in its cells, in proportion to their positive ``weights`` (local cells,).
        """
        moments, total = flux_moments(self.space.element), np.zeros_like(given)
        tensors = self._flux_energy.tensors, moments.localize if localize else None, weights
        pinched, sizes = np.array([-1], np.int32), self._flux_energy.macros | {"SLOTS": 1}
        for lanes, chunk in self._chunks(self.vertices, 32 * moments.size, "fluxes"):
            patches = len(chunk), self._by_size(chunk)
            self._run(
                "fluxes", lanes, *patches, *tensors, relaxation, given, total, pinched, **sizes
            )
        if pinched[0] >= 0:
            raise pinch_error(self.space.stars.vertex_name(pinched[0]))
        return total

    def sum_potentials(self, broken: FloatArray, vertices: IntArray | None = None) -> FloatArray:
        """Return the sum of s_h^a(v) at the local nodes, with shape (nodes, components).

        ``broken`` holds v on the local cells, with shape (cells, components, nodes per cell).
        The sum runs over the given ``vertices``, or over all.
        """
        broken, components = np.ascontiguousarray(broken), broken.shape[1]
        vertices = self.vertices if vertices is None else vertices
        total = np.zeros((self.space.node_halo.size, components))
        for lanes, chunk in self._chunks(vertices, 8 * self._inner**2, "patch problems"):
            self._run("potentials", lanes, len(chunk), chunk, components, broken, total, None)
        return total

    def potential_rows(self) -> Iterator[tuple[IntArray, IntArray, IntArray, FloatArray]]:
        """Yield the matrices of the maps v ↦ s_h^a(v) as sparse rows, some patches at a time.

        Each item holds the local node of each row, the row lengths, the columns and the entries.
        Column ``K * nodes per cell + i`` stands for node i of the local cell K.
        """
        for lanes, chunk in self._chunks(self.vertices, 256 * self._inner**2, "matrix"):
            slots = self._valence[chunk].astype(np.int64) * self._inner
            used = np.zeros(2, np.int64)
            nodes, lengths = np.empty((2, slots.sum()), np.int32)
            columns, entries = np.empty(slots @ slots, np.int32), np.empty(slots @ slots)
            rows = used, nodes, lengths, columns, entries
            self._run("potentials", lanes, len(chunk), chunk, 0, None, None, rows)
            yield nodes[: used[0]], lengths[: used[0]], columns[: used[1]], entries[: used[1]]

    def constants(self, vertices: IntArray, sharp: bool, richer: int | None = None) -> FloatArray:
        """Return λ_a and, if ``sharp``, κ_a and κ⁰_a, with shape (vertices, 3).

        They are infinite on a pinched patch, and NaN where rounding broke the computation. The
        traces for κ_a are ``richer`` than degree p, by default as in RICHER.
        """
        stars, element = self.space.stars, self.space.element
        paper_energy = _paper_energy(element, self._slack)
        mass = _on_inner_nodes(element, reference.mass(element)) if sharp else None
        squares = np.zeros((len(self.vertices), 3))
        richer = RICHER[element.dim] if richer is None else richer
        sizes = {"SLOTS": element.size, "EXTRA": energies.extra_modes(element, richer)}
        corner_bytes = 8 * (element.facet_nodes.size + 1) ** 2
        order = vertices
        if sharp and element.dim == 3:
            # In a compact chunk, the corners of a cell share its costly sharp energy.
            order = vertices[_in_blocks(stars.points[vertices])]
            corner_bytes //= 2
        for lanes, chunk in self._chunks(order, corner_bytes, "patch constants"):
            chunk = self._by_size(chunk)
            cells, corners = np.divmod(stars.corners_at(chunk), element.dim + 1)
            paper = (
                paper_energy(stars.metric, cells, corners),
                np.arange(len(cells), dtype=np.int32),
            )
            adjoint = None
            if sharp:
                cells, items = np.unique(cells, return_inverse=True)
                adjoint = (
                    energies.sharp_energy(element, richer)(stars.metric, cells, 0 * cells),
                    items.astype(np.int32),
                )
            result = np.empty((len(chunk), 3))
            self._run("constants", lanes, len(chunk), chunk, paper, adjoint, mass, result, **sizes)
            squares[chunk] = result
        return np.sqrt(squares[vertices])
