"""The numbers of the facets, and the order of the nodes on each, are those of both its cells."""

import firedrake as fd
import numpy as np
import pytest

from fd_qi.elements.layout import star_space
from fd_qi.meshes.facets import number_facets


@pytest.mark.parametrize("variant", [None, "equispaced"])
@pytest.mark.parametrize(("dim", "count"), [(1, 3), (2, 16), (3, 120)])
def test_the_two_cells_at_a_facet_agree(dim, count, variant):
    mesh = (fd.UnitIntervalMesh, fd.UnitSquareMesh, fd.UnitCubeMesh)[dim - 1](*[2] * dim)
    space = star_space(fd.FunctionSpace(mesh, "CG", 4, variant=variant), None)
    halo, facets = number_facets(space.stars)
    assert halo.owned == count and np.array_equal(np.unique(facets), np.arange(count))

    element = space.element
    ordered = np.take_along_axis(element.facet_nodes, element.facet_order, axis=1)
    assert np.array_equal(np.sort(ordered), element.facet_nodes)
    nodes = space.nodes[:, ordered]
    of_facets = np.empty((count, nodes.shape[2]), int)
    of_facets[facets] = nodes
    assert np.array_equal(of_facets[facets], nodes)
