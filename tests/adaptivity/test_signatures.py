"""Data with no text are recognized by their values."""

import json
from dataclasses import asdict

import firedrake as fd
import numpy as np
import pytest
from samples import unit_box

import fd_qi
from fd_qi.adaptivity.signatures import OnPoints, Signature, signature_of


def field(mesh, values):
    """The P1 Function with ``values(x, y)`` at the vertices."""
    V = fd.FunctionSpace(mesh, "CG", 1)
    return fd.Function(V, val=values(*mesh.coordinates.dat.data_ro.T))


def data(mesh):
    """Data that all differ, if only slightly."""
    x = fd.SpatialCoordinate(mesh)
    f, g = field(mesh, lambda x, y: 300 + x), field(mesh, lambda x, y: 300 + y)
    A, (i, j) = fd.Constant([[1, 2], [3, 4]]), fd.indices(2)
    return [
        *(f, g, field(mesh, lambda x, y: 301 - x), f - g, g - f, f * x[0] + g, g * x[0] + f),
        field(mesh, lambda x, y: 300 + x + 1e-6 * (x + y == 0)),
        *(fd.Constant(1), fd.Constant(1 + 1e-15), fd.sin(x[0]), fd.sin(x[1]), fd.cos(x[0])),
        *(0.1 * x[0], (0.1 + 1e-16) * x[0], fd.as_vector(A[i, j] * x[j], i)),
        *(fd.as_vector(A[j, i] * x[j], i), {1: f, 2: 0}, {1: f, 2: 1}, {2: f, 1: 0}),
        *(fd_qi.Integral(f), fd_qi.Integral(1, f), fd_qi.Integral(f, "x")),
        lambda mesh: fd.exp(fd.SpatialCoordinate(mesh)[0]),
        OnPoints(lambda x: x[0], lambda x: [1, 0]),
        OnPoints(lambda x: x[1], lambda x: [0, 1]),
    ]


def test_a_signature_matches_that_of_the_same_datum_alone():
    first, second = unit_box(2, 2), unit_box(2, 2)
    texts = [json.dumps(asdict(signature_of(datum, first))) for datum in data(first)]
    stored = [Signature(**json.loads(text)) for text in texts]
    again = [signature_of(datum, second) for datum in data(second)]
    assert np.array_equal([[a.matches(b) for a in again] for b in stored], np.eye(len(stored)))
    assert [signature.complete for signature in stored[-4:]] == [True, True, False, False]


@pytest.mark.parametrize("shift", [0, 1e6])
def test_the_numbering_of_a_mesh_does_not_count(shift):
    meshes = [fd.UnitSquareMesh(5, 5, reorder=reorder) for reorder in (True, False)]
    for mesh in meshes:
        mesh.coordinates.dat.data[:] += shift
    first, second = (signature_of(field(m, lambda x, y: np.sin(x) * y), m) for m in meshes)
    assert first.matches(second)
    assert not signature_of(lambda mesh: field(mesh, np.add), meshes[0]).complete
