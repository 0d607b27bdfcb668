"""A bound that is printed is rounded outwards, so that it is still a bound."""

import re
from fractions import Fraction

import firedrake as fd
import numpy as np
import pytest

import fd_qi
from fd_qi.cli.outputs import table_of
from fd_qi.reporting.tables import summary


def shown(result, name):
    return Fraction(re.search(rf"\b{name}=([^,)]+)", repr(result))[1])


def test_summary_rounds_by_the_name_of_the_field():
    for name in "upper", "bound", "bound_h1", "bound_l2", "width":
        assert summary("R", **{name: np.float64(1.23401)}) == f"R({name}=1.235)"
    assert summary("R", lower=1.23499, ratio=1.99999) == "R(lower=1.234, ratio=1.999)"
    assert summary("R", error=1.23401, bound="sharp") == "R(error=1.234, bound='sharp')"
    assert summary("R", upper=np.inf, lower=0.0) == "R(upper=inf, lower=0)"


def test_width_of_an_output():
    assert table_of({"flow": fd_qi.Interval(1.0, 1.1201)}, None).split()[-1] == "1.3e-01"


@pytest.mark.parametrize("seed", range(4))
def test_results_of_the_paper(seed):
    mesh = fd.UnitSquareMesh(2, 2)
    mesh.coordinates.dat.data[:] += np.random.default_rng(seed).uniform(-0.1, 0.1, (9, 2))
    V, free = fd.FunctionSpace(mesh, "CG", 1), {"dirichlet": None}
    paper, sharp = fd_qi.patch_constants(V, **free), fd_qi.sharp_constants(V, **free)
    certificate, best = fd_qi.certify("x*y", V, **free), fd_qi.BestConstant(*[1 + seed / 7] * 2, V)
    for result, name in [
        *((certificate, name) for name in ("bound_h1", "bound_l2")),
        (paper, "c_omega"),
        (fd_qi.a_priori(V, **free), "best_approximation"),
        (best, "upper"),
    ]:
        assert getattr(result, name) <= shown(result, name) <= 1.001 * getattr(result, name)
    assert shown(sharp, "largest_h1") >= sharp.h1.dat.data_ro.max()
    assert shown(best, "lower") <= best.lower

    text = str(sharp.report(lower_bounds=True))
    assert Fraction(re.search(r"c_Ω = (\S+)", text)[1]) >= paper.c_omega
    rows = {"λ_a": (paper.lambda_, 1), "κ_a": (sharp.h1, 1), "κ_a attained": (sharp.h1_lower, -1)}
    for symbol, (field, sign) in rows.items():
        least, _, most = re.search(rf"^ *{symbol}((?: +\d\S*){{3}})$", text, re.M)[1].split()
        for printed, value in (least, field.dat.data_ro.min()), (most, field.dat.data_ro.max()):
            assert 0 <= sign * (Fraction(printed) - Fraction(value)) <= 1e-5 * value
