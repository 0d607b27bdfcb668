"""GMRES solves the form and its transpose, and a stored run tells a changed velocity."""

import firedrake as fd
import pytest
from samples import unit_box

import fd_qi
from fd_qi.diffusion.forms import system


@pytest.mark.parametrize(
    ("dim", "degree", "count", "A"), [(2, 3, 8, 0.05), (3, 1, 8, 0.01), (3, 2, 4, 0.05)]
)
def test_gmres_agrees_with_a_factorization(dim, degree, count, A, monkeypatch):
    problem = fd_qi.Diffusion(1, A, dirichlet=1, velocity=["1 + y - x / 2", "y / 2", 0][:dim])
    V = fd.FunctionSpace(unit_box(dim, count), "CG", degree)

    def ends():
        interval = fd_qi.enclose(fd_qi.Mean(), problem.galerkin(V), problem)
        return interval.lower, interval.upper

    direct, factorize = ends(), system.use_cholesky

    def only_symmetric(solver, matrix, ordered, symmetric):
        assert symmetric, "GMRES has given up"
        factorize(solver, matrix, ordered, symmetric)

    monkeypatch.setattr(system, "use_cholesky", only_symmetric)
    monkeypatch.setattr(system, "_DIRECT", {dim: 0})
    monkeypatch.setattr(system, "_TYPICAL_ITERATIONS", 200)
    assert ends() == pytest.approx(direct, rel=1e-6)


@pytest.mark.parametrize("name", ["velocity", "flux_source"])
def test_resuming_with_another_vector(name, tmp_path):
    mesh = unit_box(2, 2)
    field = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1))

    def run(vector, folder, **options):
        problem = fd_qi.Diffusion(1, **{name: vector})
        return fd_qi.solve(problem, mesh, 1, 0, checkpoint=tmp_path / folder, **options)

    run([1, 0], "list", max_steps=1)
    run(field, "field", max_steps=1)
    assert len(run([1, 0], "list", max_steps=2, resume=True).steps) == 2
    field.dat.data[:] = 1e-3
    for vector, folder in ([1, 1e-3], "list"), (field, "field"):
        with pytest.raises(fd_qi.FdQiError, match=name):
            run(vector, folder, max_steps=3, resume=True)
