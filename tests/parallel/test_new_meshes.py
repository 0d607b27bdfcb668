"""What adaptive runs keep under MPI."""

import firedrake as fd
import numpy as np
import pytest
from manufactured import halves
from netgen.geom2d import SplineGeometry
from netgen.meshing import Mesh as NetgenMesh
from samples import random_mesh, unit_box

import fd_qi
from fd_qi.cli import main
from fd_qi.meshes.identity import fingerprint
from fd_qi.meshes.markers import group_names

WORLD = fd.COMM_WORLD
pytestmark = pytest.mark.parallel(WORLD.size)


def test_solve_agrees_with_one_rank():
    case = fd_qi.case("nist-slit")
    alone, together = (
        fd_qi.solve(case.problem, case.mesh(comm=comm), 2, 0.05) for comm in (fd.COMM_SELF, WORLD)
    )
    assert [s.upper for s in together.steps] == pytest.approx([s.upper for s in alone.steps])
    assert fingerprint(together.mesh) == fingerprint(alone.mesh)


@pytest.mark.parametrize(
    "run",
    [
        lambda mesh: fd_qi.adapt("exp(-9*r^2)", mesh, 1, 0, 300, dirichlet=None),
        lambda mesh: fd_qi.solve(fd_qi.Diffusion(1, dirichlet=1), mesh, 1, 0, 300),
    ],
    ids=["adapt", "solve"],
)
def test_runs_in_3d_agree_with_one_rank(run):
    alone, together = (run(random_mesh(3, 0, count=1, comm=c)) for c in (fd.COMM_SELF, WORLD))
    assert [s.dofs for s in together.steps] == [s.dofs for s in alone.steps]
    assert len(together.steps) >= 3 and together.reason == "max_dofs"
    assert fingerprint(together.mesh) == fingerprint(alone.mesh)


def test_the_overlap_is_kept(tmp_path):
    overlap = fd.DistributedMeshOverlapType.VERTEX, 2
    mesh = fd.UnitSquareMesh(4, 4, distribution_parameters={"overlap_type": overlap})
    options = {"dirichlet": None, "checkpoint": WORLD.bcast(tmp_path)}
    for more in (
        {"max_steps": 3},
        {"max_steps": 3, "resume": True},
        {"max_steps": 5, "resume": True},
    ):
        new = fd_qi.adapt("exp(-8*r^2)", mesh, **options, **more).mesh
        assert new._distribution_parameters["overlap_type"] == overlap
        V = fd.FunctionSpace(new, "CG", 1)
        cells = np.bincount(V.cell_node_list.ravel())[: V.node_set.size]
        valence = fd.assemble(3 * fd.TestFunction(V) / fd.CellVolume(new) * fd.dx).dat.data_ro
        assert cells == pytest.approx(valence)


@pytest.mark.parametrize("marker", [21, 22])
def test_a_rank_with_halo_cells_alone(marker):
    part = fd.Submesh(halves(unit_box(2, 4)), 2, marker)
    for run in (
        fd_qi.adapt("exp(-8*r^2)", part, dirichlet=None, max_steps=3, tolerance=0),
        fd_qi.solve(fd_qi.Diffusion(1), part, max_steps=3, tolerance=0),
    ):
        assert len(run.steps) == 3 and fd.assemble(1 * fd.dx(run.mesh)) == pytest.approx(0.5)
        assert fd.assemble(1 * fd.ds(run.mesh)) == pytest.approx(3)


@pytest.mark.parametrize("builders", [1, WORLD.size])
def test_a_netgen_mesh_follows_its_geometry_on_any_ranks(builders):
    def area(comm):
        geometry = SplineGeometry()
        geometry.AddCircle((0, 0), 1, bc="rim")
        built = geometry.GenerateMesh(maxh=0.4) if comm.rank < builders else NetgenMesh(2)
        mesh = fd.Mesh(built, comm=comm)
        assert group_names(mesh) == {"rim": (1, 2, 3, 4)}
        new = fd_qi.adapt("exp(-2*((x-0.6)^2 + (y-0.3)^2))", mesh, dirichlet=None, max_steps=5).mesh
        return [fd.assemble(1 * fd.dx(m)) for m in (mesh, new)]

    before, after = area(WORLD)
    assert after == pytest.approx(area(fd.COMM_SELF)[1]) and before + 0.01 < after < np.pi


def test_firedrakes_parallel_output_reads_back(tmp_path):
    mesh, path = unit_box(2, 4), WORLD.bcast(tmp_path) / "out.pvd"
    fd.VTKFile(str(path)).write(fd.Function(fd.FunctionSpace(mesh, "CG", 2), name="u"))
    WORLD.barrier()
    with pytest.raises(fd_qi.MeshError, match="merge=True"):
        fd_qi.read_mesh(path)
    read = fd_qi.read_mesh(path, merge=True)
    assert [fd.assemble(1 * m(read)) for m in (fd.dx, fd.ds)] == pytest.approx([1, 4])


def test_commands(tmp_path):
    folder = WORLD.bcast(tmp_path) / "${HOME}"
    assert main(["solve", "poisson-lshape", "--max-steps", "2", "--output", str(folder)]) == 0
    stored = str(folder / "checkpoint.h5")
    assert main(["estimate", stored, "--case", "poisson-lshape", "--output", str(folder)]) == 0
