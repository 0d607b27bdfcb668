"""Eigenvalues where rounding matters: nearly singular forms, inexact data, and distorted cells."""

import firedrake as fd
import numpy as np
import pytest
from curved_meshes import mapped
from exact_spectra import assert_encloses, sines, sums
from samples import mesh_of, unit_box
from scipy.optimize import brentq

import fd_qi
from fd_qi import Diffusion
from fd_qi.elements.lagrange import polynomials
from fd_qi.meshes.arrays import MeshArrays, build_mesh
from fd_qi.spectra.counting import Counter
from fd_qi.spectra.enclosure import enclosure_of
from fd_qi.spectra.modes import Modes
from fd_qi.spectra.pencil import Eigenproblem, Pencil


def cooled_rod(biot, count=4):
    """Return the spectrum of the unit interval with u′n = −biot u at both ends.

    Its wave numbers solve k = nπ + 2 arctan(biot / k).
    """

    def wave_number(n):
        def defect(k):
            return k - n * np.pi - 2 * np.arctan2(biot, k)

        return brentq(defect, n * np.pi - 1e-9 * n, (n + 1) * np.pi, xtol=1e-300, maxiter=500)

    return np.array([*map(wave_number, range(count))]) ** 2


def check(problem, mesh, exact, count, degree=4, tolerance=1e-8, **options):
    run = fd_qi.eigenvalues(problem, mesh, count, degree, tolerance, max_dofs=3000, **options)
    assert_encloses(run, exact, known_to=1e-14)
    assert run.converged, run
    return run


@pytest.mark.parametrize("biot, count", [(1e-5, 2), (1e-8, 1), (1e-12, 1), (1e-12, 6)])
def test_a_weak_robin_coefficient(biot, count):
    check(Diffusion(dirichlet=None, robin=biot), unit_box(1, 4), cooled_rod(biot, count), count)


def test_an_eigenvalue_that_is_lost_in_rounding_ends_the_run():
    run = fd_qi.eigenvalues(Diffusion(dirichlet=None, robin=1e-40), unit_box(1, 4), max_steps=4)
    assert run.reason == "rounding" and 2e-40 in run.intervals[0]


def test_a_weakly_held_square():
    neumann, rod = sums(sines(first=0), sines(first=0)), cooled_rod(1e-12)
    check(Diffusion(dirichlet=None, robin=1e-12), unit_box(2, 4), sums(rod, rod), 3, 4, 1e-7)
    check(Diffusion(dirichlet=None, reaction=1e-12), unit_box(2, 4), neumann + 1e-12, 3, 4, 1e-7)


def test_a_weak_reaction_with_varying_data():
    # With s = log(1 + x), this is −u″ + 1e-10 u = λu on (0, log 2).
    problem = Diffusion(coefficient="1+x", reaction="1e-10/(1+x)", dirichlet=None)
    check(problem, unit_box(1, 3), sines(np.log(2), first=0) + 1e-10, 3, weight="1/(1+x)")


def test_a_weak_reaction_on_curved_cells():
    mesh = mapped(unit_box(1, 3), lambda x: [x + x * (1 - x) / 2], 2)
    check(Diffusion(dirichlet=None, reaction=1e-12), mesh, sines(first=0) + 1e-12, 2, 4, 1e-6)


def test_weak_parts_beside_one_that_floats():
    ends = np.array([[0.0], [1], [2], [3], [4], [5]])
    markers = {1: np.array([[0], [1]]), 2: np.array([[2], [3]])}
    mesh = build_mesh(MeshArrays(ends, np.arange(6).reshape(3, 2), markers), fd.COMM_WORLD)
    exact = np.sort([*cooled_rod(1e-12), *cooled_rod(3e-12), *sines(first=0)])
    for count in 2, 4:
        check(Diffusion(dirichlet=None, robin={1: 1e-12, 2: 3e-12}), mesh, exact, count)


def test_a_weak_steklov_problem():
    problem = Diffusion(dirichlet=None, robin=1e-12)
    check(problem, unit_box(1, 2), [1e-12, 2 + 1e-12], 2, weight=0, facet_weight=1)


def test_a_weakly_held_point_mass_inside():
    points, cells = np.array([[0.0], [1], [2]]), np.array([[0, 1], [1, 2]])
    mesh = build_mesh(MeshArrays(points, cells, {7: np.array([[1]])}), fd.COMM_WORLD)
    problem = Diffusion(dirichlet=None, robin=1e-12)
    check(problem, mesh, [2 / (1 + 1e12)], 1, weight=0, facet_weight={7: 1})


