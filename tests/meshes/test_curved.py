"""The map from the straight cells of a curved mesh to its true ones."""

import firedrake as fd
import numpy as np
import pytest
from curved_meshes import bulge, mapped, polar, sector
from samples import mesh_of, unit_box

from fd_qi import MeshError
from fd_qi.elements.curved import curved_cells
from fd_qi.elements.lagrange import polynomials
from fd_qi.elements.spaces import cell_values
from fd_qi.meshes.checks import check_mesh
from fd_qi.meshes.measures import measures_of
from fd_qi.meshes.stars import stars_of


def sampled(mesh):
    """Return det J and the metric's eigenvalues at many points, from the coordinates alone."""
    stars, dim = stars_of(mesh), mesh.geometric_dimension
    points = np.random.default_rng(0).dirichlet([0.4] * (dim + 1), 600)
    table = polynomials(dim, stars.order).tabulate(np.vstack([points, np.eye(dim + 1)])[:, 1:])
    J = np.einsum(
        "kin,apn,kaj->kpij", cell_values(mesh.coordinates), table[1:], stars.inverse_jacobian
    )
    determinant = np.linalg.det(J)
    return determinant, determinant[..., None] / np.linalg.svd(J, compute_uv=False) ** 2


def shaken(dim, order, size, seed):
    mesh = mapped(unit_box(dim, 1), lambda *x: x, order)
    nodes = mesh.coordinates.dat.data
    nodes += np.random.default_rng(seed).uniform(-size, size, nodes.shape) / order**2
    return mesh


@pytest.mark.parametrize(
    ("dim", "order"), [(1, 2), (1, 10), (2, 2), (2, 5), (2, 10), (3, 2), (3, 4)]
)
def test_the_bounds_hold_and_are_tight(dim, order):
    for seed, size in enumerate([1e-9, 1e-3, 0.15]):
        mesh = shaken(dim, order, size, seed)
        curved, (determinant, eigenvalues) = curved_cells(mesh), sampled(mesh)
        least, largest = determinant.min(axis=1), determinant.max(axis=1)
        assert (curved.determinant.lower <= least).all() and (
            largest <= curved.determinant.upper
        ).all()
        assert (curved.determinant.lower > 0.9 * least).all()
        assert (curved.determinant.upper < 1.1 * largest).all()
        assert (curved.stretch.lower <= eigenvalues.min(axis=(1, 2))).all()
        assert (curved.stretch.upper >= eigenvalues.max(axis=(1, 2))).all()


@pytest.mark.parametrize(("dim", "order"), [(2, 8), (3, 4)])
def test_the_stretch_tends_to_one_like_h(dim, order):
    meshes = [mapped(unit_box(dim, n), polar(1.0), order) for n in (2, 4)]
    coarse, fine = (curved_cells(mesh).stretch.width.max() for mesh in meshes)
    assert 0.3 < fine / coarse < 0.6
    assert fine < 3 * np.ptp(sampled(meshes[1])[1], axis=(1, 2)).max()


@pytest.mark.parametrize(
    "element",
    [{}, {"variant": "equispaced"}, {"family": "DG"}, {"family": "DG", "variant": "equispaced"}],
)
@pytest.mark.parametrize("dim", [2, 3])
def test_any_lagrange_element_gives_the_same_map(dim, element):
    curved = curved_cells(mapped(unit_box(dim, 2), bulge, 4, **element))
    assert curved.measures.sum() == pytest.approx(1 + 1 / 6 / 2 ** (dim - 2), rel=1e-13)
    assert not curved.displacement[:, :-1].any()
    x = curved.positions(slice(None), curved.element.hat)
    assert not curved.displacement[:, -1][(x[..., -1] < 1e-9) | (x[..., 0] < 1e-9)].any()


@pytest.mark.parametrize("dim", [2, 3])
def test_the_measures_of_markers(dim):
    sizes = measures_of(sector(dim, 6, n=4))
    assert sizes["the domain"] == pytest.approx(3 * np.pi / 4, rel=1e-9)
    sides = [sizes[f"the facet marker {marker}"] for marker in (1, 2, 3, 4)]
    assert sides == pytest.approx([np.pi / 2, np.pi, 1, 1], rel=1e-9)


def test_straight_cells_are_known_as_such():
    turned = lambda x, y: [1e3 + 0.6 * x - 0.8 * y, 0.8 * x + 0.6 * y]  # noqa: E731
    assert curved_cells(unit_box(2, 2)) is None
    assert curved_cells(mapped(unit_box(2, 3), turned, 10, variant="equispaced")) is None
    top = lambda x, y: turned(x, y + np.maximum(y - 0.5, 0) * x * (1 - x))  # noqa: E731
    curved = curved_cells(mapped(unit_box(2, 2), top, 3))
    assert curved.is_curved.sum() == 4
    for bounds in curved.determinant, curved.stretch:
        assert (bounds.lower[~curved.is_curved] == 1).all()
        assert (bounds.upper[~curved.is_curved] == 1).all()


def test_the_displacement_is_continuous_to_the_last_bit():
    mesh = sector(3, 4, variant="equispaced")
    nodes, values = fd.FunctionSpace(mesh, "CG", 4).cell_node_list, curved_cells(mesh).displacement
    nodal = np.zeros((nodes.max() + 1, 3))
    nodal[nodes] = values.swapaxes(1, 2)
    assert np.array_equal(nodal[nodes], values.swapaxes(1, 2))


