"""Spaces that the theorems do not cover."""

import firedrake as fd
import pytest
from samples import CG, unit_box

import fd_qi
from fd_qi import SpaceError


@pytest.mark.parametrize(
    "make",
    [
        lambda mesh: fd.FunctionSpace(mesh, "DG", 1),
        lambda mesh: fd.FunctionSpace(mesh, "CR", 1),
        lambda mesh: fd.FunctionSpace(mesh, "RT", 1),
        lambda mesh: fd.FunctionSpace(mesh, "Bernstein", 2),
        lambda mesh: fd.FunctionSpace(mesh, "CG", 2, variant="integral"),
        lambda mesh: fd.FunctionSpace(mesh, "CG", 1, variant="iso"),
        lambda mesh: CG(mesh, 1) * CG(mesh, 1),
        lambda mesh: fd.RestrictedFunctionSpace(CG(mesh, 1), ["on_boundary"]),
        lambda mesh: fd.TensorFunctionSpace(mesh, "CG", 1, symmetry=True),
        lambda mesh: mesh,
    ],
)
def test_other_spaces_are_refused(make):
    with pytest.raises(SpaceError, match="Use FunctionSpace"):
        fd_qi.QuasiInterpolator(make(unit_box(2, 4)))
