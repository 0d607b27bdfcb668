"""Random forms, written in several ways, have the matrix and the load of what is read."""

import firedrake as fd
import numpy as np
import pytest
import ufl
from firedrake import avg, div, dot, dS, ds, dx, grad, inner
from marked_box import marked_box
from samples import CG, random_function
from sampling import OnCells, OnFacets
from ufl.corealg.traversal import unique_pre_traversal

import fd_qi
from fd_qi.diffusion.estimator.reconstruction import nodal_values
from fd_qi.diffusion.estimator.residual import residual_of
from fd_qi.diffusion.forms.bilinear import BilinearForm
from fd_qi.diffusion.forms.sources import load_of


class RandomProblem:
    """Polynomial data on overlapping measures. Each call of ``residual`` writes it in a new way."""

    def __init__(self, dim, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.mesh = mesh = marked_box(dim)
        self.V, self.dim, self.n = CG(mesh, 2), dim, fd.FacetNormal(mesh)
        x = fd.SpatialCoordinate(mesh)

        def scalar():
            field = fd.Function(CG(mesh, 1))
            field.dat.data[:] = rng.uniform(1, 2, len(field.dat.data))
            return self.pick(field, fd.Constant(rng.uniform(1, 2)), 1 + x[dim - 1], 1.5)

        root = rng.uniform(-1, 1, (dim, dim))
        self.A = fd.Constant(root @ root.T + np.eye(dim)) * scalar()
        self.k, self.m, self.f, self.h, self.s = (fd.as_ufl(scalar()) for _ in range(5))
        self.c, self.alpha = 20 + scalar() * x[0], 5 + scalar() * x[0]
        self.b, self.F = (
            fd.as_vector([scalar() * x[dim - 1 - i] for i in range(dim)]) for _ in "bF"
        )
        self.bcs = [fd.DirichletBC(self.V, 0, marker) for marker in self.pick([1], [], [1])]
        self.part = self.pick(1, 2)

    def pick(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def residual(self, u, v):
        A, k, m, b, F, n, pick = self.A, self.k, self.m, self.b, self.F, self.n, self.pick
        (i, j), axes = ufl.indices(2), range(self.dim)
        everywhere, part = pick(dx, dx(degree=9), dx("everywhere")), dx(self.part)
        slopes = [pick(grad(u)[axis], u.dx(axis)) * v.dx(axis) for axis in axes]
        terms = [
            pick(
                inner(A * grad(u), grad(v)) * everywhere,
                u.dx(i) * A[i, j] * v.dx(j) * everywhere,
                inner(A, fd.outer(grad(v), grad(u))) * everywhere,
                (dot(dot(grad(v), A.T), fd.nabla_grad(u)) / 2) * (everywhere + dx),
            ),
            pick(k * dot(grad(u), grad(v)) * part, k * sum(slopes) * part),
            pick(
                m * inner(grad(u), grad(v)) * dx((1, 2)),
                fd.tr(fd.outer(grad(u), m * grad(v))) * (dx(1) + dx(2)),
            ),
            pick(
                dot(b, grad(u)) * v * dx,
                (div(b * u) - u * div(b)) * v * dx,
                -u * div(b * v) * dx + dot(b, n) * u * v * ds,
            ),
            pick(self.c * u * v * dx, inner(u, self.c * v) * dx, v * (self.c * u / 4) * 4 * dx),
            pick(
                self.alpha * (u - self.h) * v * ds,
                self.alpha * u * v * ds - self.alpha * self.h * v * ds,
            ),
            pick(u * v * ds(8), u * v * ds(2), u * v * ds(9) - u * v * ds(1)),
            pick(-self.f * v * dx(2), -inner(self.f, v) * dx(2)),
            pick(
                dot(F, grad(k * v)) * dx,
                (k * F[i] * v.dx(i) + v * dot(F, grad(k + 0 * F[0] + F[0]) - grad(F[0]))) * dx,
            )
            if ufl.domain.extract_domains(k)
            else k * dot(F, grad(v)) * dx,
            pick(
                -self.s * avg(v) * dS(7), -(self.s * v)("+") * dS(8), -avg(self.s) * v("-") * dS(7)
            ),
        ]
        return sum(terms[index] for index in self.rng.permutation(len(terms)))

    def read(self, way):
        trial, v, u = fd.TrialFunction(self.V), fd.TestFunction(self.V), fd.Function(self.V)
        sign = self.pick(1, -1)
        if way < 2:
            a, L = fd.system(sign * self.residual(trial, v))
            given = (
                [a == L, u, self.bcs] if way else [fd.LinearVariationalProblem(a, L, u, self.bcs)]
            )
        else:
            F = sign * self.residual(u, v)
            given = (
                [F == 0, u, self.bcs]
                if way > 2
                else [fd.NonlinearVariationalProblem(F, u, self.bcs)]
            )
        return fd_qi.Diffusion.from_form(*given)


def our_residual(load, u_h):
    """ℓ(φ) − a(u_h, φ) for each basis function φ, as the solvers of fd_qi integrate it."""
    residual = residual_of(load, *nodal_values(load.form, u_h))
    on_cells = residual.moments @ residual.basis.to_nodes
    return np.bincount(u_h.function_space().cell_node_list.ravel(), on_cells.ravel())


def integrated(form, mesh):
    """Add up the integrals of a functional in NumPy. Its data on the sheets are continuous."""
    total = 0.0
    for integral in form.integrals():
        marker, kind = integral.subdomain_id(), integral.integral_type()
        integrand = integral.integrand()
        nodes = unique_pre_traversal(integrand)
        sided = {x: x.ufl_operands[0] for x in nodes if isinstance(x, ufl.classes.Restricted)}
        if kind == "cell":
            chosen = slice(None) if marker == "everywhere" else mesh.cell_subset(marker).indices
            total += OnCells(mesh, 7).integrals(integrand)[chosen].sum()
        else:
            rule = OnFacets(mesh, 7, marker, 0 if kind == "interior_facet" else None)
            total += rule.total(ufl.replace(integrand, sided))
    return total


@pytest.mark.parametrize("dim, seed, ways", [(1, 0, 4), (2, 1, 4), (2, 4, 2), (3, 6, 2)])
def test_matrix_and_load(dim, seed, ways):
    """Two matrices that agree on a pair of random vectors are equal. With u = 0, it is the load."""
    random = RandomProblem(dim, seed)
    problems = [random.read(way % 4) for way in range(seed, seed + ways)]
    loads = [load_of(BilinearForm(problem, random.mesh), problem) for problem in problems]
    v_h = random_function(random.mesh, 2, seed + 100, 1 if random.bcs else None)
    for u_h in random_function(random.mesh, 2, seed), fd.Function(random.V):
        expected = -integrated(random.residual(u_h, v_h), random.mesh)
        for load in loads:
            assert our_residual(load, u_h) @ v_h.dat.data_ro == pytest.approx(expected, 1e-10)


def test_the_solution_is_that_of_firedrake():
    mesh = marked_box(2)
    V, (x, _) = CG(mesh, 1), fd.SpatialCoordinate(mesh)
    u, v, u_h = fd.TrialFunction(V), fd.TestFunction(V), fd.Function(V)
    a = dot(grad(u), grad(v)) * (dx + dx(1)) + u * (v - x * v.dx(0)) * dx + 3 * u * v * ds(8)
    L = (x * v).dx(0) * dx + avg(v) * dS(8)
    arguments = a == L, u_h, [fd.DirichletBC(V, 5, 1), fd.DirichletBC(V, 2, 1)]
    fd.solve(*arguments)
    ours = fd_qi.Diffusion.from_form(*arguments).galerkin(V)
    assert ours.dat.data_ro == pytest.approx(u_h.dat.data_ro, 1e-10)
