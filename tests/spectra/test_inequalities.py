"""The Poincaré and trace constants, and the κ on which all lower bounds rest."""

import firedrake as fd
import numpy as np
import pytest
from exact_spectra import steklov_square
from netgen.occ import OCCGeometry, WorkPlane
from samples import CG, HEXAGON, coordinates, mesh_of, unit_box

import fd_qi
from fd_qi.diffusion.forms.cell_constants import KAPPA
from fd_qi.meshes.arrays import MeshArrays, build_mesh

QUICK = {"tolerance": 1e-4, "degree": 3}


def assert_is(constant, exact):
    assert constant.converged and exact in constant and constant.relative_width <= 1e-4


@pytest.mark.parametrize(
    "dirichlet, exact", [("on_boundary", 0.5**0.5 / np.pi), (1, 2 / np.pi), (None, 1 / np.pi)]
)
def test_poincare_constant_of_the_square(dirichlet, exact):
    assert_is(fd_qi.poincare_constant(unit_box(2, 2), dirichlet, **QUICK), exact)


@pytest.mark.parametrize(
    "facets, dirichlet, eigenvalue",
    [
        ("on_boundary", None, steklov_square()[1]),
        (2, 1, 1),
        (4, None, np.pi * np.tanh(np.pi)),
        ("on_boundary", [1, 2, 3], np.pi / np.tanh(np.pi)),
    ],
)
def test_trace_constant_of_the_square(facets, dirichlet, eigenvalue):
    assert_is(fd_qi.trace_constant(unit_box(2, 2), facets, dirichlet, **QUICK), eigenvalue**-0.5)


def test_trace_constant_inside_the_domain():
    points, cells = np.array([[0.0], [1], [4]]), np.array([[0, 1], [1, 2]])
    mesh = build_mesh(MeshArrays(points, cells, {7: np.array([[1]])}), fd.COMM_WORLD)
    assert_is(fd_qi.trace_constant(mesh, 7, "on_boundary", **QUICK), (1 + 1 / 3) ** -0.5)


def test_on_a_patch():
    patch = fd_qi.Patch(CG(mesh_of(*HEXAGON), 1), (0, 0), dirichlet=None)
    constant = fd_qi.poincare_constant(patch.mesh, 1, **QUICK)
    assert_is(constant, 7.155339133926**-0.5)  # the regular hexagon's least eigenvalue
    assert fd_qi.trace_constant(patch.mesh, 1, **QUICK).converged


@pytest.mark.filterwarnings("ignore::fd_qi.PolygonWarning")
def test_the_domain_stays_that_of_the_mesh():
    disc = fd.Mesh(OCCGeometry(WorkPlane().Circle(1).Face(), dim=2).GenerateMesh(maxh=0.8))
    polygon = mesh_of(coordinates(disc), disc.coordinates.function_space().cell_node_list)
    first, second = (fd_qi.poincare_constant(mesh, **QUICK) for mesh in (disc, polygon))
    assert len(first.run.steps) > 1 and max(first.lower, second.lower) <= min(
        first.upper, second.upper
    )


@pytest.mark.parametrize(
    "corners",
    [
        [[0], [1]],
        [[0, 0], [1, 0], [0.5, 0.75**0.5]],
        np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]) / 8**0.5,
    ],
    ids=["interval", "triangle", "tetrahedron"],
)
def test_kappa_follows_from_that_of_convex_domains(corners, monkeypatch):
    dim = len(corners) - 1
    kappa = KAPPA[dim]
    monkeypatch.setitem(KAPPA, dim, 1 / np.pi)
    found = fd_qi.poincare_constant(mesh_of(corners, [range(dim + 1)]), None, **QUICK)
    assert found.converged
    assert kappa in found if dim < 3 else found.upper <= kappa < 1.001 * found.lower


@pytest.mark.parametrize("apex", [(0, 1), (0.5, 0.1), (0.1, 5), (3, 0.5)])
def test_kappa_bounds_the_constant_of_other_cells(apex):
    corners = np.array([(0, 0), (1, 0), apex], float)
    found = fd_qi.poincare_constant(mesh_of(corners, [[0, 1, 2]]), None, 1e-2, degree=2)
    bound = KAPPA[2] * 2**0.5 * np.linalg.norm(corners - corners.mean(axis=0), 2)
    assert found.upper <= bound < 1.3 * found.lower


def test_constants_that_are_infinite_or_zero():
    apart = mesh_of([[0], [1], [2], [3]], [[0, 1], [2, 3]])
    for dirichlet, cause in (
        (None, "is apart from the rest"),
        (1, r"\(2.5\) has no Dirichlet facet"),
    ):
        with pytest.raises(fd_qi.BoundaryError, match=f"infinite.*{cause}"):
            fd_qi.poincare_constant(apart, dirichlet)
        with pytest.raises(fd_qi.BoundaryError, match=f"infinite.*{cause}"):
            fd_qi.trace_constant(apart, "on_boundary", dirichlet)
    for dirichlet in 1, None:
        with pytest.raises(fd_qi.BoundaryError, match="constant is zero"):
            fd_qi.trace_constant(unit_box(1, 2), 1, dirichlet)


def test_parts_that_touch_in_a_point():
    bow_tie = mesh_of([[0, 0], [1, 1], [1, -1], [-1, 1], [-1, -1]], [[0, 1, 2], [0, 3, 4]])
    with pytest.raises(fd_qi.MeshError, match="touch only at a point"):
        fd_qi.poincare_constant(bow_tie, None, max_steps=2, **QUICK)
