"""J as a matrix between meshes whose partitions have nothing to do with each other."""

import firedrake as fd
import firedrake.adjoint as adjoint
import numpy as np
import pytest
from samples import CG, unit_box, values

import fd_qi

WORLD = fd.COMM_WORLD
pytestmark = pytest.mark.parallel(WORLD.size)


def scattered(count):
    """Return a mesh whose cells are dealt out to the ranks at random."""
    cells = np.random.default_rng(0).permutation(2 * count**2).astype(np.int32)
    sizes = [len(part) for part in np.array_split(cells, WORLD.size)]
    partition = (sizes, cells) if WORLD.rank == 0 else (None, None)
    return fd.UnitSquareMesh(count, count, distribution_parameters={"partition": partition})


@pytest.mark.parametrize("count", [1, 3])  # two cells leave one of three ranks with none
def test_the_matrix_acts_as_the_operator(count):
    mesh, source = unit_box(2, count), scattered(4)
    J = fd_qi.QuasiInterpolator(CG(mesh, 2), dirichlet=1)
    parts = [fd.FunctionSpace(source, *element) for element in (("RT", 1), ("DG", 0), ("R", 0))]
    for W in (
        CG(mesh, 1),
        fd.VectorFunctionSpace(source, "CG", 2),
        fd.RestrictedFunctionSpace(CG(source, 2), [1]),
        fd.MixedFunctionSpace(parts),
    ):
        w = fd.Function(W)
        with w.dat.vec_wo as vector:
            vector.array[:] = np.sin(np.arange(*vector.owner_range))
        with w.dat.vec_ro as vector, J(w).dat.vec_ro as expected:
            assert (J.matrix_from(W) * vector - expected).norm() < 1e-12 * expected.norm()


def test_the_derivative_is_that_of_one_rank():
    slopes = []
    for source in unit_box(2, 4, fd.COMM_SELF), scattered(4):
        V, w = CG(unit_box(2, 3, source.comm), 2), fd.Function(CG(source, 1))
        x, y = source.coordinates.dat.data_ro.T
        w.dat.data[:] = np.sin(9 * x * y)
        with adjoint.set_working_tape():
            adjoint.continue_annotation()
            functional = fd.assemble(fd_qi.quasi_interpolate(w * w, V) ** 2 * fd.dx)
            adjoint.pause_annotation()
            gradient = adjoint.ReducedFunctional(functional, adjoint.Control(w)).derivative()
        slopes.append(source.comm.allreduce(values(gradient) @ np.cos(5 * x + y)))
    assert slopes[1] == pytest.approx(slopes[0], rel=1e-11)


def test_all_ranks_refuse_a_mesh_that_falls_short():
    J = fd_qi.QuasiInterpolator(CG(unit_box(2, 4), 1))
    with pytest.raises(fd_qi.TargetError, match=r"does not cover the point \(0\.9"):
        J.matrix_from(CG(fd.RectangleMesh(3, 3, 0.9, 1), 1))
