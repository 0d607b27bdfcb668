"""The NumPy integrals that other tests take as their reference, against Firedrake's assembly."""

import firedrake as fd
import numpy as np
import pytest
from manufactured import jittered
from samples import random_function, values
from sampling import OnCells, OnFacets


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_integrals_are_firedrakes(dim):
    mesh = jittered(dim, 2)
    fluxes = fd.FunctionSpace(mesh, "RT", 2) if dim > 1 else fd.VectorFunctionSpace(mesh, "CG", 2)
    x, u, w = fd.SpatialCoordinate(mesh), random_function(mesh, 2, 0), fd.Function(fluxes)
    w.dat.data[:] = np.random.default_rng(0).standard_normal(values(w).shape)
    inside = fd.div(fd.exp(x[0]) * u * w) + fd.Constant(3) * fd.conditional(x[0] < 0.5, u**2, 1)
    outward = u * fd.dot(w, fd.FacetNormal(mesh))
    form = inside * fd.dx(degree=5) + outward * fd.ds(2, degree=4)
    found = OnCells(mesh, 5).total(inside) + OnFacets(mesh, 4, 2).total(outward)
    assert found == pytest.approx(fd.assemble(form), rel=1e-12)
