"""Each constant of docs/extremes.md, against Green's functions that are known in closed form."""

from dataclasses import replace

import numpy as np
import pytest
from manufactured import jittered
from mpi4py import MPI
from sampling import corners_of
from scipy.optimize import brentq

import fd_qi
from fd_qi.diffusion.forms.bilinear import BilinearForm
from fd_qi.diffusion.maximum.green import (
    GreenBounds,
    green_bounds,
    isoperimetric_constants,
    on_cells,
)
from fd_qi.diffusion.maximum.levels import against_gradient


def lattice(count=150):
    """Return the barycentric centres of count² equal parts of a triangle."""
    i, j = np.mgrid[:count, :count].reshape(2, -1)
    up, down = (np.column_stack([i, j])[i + j < count - k] + (1 + k) / 3 for k in (0, 1))
    points = np.vstack([up, down]) / count
    return np.column_stack([1 - points.sum(axis=1), points])


def area_of(corners):
    return abs(np.linalg.det(corners[1:] - corners[0])) / 2


def wedge(angle):
    """Return a triangle with its least ``angle`` at the origin, and two sides of length 1."""
    return np.array([[0, 0], [1, 0], [np.cos(angle), np.sin(angle)]])


@pytest.mark.parametrize("seed", range(6))
def test_no_arc_cuts_a_triangle_more_cheaply(seed):
    rng = np.random.default_rng(seed)
    corners = rng.standard_normal((3, 2)) * [1, 0.5**seed]
    (gamma,), x, area = (
        isoperimetric_constants(corners[None]),
        lattice() @ corners,
        area_of(corners),
    )
    turn = np.linspace(0, 2 * np.pi, 100_000, endpoint=False)
    circle, ratios = np.column_stack([np.cos(turn), np.sin(turn)]), []
    to_weights = np.linalg.inv(np.column_stack([corners, np.ones(3)]))
    for centre in *corners, *rng.standard_normal((8, 2)):
        share = rng.uniform(0.1, 0.5)
        radius = np.quantile(np.linalg.norm(x - centre, axis=1), share)
        inside = ((centre + radius * circle) @ to_weights[:2] + to_weights[2] >= 0).all(axis=1)
        ratios.append(2 * np.pi * radius * inside.mean() / np.sqrt(share * area))
    assert min(ratios) == pytest.approx(gamma, rel=0.02)


@pytest.mark.parametrize("angle", [0.05, 0.5, np.pi / 3])
def test_a_pole_at_the_sharpest_corner_falls_off_at_the_stated_rate(angle):
    """In an insulated wedge, Γ = −log r / (a θ), up to a constant."""
    a, corners = 3.0, wedge(angle)
    bounds, area = on_cells(corners[None], np.array([a]), np.ones(1)), area_of(corners)
    radii = np.linalg.norm(lattice(400) @ corners, axis=1)
    green = -np.log(radii) / (a * angle)
    for rise in 1, 3:
        share = (green > np.median(green) + rise / bounds.rate).mean()
        assert share == pytest.approx(np.exp(-rise) / 2, rel=0.02)
    assert np.maximum(green - np.median(green), 0).mean() == pytest.approx(bounds.excess, rel=0.01)

    # The Sobolev constant is attained by a step, here at a radius that cuts off 1%.
    step = radii < (radius := np.quantile(radii, 0.01))
    assert step.std() * np.sqrt(area) == pytest.approx(
        bounds.sobolev * np.sqrt(a) * angle * radius, rel=0.02
    )
    along = -np.log((np.arange(10**5) + 0.5) / 10**5) / (a * angle)
    assert bounds.on_facets / 3 < np.sqrt(((along - green.mean()) ** 2).mean()) < bounds.on_facets


def green_of_square(x, pole):
    """Γ for A = 1, with u = 0 at x = 0 and x = 1, and the other sides insulated."""
    total = 0
    for image in np.add.outer([pole[1], -pole[1]], 2 * np.arange(-3, 4)).flat:
        far = np.cosh(np.pi * (x[..., 1] - image))
        near, mirrored = (far - np.cos(np.pi * (x[..., 0] + s * pole[0])) for s in (-1, 1))
        total = total + np.log(mirrored / near) / (4 * np.pi)
    return total


