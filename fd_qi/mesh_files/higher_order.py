"""Cells of higher order in a file: whether they are straight, and if not, their polynomial maps."""

from dataclasses import dataclass
from itertools import product
from math import comb

import numpy as np

from fd_qi.errors import MeshError, keyword, place
from fd_qi.mesh_files.formats.node_orders import NodeOrder, gmsh_lattice, lattice_of
from fd_qi.mesh_files.formats.raw import SIMPLICES, Block, RawMesh
from fd_qi.meshes.arrays import row_classes
from fd_qi.meshes.checks import MAX_ORDER
from fd_qi.runtime.types import FloatArray, IntArray

STRAIGHT = 1e-5  # how far a node may be from its place on a straight cell, over h_K
_NOISE = 1e-10  # the same for a straight cell among curved ones
# For a cell with centroids among its nodes, by its dimension and count of nodes: the least k for
# which all their barycentric coordinates are multiples of 1/k.
_WITH_CENTROIDS = {(2, 4): 3, (2, 7): 6, (3, 5): 4, (3, 8): 3, (3, 11): 4, (3, 14): 6, (3, 15): 12}
_CORNERS_ALONE = f"Pass {keyword('order=1')} for the straight cells between the corners"


@dataclass(frozen=True)
class CurvedNodes:
    """The maps of all cells, as polynomials of one ``order``.

    Attributes
    ----------
    nodes : (cells, nodes, d)
        The images of the points ``gmsh_lattice(d, order) / order``. The corners come first.
    """

    order: int
    nodes: FloatArray


def lagrange_basis(lattice: IntArray, barycentric: FloatArray) -> FloatArray:
    """Return the basis of the equispaced ``lattice`` at points, with shape (points, nodes).

    The function of the node α is the product over i of binomial(k λ_i, α_i).
    """
    order = int(lattice[0].sum())
    factors = (order * barycentric[:, :, None] - np.arange(order)) / np.arange(1, order + 1)
    binomials = np.cumprod(np.insert(factors, 0, 1, axis=2), axis=2)
    return binomials[:, np.arange(lattice.shape[1]), lattice].prod(axis=2)


def _multilinear_lattice(shape: str, order: int) -> FloatArray:
    """Return the weights (nodes, corners) of the equispaced nodes on a cell that is no simplex."""
    steps = np.linspace(0, 1, order + 1)

    def square(steps: FloatArray) -> FloatArray:
        u, v = np.array([*product(steps, repeat=2)]).T
        return np.column_stack([(1 - u) * (1 - v), u * (1 - v), u * v, (1 - u) * v])

    if shape == "pyramid":
        layers = [(z, square(np.linspace(0, 1, order + 1 - i))) for i, z in enumerate(steps)]
        return np.vstack([np.insert((1 - z) * layer, 4, z, axis=1) for z, layer in layers])
    base = gmsh_lattice(2, order) / order if shape == "wedge" else square(steps)
    heights = np.ones((1, 1)) if shape == "quad" else np.column_stack([1 - steps, steps])
    return np.kron(heights, base).astype(float)


def _nearest_places(block: Block, points: FloatArray) -> FloatArray:
    """Return the weights (cells or 1, nodes, corners) of the lattice point nearest to each node."""
    dim, count = block.dim, block.nodes.shape[1]
    if block.shape in SIMPLICES:
        order = next(k for k in range(1, count + 1) if comb(k + dim, dim) >= count)
        order = _WITH_CENTROIDS.get((dim, count), order)
        nodes = points[block.nodes] - points[block.nodes[:, :1]]
        rest = np.round(nodes @ np.linalg.pinv(nodes[:, 1 : dim + 1]) * order).clip(0)
        weights = np.dstack([(order - rest.sum(axis=2)).clip(0), rest])
        return weights / weights.sum(axis=2, keepdims=True)
    lattices = (_multilinear_lattice(block.shape, k) for k in range(1, count + 1))
    lattice = next(each for each in lattices if len(each) >= count)
    # The cells of a block list their nodes alike, so a few of them tell the order.
    few = block.chosen(np.unique(np.linspace(0, len(block.nodes) - 1, 16).astype(int)))
    offsets = points[few.nodes][:, :, None] - (lattice @ points[few.corners])[:, None]
    return lattice[np.linalg.norm(offsets, axis=3).sum(axis=0).argmin(axis=1)][None]


def _offsets(nodes: FloatArray, weights: FloatArray) -> FloatArray:
    """Return how far the ``nodes`` (cells, nodes, d) are from their straight places, over h_K."""
    nodes = nodes - nodes[:, :1]
    corners = nodes[:, : weights.shape[-1]]
    size = np.linalg.norm(corners, axis=2).max(axis=1, keepdims=True)
    return np.linalg.norm(nodes - weights @ corners, axis=2) / np.where(size > 0, size, 1)


def bent_node(block: Block, points: FloatArray, tolerance: float = STRAIGHT) -> str | None:
    """Describe the node that is farthest off its straight cell, if the cells are not straight."""
    if block.nodes.shape == block.corners.shape or not len(block.nodes):
        return None
    offsets = _offsets(points[block.nodes], _nearest_places(block, points))
    if offsets.max() <= tolerance:
        return None
    return (
        f"the node at {place(points[block.nodes.flat[offsets.argmax()]])} is off its straight cell"
    )