def test_moving_an_inner_node_is_noticed():
    mesh = mapped(unit_box(2, 1), lambda *x: x, 2)
    assert curved_cells(mesh) is None
    nodes = mesh.coordinates.dat.data
    nodes[np.abs(nodes - [0.5, 1]).max(axis=1) < 1e-9] += [0, 0.3]
    assert curved_cells(mesh).measures.sum() == pytest.approx(1.2)


@pytest.mark.parametrize("dim", [2, 3])
def test_preimages(dim):
    mesh = sector(dim, 4)
    curved, rng = curved_cells(mesh), np.random.default_rng(1)
    for cell, values in enumerate(cell_values(mesh.coordinates)[:4]):
        point = rng.dirichlet([0.5] * (dim + 1))
        cells, found = curved.preimage(values @ curved.element.values(point))
        assert cells[0] == cell and np.abs(found[0] - point).max() < 1e-14
    # Between the inner circle and its chord, and just beyond the outer one.
    direction = np.array([np.cos(0.4), np.sin(0.4), 0.3][:dim])
    assert len(curved.preimage(0.96 * direction)[0]) == 0
    assert -2e-3 < curved.preimage(2.001 * direction)[1][0].min() < 0


def test_a_disc_from_netgen():
    occ = pytest.importorskip("netgen.occ")
    disc = occ.OCCGeometry(occ.Circle((0, 0), 1).Face(), dim=2).GenerateMesh(maxh=0.4)
    curved = curved_cells(fd.Mesh(disc, netgen_flags={"degree": 6}))
    assert curved.measures.sum() == pytest.approx(np.pi, rel=1e-8)
    assert 0 < curved.is_curved.sum() < len(curved.is_curved)


def triangle(mapping, order=2):
    return mapped(mesh_of([[0, 0], [1, 0], [0, 1]], [[0, 1, 2]]), mapping, order)


def two_parts(lift):
    points = [[0, 0], [1, 0], [0.5, -1], [-1, 0.1], [2, 0.1], [0.5, 1]]
    bend = lambda x, y: [x, y + (y < 0.05) * lift * (2 * x + y) * (2 - 2 * x + y)]  # noqa: E731
    return mapped(mesh_of(points, [[0, 1, 2], [3, 4, 5]]), bend, 2)


def hanging():
    points = [[0, 0], [1, 0], [1, 1], [0, 1], [0.5, 0.5]]
    mesh = mesh_of(points, [[0, 1, 2], [0, 4, 3], [4, 2, 3]])
    return mapped(mesh, lambda x, y: [x, y + 0.3 * x * (1 - x)], 2)


def torn():
    mesh = mapped(unit_box(2, 1), bulge, 3, family="DG", variant="equispaced")
    nodes = mesh.coordinates.dat.data
    nodes[
        np.flatnonzero(np.abs(nodes[:, 0] - 1 / 3) + np.abs(nodes[:, 1] - 22 / 27) < 1e-9)[0]
    ] += 1e-9
    return mesh


def with_nan():
    return triangle(lambda x, y: [x, np.where(x * y > 0.2, np.nan, y)])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: triangle(lambda x, y: [x - 1.2 * x * y, y - 1.2 * x * y]), "is folded.*near"),
        (lambda: triangle(lambda x, y: [x * (x + y), y * (x + y)]), r"nearly folded: at \("),
        # The Jacobian is positive at all nodes, and negative between two of them.
        (lambda: mapped(unit_box(1, 1), lambda x: [(x - 0.4) ** 3 - 0.01 * x], 3), "folded"),
        (lambda: two_parts(0.11), r"curved cells overlap at \(0.[3-6]"),
        (lambda: sector(2, 4, n=12, angle=2.01 * np.pi), "curved cells overlap"),
        (lambda: sector(3, 2, n=12, angle=2.01 * np.pi), "curved cells overlap"),
        (lambda: triangle(lambda s, t: polar(7.0)(3 * s, t), 10), "curved cells overlap"),
        (hanging, "non-conforming"),
        (torn, r"not continuous.*\(0.[27]"),
        (lambda: mapped(fd.PeriodicUnitIntervalMesh(4), lambda x: [x], 2, "DG"), "periodic"),
        (
            lambda: mapped(unit_box(2, 2), lambda x, y: [x, y / 50 + (x - y) ** 2], 2),
            "straight simplices",
        ),
        (with_nan, "not finite"),
        (lambda: mapped(unit_box(2, 1), bulge, 11), "degree 11.*at most 10"),
    ],
)
def test_faults(make, message):
    with pytest.raises(MeshError, match=message):
        curved_cells(make())


def test_near_misses_are_no_faults():
    assert curved_cells(two_parts(0.09)).is_curved.sum() == 1
    slit = curved_cells(sector(2, 8, n=12, angle=2 * np.pi))
    assert slit.measures.sum() == pytest.approx(3 * np.pi, rel=1e-11)


def test_only_who_asks_gets_a_curved_mesh():
    check_mesh(sector(2, 2), curved=True)
    with pytest.raises(MeshError, match="curved.*order=1"):
        check_mesh(sector(2, 2))