def test_the_levels_hold_for_any_pole_in_a_square():
    mesh, a = jittered(2, 2), 0.25
    bounds = green_bounds(BilinearForm(fd_qi.Diffusion(0, a, dirichlet=[1, 2]), mesh).energy)
    x = lattice(20) @ corners_of(mesh)
    poles = [(0.5, 0), (0.5, 0.5), *np.random.default_rng(0).random((6, 2))]
    medians = np.max([np.median(green_of_square(x, pole) / a, axis=1) for pole in poles], axis=0)
    assert (medians < bounds.level).all() and (medians > bounds.level / 100).all()


@pytest.mark.parametrize("angle", [0.1, 1.0])
def test_the_level_with_the_least_resistance(angle):
    """The wedge ends at r = ρ, where u = 0. A unit source on r < 1 has a flux in closed form."""
    corners, a = wedge(angle), 2.0
    radii = np.linalg.norm(lattice() @ corners, axis=1)
    for reach in 1, 10, 1e100:
        # On the triangle, the source's flux is x / (2 |K|). Then it crosses the thin segment
        # between the chord and the arc, which is left out here, to the bound's disadvantage.
        resistance = ((radii**2).mean() / (4 * area_of(corners)) + np.log(reach) / angle) / a
        (level,) = on_cells(corners[None], np.array([a]), np.sqrt([resistance])).level
        median = np.log(reach / np.median(radii)) / (a * angle)
        assert median < level < (1.07 if reach > 10 else 3.1) * median


def test_the_level_on_an_interval_is_above_the_peak():
    """With u(0) = 0 and an insulated end, Γ = min(x, pole) / a, and R = (x₀ + h / 3) / a."""
    a, starts, h = np.full(3, 5.0), np.array([0, 1, 1e3]), 0.5
    corners = np.stack([starts, starts + h], axis=1)[..., None]
    bounds, peaks = on_cells(corners, a, np.sqrt((starts + h / 3) / a)), (starts + h) / a
    assert (peaks < bounds.level).all() and bounds.level[-1] < 1.03 * peaks[-1]
    assert bounds.sobolev * np.sqrt(a) == pytest.approx(np.sqrt(h) / 2)  # by a step in the middle
    assert bounds.on_facets == pytest.approx(h / a)


@pytest.mark.parametrize(("level", "rate", "peak"), [(1, 1, 1), (50, 2, 1e3), (1e-6, 1e5, 5)])
def test_the_sum_over_the_levels_is_the_integral(level, rate, peak):
    """For one cell, the convex minorant of E is a tangent up to some t, and then E itself."""
    knee = level + max(np.log(peak**2 / 2), 0) / rate
    u = brentq(lambda u: np.exp(-u) * (1 + rate * knee + u) - 1, 0, 50)
    exact = np.exp(-u / 2) * (rate * knee + u + 2) / np.sqrt(rate)
    green = GreenBounds(*np.array([[level], [rate], [0], [0]], float))
    (found,) = against_gradient(MPI.COMM_SELF, green, np.array([7.0]), np.array([7.0 * peak]))
    assert 7 * exact <= found <= 1.05 * 7 * exact


def test_a_strong_reaction_confines_the_integral():
    """On the line, Γ = exp(−|x| √c) / (2 √c) for a = 1. So ∫ |Γ′| = 1 / √c, for any pole."""
    c, h, count = 1e8, 0.1, 200
    corners = h * (np.arange(count)[:, None, None] + np.array([[0], [1]]))
    green = on_cells(corners, np.ones(count), np.full(count, (c * h) ** -0.5))
    norms = np.full(count, np.sqrt(h))
    alone = against_gradient(MPI.COMM_SELF, green, norms, norms).sum()
    green = replace(green, absorption=np.full(count, c * h))
    shared = against_gradient(MPI.COMM_SELF, green, norms, norms).sum()
    assert c**-0.5 < shared < 25 * c**-0.5 < alone / 100
    assert green.mean == pytest.approx(1 / (c * h))