def node_weights(block: Block, points: FloatArray, convention: NodeOrder) -> FloatArray:
    """Return the weights (cells or 1, nodes, corners) of the corners in the place of each node."""
    if block.nodes.shape == block.corners.shape:
        return np.eye(block.nodes.shape[1])[None]
    if block.dim > 1 and block.shape in SIMPLICES and bent_node(block, points):
        lattice = lattice_of(block.dim, block.nodes.shape[1], convention)
        if lattice is not None:
            return lattice[None] / lattice[0].sum()
    return _nearest_places(block, points)


def refuse_curved(bodies: list[Block], points: FloatArray) -> None:
    """Refuse the curved cells that cannot be kept: intervals, and all that are no simplices."""
    for block in bodies:
        if (block.dim == 1 or block.shape not in SIMPLICES) and (bent := bent_node(block, points)):
            raise MeshError(
                f"The mesh has curved cells that are neither triangles nor tetrahedra: {bent}. "
                f"{_CORNERS_ALONE}, or remesh with simplices."
            )


def curved_nodes(
    bodies: list[Block], rows: IntArray, points: FloatArray, raw: RawMesh, most: int | None
) -> CurvedNodes | None:
    """Return the maps of the given ``rows`` of the simplices, or None if all are straight.

    Maps of an order above ``most`` are interpolated at that order.
    """
    # A file may have few digits. Our own mesh of a geometry has all, so its slightest bend counts.
    tolerance = _NOISE if raw.is_from_geometry else STRAIGHT
    bends = [bent_node(block, points, tolerance) for block in bodies]
    if not any(bends):
        return None
    dim, lattices = bodies[0].dim, []
    for block, bent in zip(bodies, bends, strict=True):
        lattice = lattice_of(dim, block.nodes.shape[1], raw.node_order)
        if lattice is None and bent:
            raise MeshError(
                f"The mesh has curved cells with {block.nodes.shape[1]} nodes: {bent}. In this "
                f"format, their order is not known. {_CORNERS_ALONE}, or use a Gmsh file."
            )
        lattices.append(gmsh_lattice(dim, 1) if lattice is None else lattice)
    own = max(int(lattice[0].sum()) for lattice in lattices)
    if (order := min(own, most or own)) > MAX_ORDER[dim]:
        raise MeshError(
            f"The mesh has curved cells of order {own}: {next(filter(None, bends))}. The highest "
            f"order in {dim}D is {MAX_ORDER[dim]}. Pass "
            f"{keyword(f'order={MAX_ORDER[dim]}')} to interpolate them at that order."
        )
    nodes = np.vstack(
        [
            _interpolated(points[block.nodes[:, : len(lattice)]], lattice, order)
            for block, lattice in zip(bodies, lattices, strict=True)
        ]
    )
    cells = np.vstack([block.corners for block in bodies])
    return CurvedNodes(order, _joined(cells[rows], nodes[rows], order))


def _interpolated(nodes: FloatArray, lattice: IntArray, order: int) -> FloatArray:
    """Evaluate the maps with ``nodes`` on a ``lattice`` at Gmsh's nodes of some ``order``."""
    wanted = gmsh_lattice(lattice.shape[1] - 1, order)
    basis = lagrange_basis(lattice, wanted / order)
    values = nodes[:, :1] + basis @ (nodes - nodes[:, :1])
    # The nodes that both lattices have keep every digit.
    new, old = np.nonzero((wanted[:, None] * lattice[0].sum() == lattice * order).all(axis=2))
    values[:, new] = nodes[:, old]
    return values


def _joined(cells: IntArray, nodes: FloatArray, order: int) -> FloatArray:
    """Give neighbours the very same nodes on what they share, and make straight cells exact."""
    dim = cells.shape[1] - 1
    lattice = gmsh_lattice(dim, order)
    # A node is known to all its cells by their vertices, each taken α_i times.
    repeated = np.array([np.repeat(np.arange(dim + 1), alpha) for alpha in lattice])
    first, classes = row_classes(cells.astype(np.int32)[:, repeated].reshape(-1, order))
    classes, shared = classes.reshape(nodes.shape[:2]), nodes.reshape(-1, dim)[first]
    size = np.ptp(nodes, axis=1).max(axis=1, keepdims=True)
    for point in nodes[np.linalg.norm(shared[classes] - nodes, axis=2) > STRAIGHT * size][:1]:
        raise MeshError(
            f"The mesh is non-conforming: curved cells that have an edge or a face in common bend "
            f"it differently, at {place(point)}. {_CORNERS_ALONE}, or remesh."
        )
    straight = _offsets(nodes, lattice / order).max(axis=1) < _NOISE
    corners, further = nodes[straight, : dim + 1], lattice[dim + 1 :] / order
    shared[classes[straight, dim + 1 :]] = corners[:, :1] + further @ (corners - corners[:, :1])
    return shared[classes]
