"""The batched engine, against the one that assembles the paper's matrices on each patch."""

import firedrake as fd
import numpy as np
import pytest
from samples import (
    CG,
    CONDITIONS,
    coordinates,
    fan,
    mesh_of,
    random_arrays,
    random_mesh,
    values,
    vertex_numbers,
)
from sampling import interpolated, l2_norm

import fd_qi
from fd_qi.meshes.arrays import build_mesh


def assert_engines_agree(V, dirichlet):
    batched, literal = (
        fd_qi.patch_constants(V, method, dirichlet=dirichlet)
        for method in ("batched", "patch_mesh")
    )
    for name in "lambda_", "rho", "h", "c_cell":
        expected = values(getattr(literal, name))
        assert values(getattr(batched, name)) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("dirichlet", CONDITIONS)
@pytest.mark.parametrize(
    ("dim", "degree", "variant"),
    [
        (dim, degree, variant)
        for dim, degrees in {1: (1, 3), 2: (1, 2, 3, 4, 5), 3: (1, 2, 3)}.items()
        for degree in degrees
        for variant in ([None, "equispaced"] if degree > 2 else [None])
    ],
)
def test_engines_agree(dim, degree, variant, dirichlet):
    mesh = random_mesh(
        dim, 10 * dim + degree, "delaunay", count={1: 4, 2: 2, 3: 1 + (degree == 1)}[dim]
    )
    assert_engines_agree(CG(mesh, degree, variant), dirichlet)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_dirichlet_facets_inside_the_domain(dim):
    arrays = random_arrays(dim, 4, count=2)
    facets = np.sort(np.vstack([np.delete(arrays.cells, i, 1) for i in range(dim + 1)]), axis=1)
    distinct, counts = np.unique(facets, axis=0, return_counts=True)
    arrays.facet_markers[2] = distinct[counts == 2][::3]
    V = CG(build_mesh(arrays), 1 if dim != 2 else 2)
    assert_engines_agree(V, 2)
    assert not values(fd_qi.quasi_interpolate(1, V, dirichlet=2))[V.boundary_nodes(2)].any()


@pytest.mark.parametrize(("spokes", "degree"), [(200, 1), (170, 3)])
def test_crowded_vertex(spokes, degree):
    V = CG(mesh_of(*fan(spokes)), degree)
    (centre,) = vertex_numbers(V.mesh(), [[0, 0]])
    lambda_ = values(fd_qi.patch_constants(V).lambda_)[centre]
    if degree == 1:
        assert lambda_ == pytest.approx(fd_qi.Patch(V, (0, 0)).lambda_, rel=1e-8)
    else:
        # This patch is solved by the kernel for single patches.
        assert lambda_ > values(fd_qi.patch_constants(CG(V.mesh(), 1)).lambda_)[centre]
        x = interpolated(V, fd.SpatialCoordinate(V.mesh())[0] ** 3)
        assert values(fd_qi.quasi_interpolate(x, V, dirichlet=None)) == pytest.approx(
            values(x), abs=1e-9
        )


@pytest.mark.parametrize("method", ["batched", "patch_mesh"])
def test_parts_that_touch_at_a_point_or_an_edge(method):
    bow_tie = mesh_of([[0, 0], [1, -1], [1, 1], [-1, 1], [-1, -1]], [[0, 1, 2], [0, 3, 4]])
    points = [[0, 0, 0], [0, 0, 1], [1, 0, 0], [0, 1, 0], [-1, 0, 0], [0, -1, 0]]
    hinge = mesh_of(points, [[0, 1, 2, 3], [0, 1, 4, 5]])
    for mesh in bow_tie, hinge:
        assert 1 < fd_qi.patch_constants(CG(mesh, 1), method).c_omega < 10
        with pytest.raises(fd_qi.MeshError, match=r"touch only .* vertex \d+ at \(0, 0"):
            fd_qi.patch_constants(CG(mesh, 1), method, dirichlet=None)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_patch_shows_its_problems(dim):
    V = CG(random_mesh(dim, 6), 1)
    (vertex,) = vertex_numbers(V.mesh(), [[0.5] * dim])
    patch = fd_qi.Patch(V, vertex)
    assert values(patch.hat) @ coordinates(patch.mesh) == pytest.approx(
        coordinates(V.mesh())[vertex]
    )
    assert patch.mesh.num_cells() == (V.cell_node_list == vertex).sum()

    v = values(patch.extremal_function)
    defect, flux = fd.Function(patch.broken_space), fd.Function(patch.flux_space)
    defect.dat.data[:], flux.dat.data.flat[:] = patch.D @ v, patch.R @ v
    assert l2_norm(fd.grad(defect)) / l2_norm(flux) == pytest.approx(patch.lambda_)
    assert l2_norm(fd.div(flux)) < 1e-10
    assert f"{patch.lambda_:.4g}" in patch.plot().axes[0].get_title()
