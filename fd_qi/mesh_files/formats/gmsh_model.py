"""The geometry that Gmsh has open: its parts and groups, and how well its present mesh fits."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from fd_qi.mesh_files.formats.gmsh import kind_of
from fd_qi.mesh_files.formats.raw import SIMPLICES, Block, Damaged, Numbering, RawMesh, shape_of
from fd_qi.runtime.types import FloatArray, IntArray

_NOUNS = "point", "curve", "surface", "volume"
_FLAT = "Line", "Plane", "Discrete curve", "Discrete surface"
# Where a facet is compared with the geometry, in Gmsh's reference coordinates. Equispaced
# interpolation errs most between the last nodes at either end.
_SAMPLES: dict[int, list[tuple[float, float, float]]] = {
    1: [(u, 0, 0) for u in (-0.93, -0.8, -0.57, -0.13, 0, 0.57, 0.8, 0.93)],
    2: [(u, v, 0.0) for u, v in ((0.1, 0.1), (0.8, 0.1), (0.1, 0.8), (1 / 3, 1 / 3))]
    + [(u, v, 0.0) for u, v in ((0.1, 0), (0.9, 0.1), (0, 0.9), (0.6, 0), (0.4, 0.6), (0, 0.4))],
}


class Flaws(NamedTuple):
    """Elements that should be smaller."""

    centres: FloatArray  # (elements, 3)
    sizes: FloatArray  # their mean edge lengths, or less if they are far from good


class Model:
    """The geometry that is to be meshed.

    Its parts are Gmsh's entities of the highest dimension, or only those in physical groups if that
    dimension has any. Their sides are the entities one dimension lower, around them or embedded.

    Attributes
    ----------
    box, sides : (2, 3), (3,)
        The corners of the bounding box, and the lengths of its sides.
    scale
        The factor by which the file wants its mesh to be scaled.
    """

    def __init__(self, gmsh: Any, notes: list[str]) -> None:
        self._model, self._mesh, self._notes = gmsh.model, gmsh.model.mesh, notes
        self.dim: int = gmsh.model.getDimension()
        self.scale: float = gmsh.option.getNumber("Mesh.ScalingFactor")
        self.box = np.reshape(gmsh.model.getBoundingBox(-1, -1), (2, 3))
        self.sides = np.ptp(self.box, axis=0)
        every = [tag for _, tag in gmsh.model.getEntities(self.dim)]
        grouped = {tag for tags in self._groups(self.dim, every).values() for tag in tags}
        self._parts = every if gmsh.option.getNumber("Mesh.SaveAll") else sorted(grouped)
        for tag in sorted(set(every) - set(self._parts))[:1]:
            notes.append(
                f"Its {_NOUNS[self.dim]} {tag} is in no physical group, so it is left out, as Gmsh "
                f"does. That holds for {len(every) - len(self._parts)} in all."
            )
        parts = [(self.dim, tag) for tag in self._parts]
        around = [*gmsh.model.getBoundary(parts, combined=False, oriented=False)]
        around += [entity for part in parts for entity in self._mesh.getEmbedded(*part)]
        self._sides_of_parts = sorted({abs(tag) for dim, tag in around if dim == self.dim - 1})

    def _groups(self, dim: int, entities: list[int]) -> dict[int, list[int]]:
        """Return the members of each physical group, or if there is none, each entity alone."""
        return {
            abs(marker): sorted(set(map(abs, self._model.getEntitiesForPhysicalGroup(dim, marker))))
            for _, marker in self._model.getPhysicalGroups(dim)
        } or {tag: [tag] for tag in entities}

    def _elements(self, dim: int, entities: list[int]) -> Iterator[tuple[int, IntArray, IntArray]]:
        """Yield the type, the labels and the nodes of each block of elements."""
        for tag in entities:
            for code, labels, nodes in zip(*self._mesh.getElements(dim, tag), strict=True):
                if len(labels):
                    yield int(code), labels, nodes.astype(np.int64).reshape(len(labels), -1)

    def _nodes(self) -> tuple[FloatArray, Numbering]:
        labels, coordinates, _ = self._mesh.getNodes(returnParametricCoord=False)
        return coordinates.reshape(-1, 3), Numbering(labels.astype(np.int64))

    def _flaws(self, corners: list[IntArray]) -> Flaws:
        if not sum(map(len, corners)):
            return Flaws(np.empty((0, 3)), np.empty(0))
        points, numbering = self._nodes()
        x = points[numbering(np.vstack(corners))]
        edges = np.linalg.norm(x[:, :, None] - x[:, None], axis=3)
        return Flaws(x.mean(axis=1), edges.sum(axis=(1, 2)) / (x.shape[1] * (x.shape[1] - 1)))

    def cell_count(self) -> int:
        """Return the number of cells in the present mesh."""
        return sum(len(labels) for _, labels, _ in self._elements(self.dim, self._parts))

    def longest_segment(self) -> float:
        """Return the length of the longest mesh edge on a curve of the geometry."""
        curves = [tag for _, tag in self._model.getEntities(1)]
        ends = [nodes[:, :2] for _, _, nodes in self._elements(1, curves)]
        return float(self._flaws(ends).sizes.max(initial=0))

    def unmeshed_parts(self) -> list[int]:
        """Return the numbers of the parts that have no cells."""
        return [tag for tag in self._parts if not [*self._elements(self.dim, [tag])]]

    def check_meshed(self) -> None:
        """Refuse a mesh that lacks a part. Gmsh only warns of that."""
        if missing := self.unmeshed_parts():
            raise Damaged(
                f"Gmsh finds no mesh of its {_NOUNS[self.dim]} {missing[0]}. Check that its "
                "boundary is closed and does not cross itself"
            )

    def check_unmoved(self) -> None:
        """Refuse a mesh whose vertices are not at the geometry's points, which have moved since."""
        for _, tag in self._model.getEntities(0):
            node = self._mesh.getNodes(0, tag)[1]
            if not len(node) or self._model.getType(0, tag).startswith("Discrete"):
                continue
            if np.abs(node[:3] - self._model.getValue(0, tag, [])).max() > 1e-8 * self.sides.max():
                raise Damaged(
                    f"its point {tag} is not where its own mesh has it. Remove the command Mesh, "
                    "or put it after all that moves the geometry"
                )

    def has_only_simplices(self) -> bool:
        """Tell whether the present mesh has no recombined cells."""
        return all(shape_of(kind_of(code)) in SIMPLICES for code in self._mesh.getElementTypes())

    def folding_cells(self, least: float) -> Flaws:
        """Return the cells whose least Jacobian is at most that share of their largest."""
        corners = []
        for _, labels, nodes in self._elements(self.dim, self._parts):
            low, high = (
                self._mesh.getElementQualities(labels, f"{m}DetJac") for m in ("min", "max")
            )
            corners.append(nodes[~(low > least * high), : self.dim + 1])
        return self._flaws(corners)

    def distant_facets(self, tolerance: float) -> tuple[float, Flaws]:
        """Return the largest sampled distance from the geometry, and the facets beyond a limit."""
        dim, largest, corners, excess = self.dim - 1, 0.0, [], [np.empty(0)]
        for tag in self._sides_of_parts if dim else ():
            if self._model.getType(dim, tag) in _FLAT:
                continue
            for code, _, nodes in self._elements(dim, [tag]):
                x = self._mesh.getJacobians(code, np.ravel(_SAMPLES[dim]), tag)[2]
                distances = self._distances(dim, tag, x).reshape(len(nodes), -1).max(axis=1)
                largest = max(largest, float(distances.max()))
                corners.append(nodes[distances > tolerance, : dim + 1])
                excess.append(distances[distances > tolerance] / tolerance)
        # At a knot of a spline the distance falls only with the square of the size. So a facet that
        # is far beyond the limit counts as smaller than it is, by a factor of down to 0.4.
        centres, sizes = self._flaws(corners)
        return largest, Flaws(centres, sizes * np.maximum(np.concatenate(excess) ** -0.1, 0.4))

    def _distances(self, dim: int, tag: int, x: FloatArray) -> FloatArray:
        """Measure along the normal, since the search for the nearest point stops a little early."""
        nearest, parameters = self._model.getClosestPoint(dim, tag, x)
        offsets = (x - nearest).reshape(-1, 3)
        if dim == 2:
            normals = self._model.getNormal(tag, parameters).reshape(-1, 3)
            return np.abs(np.nan_to_num(np.einsum("pi,pi->p", offsets, normals)))
        tangents = self._model.getDerivative(dim, tag, parameters).reshape(-1, 3)
        lengths = np.maximum(np.linalg.norm(tangents, axis=1), np.finfo(float).tiny)
        return np.linalg.norm(np.cross(offsets, tangents), axis=1) / lengths

    def raw_mesh(self) -> RawMesh:
        """Return the present mesh. In a dimension with no groups, the entities are the markers."""
        points, numbering = self._nodes()
        raw = RawMesh(points * self.scale, [], repeats=True, notes=self._notes, node_order="gmsh")

        def blocks(dim: int, tags: list[int]) -> list[Block]:
            return [Block(kind_of(code), numbering(n)) for code, _, n in self._elements(dim, tags)]

        raw.blocks += blocks(self.dim, self._parts)
        for dim, entities in (self.dim, self._parts), (self.dim - 1, self._sides_of_parts):
            # With no groups, a name is that of an empty group, and not of the entity of its number.
            has_groups = bool(self._model.getPhysicalGroups(dim))
            for marker, members in self._groups(dim, entities).items():
                raw.blocks += [block.marked(marker) for block in blocks(dim, members)]
                if has_groups and (name := self._model.getPhysicalName(dim, marker)):
                    raw.names[dim, marker] = name
        masters = (
            self._mesh.getPeriodic(self.dim - 1, self._sides_of_parts)
            if self.dim > 1
            else self._sides_of_parts
        )
        raw.periodic = [*map(abs, masters)] != self._sides_of_parts
        return raw
