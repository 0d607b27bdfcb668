"""A refined mesh is that of one rank, however it is shared out."""

from itertools import combinations

import firedrake as fd
import numpy as np
import pytest
from manufactured import halves
from plexes import assert_sound, cell_centres, centres, labels, scattered, with_own_labels
from samples import mesh_of, random_mesh, unit_box

from fd_qi.adaptivity.marking import bulk
from fd_qi.meshes.identity import fingerprint
from fd_qi.refinement.balance import MAX_IMBALANCE, even_ranks
from fd_qi.refinement.refine import Refinement, refine

WORLD, OVERLAP = fd.COMM_WORLD, fd.DistributedMeshOverlapType
pytestmark = pytest.mark.parallel(WORLD.size)


def assert_balanced(mesh):
    cells = WORLD.allgather(mesh.cell_set.size)
    assert max(cells) <= MAX_IMBALANCE * np.mean(cells) + 1


@pytest.mark.parametrize(
    "make",
    [
        lambda comm: unit_box(1, 1, comm),
        lambda comm: random_mesh(1, 0, count=9, comm=comm),
        lambda comm: mesh_of(np.eye(3, 2), [[0, 1, 2]], comm),
        lambda comm: halves(unit_box(2, 4, comm)),
        lambda comm: random_mesh(2, 1, "delaunay", comm=comm),
        lambda comm: mesh_of(np.eye(4, 3), [[0, 1, 2, 3]], comm),
        lambda comm: random_mesh(3, 2, comm=comm, count=1),
    ],
    ids=["interval", "line", "triangle", "ties", "delaunay", "tetrahedron", "cube"],
)
def test_cells_and_labels_are_those_of_one_rank(make):
    alone, together = (with_own_labels(make(comm)) for comm in (fd.COMM_SELF, WORLD))
    for step in range(2 if alone.topological_dimension == 3 else 3):
        share = 1 if alone.num_cells() == 1 else 0.2
        plans = [Refinement(m, scattered(cell_centres(m), share, step)) for m in (alone, together)]
        alone, together = plans[0].build(), assert_sound(plans[1])
        assert fingerprint(together) == fingerprint(alone)
        here = set(centres(together))
        assert labels(together) == {label for label in labels(alone) if label[-1] in here}
        assert_balanced(together)


def test_cuts_spread_from_rank_to_rank():
    def strip(comm):
        """The rungs grow, so each cut edge forces the next."""
        mesh = fd.RectangleMesh(30, 1, 1, 1, comm=comm)
        x = mesh.coordinates.dat.data
        x[:] = 1.02 ** (30 * x[:, :1] + (1 - x[:, 1:]) / 2) * np.column_stack(
            [x[:, 0] ** 0, x[:, 1] - 0.5]
        )
        return refine(mesh, cell_centres(mesh)[:, 0] < 1.02)

    alone, together = strip(fd.COMM_SELF), strip(WORLD)
    assert alone.num_cells() >= 120 and fingerprint(together) == fingerprint(alone)


@pytest.mark.parametrize(
    "dim, kind, layers, shared",
    [
        (2, "NONE", 0, 3),
        (2, "FACET", 2, 2),
        (2, "VERTEX", 2, 1),
        (3, "FACET", 1, 3),
        (3, "RIDGE", 1, 2),
    ],
)
def test_the_overlap_is_what_was_asked_for(dim, kind, layers, shared):
    def cells_of(mesh):
        x = mesh.coordinates.dat.data_ro_with_halos
        nodes = mesh.coordinates.function_space().cell_node_list
        return [tuple(sorted(map(tuple, cell))) for cell in x[nodes].tolist()]

    make, counts = {2: (fd.UnitSquareMesh, (4, 4)), 3: (fd.UnitCubeMesh, (2, 1, 1))}[dim]
    mesh = make(*counts, distribution_parameters={"overlap_type": (OVERLAP[kind], layers)})
    new = assert_sound(Refinement(mesh, cell_centres(mesh)[:, 0] < 0.4))
    local = cells_of(new)
    expected = set(local[: new.cell_set.size])
    everywhere = set().union(*WORLD.allgather(expected))
    for _ in range(layers):
        reached = {part for cell in expected for part in combinations(cell, shared)}
        expected = {cell for cell in everywhere if reached & {*combinations(cell, shared)}}
    assert sorted(local) == sorted(expected)


def test_a_loaded_mesh_that_needs_no_halo_has_successors_with_one(tmp_path):
    path = str(WORLD.bcast(tmp_path) / "mesh.h5")
    with fd.CheckpointFile(path, "w") as file:
        file.save_mesh(mesh_of(np.eye(3, 2), [[0, 1, 2]], WORLD))
    with fd.CheckpointFile(path, "r") as file:
        mesh = refine(refine(file.load_mesh()))
    facets = mesh.interior_facets
    assert WORLD.allreduce((facets.facet_cell[: facets.set.size] >= 0).all(axis=1).sum()) == 18


def test_a_label_that_one_rank_has():
    mesh = unit_box(2, 3)
    if WORLD.rank == 1:
        mesh.topology_dm.setLabelValue("mine", mesh.cell_closure[0, -1], 5)
    new = refine(mesh)
    cells = new.cell_closure[: new.cell_set.size, -1]
    assert WORLD.allreduce(sum(new.topology_dm.getLabelValue("mine", c) == 5 for c in cells)) == 4


def test_a_point_of_refinement_stays_balanced():
    mesh = unit_box(2, 2)
    for step in range(45):
        mesh = refine(mesh, np.hypot(*cell_centres(mesh).T) < 0.5 ** (step + 1))
        assert_balanced(mesh)
    assert WORLD.allreduce(mesh.cell_set.size) > 200


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_cells_that_start_on_one_rank_are_shared_out_in_slabs(dim):
    points = np.random.default_rng(dim).random((600, dim)) * [9, 1, 1][:dim]
    points = points[: 600 * (WORLD.rank == 1)]
    ranks = even_ranks(WORLD, points)
    if WORLD.rank == 1:
        assert np.bincount(ranks).tolist() == [600 // WORLD.size] * WORLD.size
        assert max(np.ptp(points[ranks == r, 0]) for r in range(WORLD.size)) < 11 / WORLD.size


@pytest.mark.parametrize("fraction", [1e-9, 0.5, 0.97])
def test_bulk_marking_with_an_empty_rank(fraction):
    eta = np.random.default_rng(0).lognormal(0, 2, 500)
    ordered = np.sort(eta)[::-1]
    least = ordered[np.searchsorted(np.cumsum(ordered**2), fraction * (eta**2).sum())]
    mine = eta[WORLD.rank - 1 :: WORLD.size - 1] if WORLD.rank else eta[:0]
    assert np.array_equal(bulk(mine, fraction, WORLD), mine >= least)
