"""Input outside the hypotheses, and the files of an estimate."""

import json

import firedrake as fd
import meshio
import numpy as np
import pytest
from manufactured import halves
from samples import CG, mesh_of, unit_box, values

import fd_qi

DIP = "1 - 1.01 * exp(-1e9 * ((x - 0.3)^2 + (y - 0.6)^2))"


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"coefficient": 0}, "not positive definite"),
        ({"coefficient": "x"}, "positive definite"),
        ({"coefficient": DIP}, "not positive definite"),
        ({"coefficient": [[1, 2], [2, 1]]}, "not positive definite"),
        ({"coefficient": [[1, "1.1*x"], ["1.1*x", 1]]}, "not positive definite"),
        ({"coefficient": [["-1-x", 0], [0, "-1-y"]]}, "not positive definite"),
        ({"coefficient": [[2, 1], [0, 2]]}, "not symmetric"),
        ({"coefficient": [1, 2]}, r"shape \(2,\)"),
        ({"coefficient": {21: 1}}, "no value in the cell"),
        ({"coefficient": {21: 1, "steel": 2}}, "Unknown coefficient marker 'steel'.*21, 22"),
        ({"reaction": -1e-9}, "reaction is negative"),
        ({"reaction": DIP}, "reaction is negative"),
        ({"reaction": float("nan")}, "reaction is nan"),
        ({"source": "1 / r"}, "source is not in L²"),
        ({"source": "abs(x - 0.3)^-0.9"}, "source is not in L²"),
        ({"source": "sqrt(x - 0.5)"}, "source is NaN"),
        ({"source": "z"}, "In source: Unknown name"),
        ({"source": fd.FacetNormal}, "FacetNormal has no value"),
        ({"source": lambda x: x[0]}, r"source\(mesh\) returned the mesh.*SpatialCoordinate"),
        ({"reaction": lambda x, y: x * y}, r"reaction\(mesh\) failed.*SpatialCoordinate"),
        ({"source": 1, "dirichlet": None}, "do not balance.* 1 on"),
        ({"source": 1, "neumann": -0.25001, "dirichlet": None}, "do not balance"),
        ({"neumann": {3: "x^-0.5"}, "dirichlet": 2}, "neumann is not in L²"),
        ({"neumann": {2: 1}}, "no Neumann facet"),
        ({"neumann": {7: 1}, "dirichlet": 1}, "Unknown neumann marker 7"),
        ({"dirichlet": "wall"}, "Unknown Dirichlet marker"),
        ({"boundary_value": {4: 1}}, "jumps by 1"),
        ({"boundary_value": "sign(x - 0.3)"}, "boundary_value jumps"),
        ({"boundary_value": "sign(x - 0.5)"}, "boundary_value jumps"),
        ({"boundary_value": "1e8 + 1e-4 * sign(x - 0.3)"}, "boundary_value jumps"),
        ({"boundary_value": {2: 1}, "dirichlet": 1}, "no Dirichlet facet"),
        ({"boundary_value": {1: 1, "on_boundary": 1}}, "given twice"),
    ],
)
def test_bad_data(data, message):
    with pytest.raises(fd_qi.FdQiError, match=message):
        fd_qi.estimate(fd.Function(CG(halves(unit_box(2, 2)), 1)), fd_qi.Diffusion(**data))


def test_data_on_another_domain():
    u_h = fd.Function(CG(unit_box(2, 2), 1))
    for other, message in (fd.RectangleMesh(2, 2, 0.5, 1), "not cover"), (unit_box(3, 1), "3D"):
        with pytest.raises(fd_qi.TargetError, match=f"source lives .*{message}"):
            fd_qi.estimate(u_h, fd_qi.Diffusion(source=fd.Function(CG(other, 1))))


def test_bad_functions_and_meshes():
    mesh, problem = unit_box(2, 2), fd_qi.Diffusion(source=1, reaction=1, dirichlet=None)
    bow_tie = mesh_of([[0, 0], [1, -1], [1, 1], [-1, 1], [-1, -1]], [[0, 1, 2], [0, 3, 4]])
    for u_h, message in [
        (fd.SpatialCoordinate(mesh)[0], "scalar Firedrake Function"),
        (fd.Function(fd.FunctionSpace(mesh, "R", 0)), "scalar Firedrake Function"),
        (mesh.coordinates, "scalar Firedrake Function"),
        (fd.Function(CG(mesh, 1)).assign(np.nan), "u_h is NaN"),
        (fd.Function(CG(bow_tie, 1)), "touch only at a point"),
        (fd.Function(CG(fd.UnitSquareMesh(2, 2, quadrilateral=True), 1)), "quadrilateral"),
    ]:
        with pytest.raises(fd_qi.FdQiError, match=message):
            fd_qi.estimate(u_h, problem)


def test_a_source_that_is_too_thin_is_reported_and_still_bounded():
    V, problem = CG(unit_box(2, 2), 1), fd_qi.Diffusion("1e7 * exp(-1e14 * (x - 0.3)^2)")
    with pytest.warns(fd_qi.QuadratureWarning, match="source"):
        u_h = problem.galerkin(V)
    with pytest.warns(fd_qi.QuadratureWarning, match=r"source.*near \(0.(3|29)"):
        assert fd_qi.estimate(u_h, problem).upper > 1


def test_coefficients_that_touch_their_limits_are_accepted():
    V = CG(unit_box(2, 4), 1)
    for data in {"reaction": "x - x^2"}, {"reaction": "(x - y)^2"}, {"coefficient": "1e-6 + r^2"}:
        problem = fd_qi.Diffusion(source=1, **data)
        r = fd_qi.estimate(problem.galerkin(V), problem)
        assert 0 < r.lower < r.upper < np.inf


def test_an_estimate_is_of_the_values_at_its_time(tmp_path):
    mesh, f = unit_box(2, 4), fd.Constant(1)
    problem = fd_qi.Diffusion(source=f)
    u_h = problem.galerkin(CG(mesh, 1))
    r, moved = fd_qi.estimate(u_h, problem), fd_qi.estimate(u_h, problem)
    top = values(u_h).max()
    f.assign(100), u_h.assign(0)
    assert "lower" not in repr(r) and 0.9 * r.upper < r.lower < r.upper and "lower" in repr(r)

    names = [path.name for path in r.save(tmp_path)]
    assert names == ["estimate.json", "mesh.png", "indicators.png", "result.vtu", "solution.png"]
    assert json.loads((tmp_path / names[0]).read_text())["parts"] == r.parts
    assert meshio.read(tmp_path / names[3]).point_data["solution"].max() == pytest.approx(top)
    mesh.coordinates.dat.data[:] *= 2
    with pytest.raises(fd_qi.MeshError, match="moved"):
        moved.lower  # noqa: B018
