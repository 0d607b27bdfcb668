"""Copper beside an insulator, and the cause that is named when double precision fails."""

import firedrake as fd
import pytest
from closed_forms import marked
from samples import CG, unit_box

import fd_qi
from fd_qi.diffusion.forms.bilinear import BilinearForm

COPPER = 5.8e7


def halves(dim):
    mesh = unit_box(dim, 4 if dim == 2 else 2)
    return marked(mesh, [lambda x: x[0] < 0.5, lambda x: x[0] > 0.5])


@pytest.mark.parametrize("contrast", [1e9, 1e14, 1e20])
@pytest.mark.parametrize("dim", [2, 3])
def test_side_by_side_and_in_series(dim, contrast):
    poor, V = COPPER / contrast, CG(halves(dim), 2)
    in_series = 460 / (1 / COPPER + 1 / poor)
    # The current into the copper is a small difference of its large flux, and so has fewer digits.
    for electrodes, outlet, current, width in [
        ([3, 4], 4, 115 * (COPPER + poor), 1e-11),
        ([1, 2], 2, in_series, 1e-11),
        ([1, 2], 1, -in_series, 1e-11 + 1e-25 * contrast),
    ]:
        data = {"dirichlet": electrodes, "boundary_value": {electrodes[0]: 230}}
        problem = fd_qi.Diffusion(0, {11: COPPER, 12: poor}, **data)
        interval = fd_qi.enclose(fd_qi.Flow(outlet), problem.galerkin(V), problem)
        assert current in interval and interval.relative_width < width


@pytest.mark.parametrize("dim", [2, 3])
def test_the_bound_stays_tight_where_the_copper_has_an_error(dim):
    """u = y (1 − y) / 2 in both materials, and u_h = 0 has the energy error (ā / 12)^½."""
    A = {11: COPPER, 12: COPPER / 1e20}
    problem = fd_qi.Diffusion(A, A, dirichlet=[3, 4])
    bound = fd_qi.estimate(fd.Function(CG(halves(dim), 1)), problem)
    assert 0.999 < bound.lower / (COPPER / 24) ** 0.5 <= 1 <= bound.upper / (COPPER / 24) ** 0.5
    assert bound.upper < 1.02 * bound.lower


@pytest.mark.parametrize(
    ("data", "advice"),
    [
        ({"coefficient": {11: 1e-15, 12: 1}, "dirichlet": 1}, "give that part Dirichlet"),
        ({"coefficient": {11: 1e-15, 12: 1}, "dirichlet": 2}, "Change the units"),
        ({"coefficient": {11: 1e-15, 12: 1}, "dirichlet": 1, "robin": {2: 1}}, "Change the units"),
        ({"coefficient": {11: 1e-30, 12: 1}, "dirichlet": 2}, "contrast of 1.0e+30. Lower it."),
        ({"coefficient": [[1, 0], [0, 1e-12]]}, "1.0e+12 within a cell. Lower that anisotropy"),
        ({"coefficient": {11: 1e-9, 12: 1}, "reaction": 1e-20, "dirichlet": None}, "times weaker"),
    ],
)
def test_a_breakdown_blames_the_contrast_only_where_it_matters(data, advice):
    form = BilinearForm(fd_qi.Diffusion(**data), halves(2))
    assert advice in str(form.frozen.breakdown("It fails"))
