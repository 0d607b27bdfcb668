"""Many modes take little more memory than their own values, and too many are refused."""

import numpy as np
import pytest
from samples import unit_box

import fd_qi
from fd_qi import Diffusion
from fd_qi.diffusion.dirichlet.values import BoundaryValues
from fd_qi.diffusion.estimator.products import field_product
from fd_qi.diffusion.estimator.reconstruction import reconstruct
from fd_qi.elements.lagrange import polynomials
from fd_qi.runtime import memory
from fd_qi.spectra.enclosure import enclosure_of
from fd_qi.spectra.modes import RitzProblem
from fd_qi.spectra.pencil import Eigenproblem, Pencil
from fd_qi.spectra.residuals import _load, residuals_of


@pytest.mark.parametrize("coefficient", [[[2, 1], [1, 3]], "1+x*y"])
def test_all_products_at_once_are_those_of_the_pairs(coefficient):
    problem = Diffusion(coefficient=coefficient, reaction=30, robin=20, dirichlet=1)
    pencil, element = Pencil(Eigenproblem(problem, 1, 0), unit_box(2, 3)), polynomials(2, 2)
    form, modes = pencil.form, RitzProblem(pencil, element).lowest(3)
    fields = [
        reconstruct(
            _load(form, pencil.weights, element, ritz * u), BoundaryValues(form), element, u
        )
        for ritz, u in zip(modes.ritz, modes.values, strict=True)
    ]
    pairs = np.array([[field_product(x, y).sum() for x in fields] for y in fields])
    assert residuals_of(pencil, modes).products == pytest.approx(pairs, abs=1e-10 * pairs.max())


def test_the_expression_graph_keeps_no_mode():
    problem = Diffusion(coefficient="1+x", reaction="x")
    pencil = Pencil(Eigenproblem(problem, "2-x", 0), unit_box(1, 12))
    assert enclosure_of(pencil, polynomials(1, 3), 3).separator
    assert not any(field.degree for field in pencil.form.binding.inputs._nodes)


def test_modes_that_cannot_fit_are_refused(monkeypatch):
    monkeypatch.setattr(memory, "available", lambda comm: 5e7)
    with pytest.raises(fd_qi.LimitError, match=r"128 modes .* needs about 0.1\d GB .* fewer eigen"):
        fd_qi.eigenvalues(Diffusion(), unit_box(1, 12_000), 100)
