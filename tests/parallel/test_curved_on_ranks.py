"""Curved meshes give the same on any number of ranks, also if one owns nothing."""

import firedrake as fd
import numpy as np
import pytest
from curved_meshes import node_positions, sector
from drawn import pixels
from one_rank import alone_and_together

import fd_qi
from fd_qi.elements.curved import curved_cells
from fd_qi.elements.lagrange import polynomials
from fd_qi.elements.spaces import from_cell_values
from fd_qi.meshes.stars import forget, stars_of
from fd_qi.refinement.refine import refine
from fd_qi.reporting.fields import Field
from fd_qi.targets.functions import as_piecewise

pytestmark = pytest.mark.parallel(3)


def graded(first):
    mesh = first
    for _ in range(3):
        mesh = refine(mesh, curved_cells(mesh).corners[:, :, 1].min(axis=1) < 1e-9)
    return mesh


def summary(mesh):
    curved = curved_cells(mesh)
    parts = curved.measures, curved.determinant.lower, np.sin(9 * curved.corners.mean(axis=1))
    return [mesh.comm.allreduce(part.sum()) for part in parts]


@pytest.mark.parametrize("dim", [2, 3])
def test_refinement_and_functions_of_the_first_mesh(dim):
    first = sector(dim, 3, n=1, angle=0.8)
    mesh, alone = graded(first), graded(sector(dim, 3, n=1, angle=0.8, comm=fd.COMM_SELF))
    assert summary(mesh) == pytest.approx(summary(alone), rel=1e-9)
    x = from_cell_values(fd.VectorFunctionSpace(first, "CG", 3), node_positions(first, 3), "x")
    gaps = as_piecewise(x, first, stars_of(mesh)).values - node_positions(mesh, 3)
    assert np.abs(gaps).max(initial=0) < 1e-13
    forget(mesh)
    assert summary(mesh) == pytest.approx(summary(alone), rel=1e-9)


def test_an_overlap_is_refused_on_all_ranks():
    with pytest.raises(fd_qi.MeshError, match="curved cells overlap"):
        curved_cells(sector(2, 3, n=12, angle=2.01 * np.pi))


def test_discontinuous_storage():
    mesh, alone = (
        sector(2, 3, family="DG", variant="equispaced"),
        sector(2, 3, comm=fd.COMM_SELF, variant="equispaced"),
    )
    assert summary(mesh) == pytest.approx(summary(alone), rel=1e-9)


def test_a_field_looks_the_same():
    def draw(comm):
        mesh = sector(2, 3, n=1, angle=0.8, comm=comm)
        field = Field(mesh, polynomials(2, 3), node_positions(mesh, 3)[:, 0])
        return pixels(field.figure("u").axes[0])[2].filled(np.nan)

    np.testing.assert_allclose(*alone_and_together(draw), atol=0.01)
