"""Refinement leaves a curved domain, and the Functions on it, where they are."""

import firedrake as fd
import numpy as np
import pytest
from curved_meshes import bulge, mapped, node_positions, polar, sector
from samples import unit_box

import fd_qi
from fd_qi.elements.curved import curved_cells
from fd_qi.elements.lagrange import polynomials
from fd_qi.elements.spaces import cell_function, cell_values, from_cell_values
from fd_qi.mesh_files.formats.checkpoint import load_mesh, opened, save_mesh
from fd_qi.meshes.markers import marked_facets
from fd_qi.meshes.stars import forget, stars_of
from fd_qi.refinement.refine import Refinement, refine
from fd_qi.refinement.snapping import geometry_of
from fd_qi.targets.functions import as_piecewise


def refined_at_random(mesh, steps):
    rng = np.random.default_rng(0)
    for _ in range(steps):
        plan = Refinement(mesh, rng.random(mesh.cell_set.size) < 0.4)
        mesh = plan.build()
        assert fd.FunctionSpace(mesh, "CG", 2).dim() == plan.dofs(2)
    return mesh


def gap_at_top(mesh):
    """Return how far the nodes of the top of a ``bulge`` are from it."""
    x, dim = cell_values(mesh.coordinates), mesh.geometric_dimension
    cell, facet = np.nonzero(marked_facets(mesh, (2 * dim,)))
    nodes = polynomials(dim, stars_of(mesh).order).facet_nodes[facet]
    x = x[cell[:, None], :, nodes].T
    return np.abs(x[-1] - bulge(*x[:-1], 1)[-1]).max()


@pytest.mark.parametrize(
    ("dim", "order", "variant"), [(2, 3, "equispaced"), (2, 8, None), (3, 4, None)]
)
def test_the_domain_stays(dim, order, variant):
    mesh = refined_at_random(mapped(unit_box(dim, 1), bulge, order, variant=variant), 9 - 2 * dim)
    kept = curved_cells(mesh)
    assert mesh.name == "bent" and gap_at_top(mesh) < 2e-15
    assert kept.measures.sum() == pytest.approx(1 + 1 / 6 / 2 ** (dim - 2), rel=1e-14)
    assert not kept.displacement[:, :-1].any()
    forget(mesh)
    assert np.abs(curved_cells(mesh).displacement - kept.displacement).max() < 4e-15


def test_an_interval():
    mesh = refine(refine(mapped(unit_box(1, 1), lambda x: [x + x**2], 2)))
    assert np.sort(stars_of(mesh).points[:, 0]) == pytest.approx([0, 5 / 16, 3 / 4, 21 / 16, 2])
    assert np.abs(curved_cells(mesh).displacement).max(axis=(1, 2)) == pytest.approx([1 / 64] * 4)


def test_rounding_does_not_grow_with_the_generations():
    mesh = mapped(unit_box(2, 1), bulge, 10)
    for _ in range(30):
        mesh = refine(mesh, np.isin(np.arange(mesh.cell_set.size), nearest(mesh, 0.3)))
    stars, curved = stars_of(mesh), curved_cells(mesh)
    assert stars.diameter.min() < 1e-8 and gap_at_top(mesh) < 3e-15
    assert (curved.stretch.width < 50 * stars.diameter).all()


def nearest(mesh, x):
    return curved_cells(mesh).preimage(bulge(x, 1.0))[0][:1]


def test_thin_cells_are_bisected_until_their_straight_simplices_are_sound():
    def wave(s, t):
        return [t, s / 100 + 0.03 * (5 + s) * t * (1 - t) * (1 - 2 * t)]

    plan = Refinement(mapped(fd.UnitSquareMesh(1, 2), wave, 4), np.arange(4) == 0)
    mesh = plan.build()
    assert plan.dofs(1) < fd.FunctionSpace(mesh, "CG", 1).dim() < 2 * plan.dofs(1)
    assert curved_cells(mesh).measures.sum() == pytest.approx(0.01, rel=1e-13)


def test_a_film_finds_its_ancestors():
    first = mapped(fd.UnitSquareMesh(2, 6), lambda s, t: polar(1.5)(s / 1e4, t), 6)
    mesh = refine(refine(first))
    x = as_piecewise(position_function(first, 6), first, stars_of(mesh))
    assert np.abs(x.values - node_positions(mesh, 6)).max() < 1e-11


def test_a_curved_mesh_does_not_follow_its_netgen_geometry():
    occ = pytest.importorskip("netgen.occ")
    disc = occ.OCCGeometry(occ.Circle((0, 0), 1).Face(), dim=2).GenerateMesh(maxh=0.6)
    mesh = fd.Mesh(disc, netgen_flags={"degree": 2})
    assert geometry_of(mesh) is None
    assert curved_cells(refine(mesh)).measures.sum() == pytest.approx(
        curved_cells(mesh).measures.sum(), 1e-14
    )


def test_a_straight_mesh_keeps_its_name():
    mesh = refine(fd.UnitSquareMesh(1, 1, name="plate"))
    assert (mesh.name, mesh.topology.name) == ("plate", "plate_topology")


def position_function(mesh, degree):
    V = fd.VectorFunctionSpace(mesh, "CG", degree)
    return from_cell_values(V, node_positions(mesh, degree), "x")


@pytest.mark.parametrize("dim", [2, 3])
def test_functions_of_the_first_mesh_are_exact_on_a_stored_refinement(dim, tmp_path):
    first = sector(dim, 3)
    with opened(tmp_path / "m.h5", "w", first.comm) as file:
        save_mesh(file, refined_at_random(first, 2))
    mesh = refine(load_mesh(tmp_path / "m.h5", "bent", first.comm))
    x = as_piecewise(position_function(first, 4), first, stars_of(mesh))
    assert x.continuous and np.abs(x.values - node_positions(mesh, 4)).max() < 1e-13
    numbers = cell_function(first, np.arange(first.cell_set.size), "numbers")
    hosts = as_piecewise(numbers, first, stars_of(mesh)).values.ravel().astype(int)
    volumes = np.bincount(hosts, curved_cells(mesh).measures)
    assert volumes == pytest.approx(curved_cells(first).measures, 1e-13)


def test_an_element_that_maps_by_composition():
    mesh = sector(2, 2)
    u = fd.Function(fd.FunctionSpace(mesh, "Bernstein", 2)).assign(3)
    assert as_piecewise(u, mesh, stars_of(refined := refine(mesh))).values == pytest.approx(3)
    assert refined.cell_set.size == 16


@pytest.mark.parametrize(
    "make",
    [
        lambda mesh: fd.Function(fd.FunctionSpace(mesh, "RT", 1)),
        lambda mesh: fd.Function(fd.FunctionSpace(mesh, "Hermite", 3)),
        lambda mesh: fd.Function(fd.FunctionSpace(mesh, "CG", 1, variant="alfeld")),
        fd.CellVolume,
    ],
)
def test_what_is_no_polynomial_on_a_curved_cell(make):
    mesh = sector(2, 2)
    with pytest.raises(fd_qi.TargetError, match="curved.*order=1"):
        as_piecewise(make(mesh), mesh, stars_of(mesh))


def test_functions_of_unrelated_meshes():
    first, straight = sector(2, 3), sector(2, 1)
    pairs = (first, straight), (straight, first), (sector(2, 4), first), (refine(first), first)
    for source, mesh in pairs:
        with pytest.raises(fd_qi.TargetError, match=r"another mesh.*cell at \(.*order=1"):
            as_piecewise(fd.Function(fd.FunctionSpace(source, "DG", 0)), source, stars_of(mesh))