def test_a_conductor_that_is_held_through_an_insulator():
    def halves(left, right):
        return lambda mesh: fd.conditional(fd.SpatialCoordinate(mesh)[0] < 1, left, right)

    # The insulator has no weight, so it is a Robin coefficient at one end: half of a cooled rod.
    problem, exact = Diffusion(coefficient=halves(1e-9, 1), dirichlet=1), cooled_rod(2e-9, 6)[::2]
    check(problem, fd.IntervalMesh(4, 2), exact / 4, 3, weight=halves(0, 1))


def inexact_tenth(offset):
    """Return 0.1, as a sum that rounds it up or down by more than 1e-11 of itself."""
    return (fd.Constant(offset) + 0.1) - fd.Constant(offset)


@pytest.mark.parametrize("offset", [1e5, 4e4])
@pytest.mark.parametrize("datum", ["coefficient", "reaction", "weight"])
def test_the_count_allows_for_the_rounding_of_the_data(datum, offset):
    tenth, mesh = inexact_tenth(offset), unit_box(1, 1)
    # On one cell the count is sharp for the constant and for a linear Steklov mode.
    problem, weights, exact = {
        "coefficient": (Diffusion(coefficient=tenth, dirichlet=1), (0, {2: 1}), 0.1),
        "reaction": (Diffusion(reaction=tenth, dirichlet=None), (1, 0), 0.1),
        "weight": (Diffusion(reaction=0.1, dirichlet=None), (tenth, 0), 1.0),
    }[datum]
    pencil = Pencil(Eigenproblem(problem, *weights), mesh)
    counter = Counter(pencil)
    assert (counter.at_most(exact * (1 + 1e-14)), counter.at_most(exact * (1 - 1e-8))) == (1, 0)
    assert pencil.reaction_bound <= exact


def turned_strip(thickness, origin):
    """Return a strip of length 5 along (3, 4), whose corners are exact."""
    along, across = np.array([3.0, 4]), thickness * np.array([-4.0, 3])
    corners = origin + np.array([0 * along, along, along + across, across])
    return mesh_of(corners, [[0, 1, 2], [0, 2, 3]])


def test_the_count_allows_for_vertices_that_refinement_has_rounded():
    data, mesh = (
        Eigenproblem(Diffusion(reaction=1, dirichlet=None), 1, 0),
        turned_strip(2**-8, 2**23),
    )
    given, refined = Pencil(data, mesh), Pencil(data, mesh, refined=True)
    distortion = refined.form.energy.distortion.max()
    assert distortion > 1e-7 and refined.reaction_bound < 1 - distortion < given.reaction_bound
    assert Counter(refined).at_most(1 - distortion) > Counter(given).at_most(1 - distortion) == 0


def test_the_diffusion_in_the_count_loses_what_the_cells_may_be_wrong_by():
    none = Modes(polynomials(2, 1), np.empty(0), np.empty((0, 2, 3)))
    data = Eigenproblem(Diffusion(dirichlet=None), 1, 0)
    moved = Counter(Pencil(data, turned_strip(2**-4, 2**23), refined=True))
    assert moved.rounding(none) > 2**-53 * 2**23 / 2**-4  # a midpoint's error over the height
    assert Counter(Pencil(data, turned_strip(2**-16, 0))).rounding(none) > 2**-53 * 2**32


@pytest.mark.parametrize("thickness, origin", [(2**-4, 2**23), (2**-10, 2**23), (2**-22, 0)])
def test_stretched_and_turned_cells(thickness, origin):
    mesh = turned_strip(thickness, origin)
    run = fd_qi.eigenvalues(Diffusion(dirichlet=None), mesh, 3, 4, 1e-12, max_dofs=5000)
    assert_encloses(run, sines(5, first=0))
    assert run.reason == "rounding"


def test_the_part_of_the_width_that_is_rounding():
    def bounds(cells):
        pencil = Pencil(Eigenproblem(Diffusion(), 1, 0), unit_box(1, cells))
        return enclosure_of(pencil, polynomials(1, 4), 2)

    coarse, fine = bounds(4), bounds(200)
    assert 0 < coarse.rounding < 1e-4 * coarse.width
    assert 0.9 * fine.width < fine.rounding <= fine.width
