"""UFL expressions at points and their integrals, in NumPy, where Firedrake would compile a kernel.

Nothing here comes from fd_qi. project/test_sampling.py compares it with Firedrake's assembly.
"""

from functools import cache
from math import prod

import firedrake as fd
import numpy as np
from FIAT import create_quadrature, ufc_simplex
from scipy import special
from scipy.sparse import coo_array
from scipy.sparse.linalg import spsolve
from ufl import classes
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives, expand_indices
from ufl.domain import extract_unique_domain

OPERATIONS = {
    classes.Sum: np.add,
    classes.Product: np.multiply,
    classes.Division: np.divide,
    classes.Power: np.float_power,
    classes.Abs: np.abs,
    classes.Conj: np.conj,
    classes.Sqrt: np.sqrt,
    classes.Exp: np.exp,
    classes.Ln: np.log,
    classes.Sin: np.sin,
    classes.Cos: np.cos,
    classes.Tan: np.tan,
    classes.Sinh: np.sinh,
    classes.Cosh: np.cosh,
    classes.Tanh: np.tanh,
    classes.Asin: np.arcsin,
    classes.Acos: np.arccos,
    classes.Atan: np.arctan,
    classes.Atan2: np.arctan2,
    classes.Erf: special.erf,
    classes.BesselJ: special.jv,
    classes.BesselY: special.yv,
    classes.BesselI: special.iv,
    classes.BesselK: special.kv,
    classes.MinValue: np.minimum,
    classes.MaxValue: np.maximum,
    classes.Conditional: np.where,
    classes.LT: np.less,
    classes.LE: np.less_equal,
    classes.GT: np.greater,
    classes.GE: np.greater_equal,
    classes.EQ: np.equal,
    classes.NE: np.not_equal,
    classes.AndCondition: np.logical_and,
    classes.OrCondition: np.logical_or,
    classes.NotCondition: np.logical_not,
}


def scalar_element(V):
    """Return the FIAT element of ``V``, or of one component if ``V`` repeats it."""
    return getattr(V.finat_element, "base_element", V.finat_element).fiat_equivalent


def corners_of(mesh):
    """Return the corners of the owned cells, with shape (cells, d + 1, d)."""
    x = mesh.coordinates
    points = x.dat.data_ro_with_halos.reshape(-1, mesh.geometric_dimension)
    return points[x.function_space().cell_node_list[: mesh.cell_set.size]]


class Samples:
    """Points in some ``cells`` of a mesh. Results have the axes (cells, points, *shape).

    ``reference`` holds sets of points on the reference cell, with shape (sets, points, d), and
    ``choice`` tells which set each cell takes.
    """

    def __init__(self, mesh, reference, cells=None, choice=0):
        self.mesh, self._reference = mesh, np.asarray(reference, float)
        self.cells = np.arange(mesh.cell_set.size) if cells is None else np.asarray(cells)
        self._choice = np.broadcast_to(choice, self.cells.shape)
        self.corners = corners_of(mesh)[self.cells]
        edges = self.corners[:, 1:] - self.corners[:, :1]
        self.jacobian, self.determinant = edges.swapaxes(1, 2), np.linalg.det(edges)
        self.inverse = np.linalg.inv(self.jacobian)
        self.x = self.corners[:, :1] + self._reference[self._choice] @ edges

    def __call__(self, expression):
        expression, found = expand_derivatives(fd.as_ufl(expression)), {}

        def evaluate(node):
            if node not in found:
                found[node] = self._node(node, evaluate)
            return found[node]

        shape = expression.ufl_shape
        entries = [expression[index] if shape else expression for index in np.ndindex(shape)]
        with np.errstate(all="ignore"):  # both branches of a conditional are evaluated
            entries = [evaluate(expand_indices(entry)) for entry in entries]
        entries = [np.broadcast_to(entry, self.x.shape[:2]) for entry in entries]
        return np.stack(entries, axis=-1).reshape(self.x.shape[:2] + shape).astype(float)

    def _node(self, node, evaluate):
        match node:
            case fd.Constant():
                return node.values().reshape(node.ufl_shape)
            case classes.ScalarValue() | classes.Zero():
                return float(node)
            case classes.SpatialCoordinate():
                return self.x
            case classes.FacetNormal():
                return self.normal[:, None]
            case fd.Function():
                return self._function(node, self.basis)
            case classes.Grad(ufl_operands=[fd.Function() as function]):
                return self._function(function, self.gradients)
            case classes.Indexed(ufl_operands=[tensor, indices]):
                return evaluate(tensor)[..., *map(int, indices)]
        return OPERATIONS[type(node)](*map(evaluate, node.ufl_operands))

    def _function(self, function, tabulate):
        V = function.function_space()
        assert V.mesh() is self.mesh, "a Function lives on another mesh"
        dofs = function.dat.data_ro_with_halos[V.cell_node_list[self.cells]]
        table = tabulate(V)
        dofs = dofs.reshape(len(table), table.shape[2], V.block_size)
        values = np.einsum("knb,kqn...->kqb...", dofs, table)
        return values.reshape(table.shape[:2] + V.shape + table.shape[3:])

    def _tables(self, V, order):
        """Return the mapped basis of ``V``, and its derivatives along each reference axis."""
        element, (sets, count, dim) = scalar_element(V), self._reference.shape
        tables = element.tabulate(order, self._reference.reshape(-1, dim))
        for key in np.eye(dim, dtype=int) if order else [[0] * dim]:
            table = np.moveaxis(tables[tuple(key)], -1, 0)
            table = table.reshape(sets, count, *table.shape[1:])[self._choice]
            if element.mapping()[0] == "contravariant piola":
                table = table @ (self.jacobian.T / self.determinant).transpose(2, 0, 1)[:, None]
            else:
                assert element.mapping()[0] == "affine"
            yield table

    def basis(self, V):
        """Return the basis functions of ``V``: (cells, points, nodes, *shape)."""
        return next(self._tables(V, 0))

    def gradients(self, V):
        """Return their gradients, on a new last axis."""
        slopes = np.stack([*self._tables(V, 1)], axis=-1)
        rows = slopes.reshape(len(slopes), prod(slopes.shape[1:-1]), slopes.shape[-1])
        return (rows @ self.inverse).reshape(slopes.shape)

    def divergences(self, V):
        return np.trace(self.gradients(V), axis1=3, axis2=4)


class Rule(Samples):
    """Samples with ``weights`` (cells, points). Vectors and matrices are for one rank only."""

    def integrals(self, density):
        """Return the integral over each cell or facet, of an expression or of its samples."""
        density = density if isinstance(density, np.ndarray) else self(density)
        return (self.weights * density).sum(axis=1)

    def total(self, density):
        return self.mesh.comm.allreduce(self.integrals(density).sum())

    def vector(self, V, tests, samples):
        """Assemble ∫ test · sample, where ``tests`` has been tabulated from ``V``."""
        local = self._products(tests, samples[:, :, None])
        return np.bincount(V.cell_node_list[self.cells].ravel(), local.ravel(), V.dim())

    def matrix(self, V, tests, U, trials):
        """Assemble ∫ test · trial, where they have been tabulated from ``V`` and ``U``."""
        local = self._products(tests, trials)
        places = V.cell_node_list[self.cells, :, None], U.cell_node_list[self.cells, None]
        rows, columns = (np.broadcast_to(place, local.shape).ravel() for place in places)
        return coo_array((local.ravel(), (rows, columns)), (V.dim(), U.dim())).tocsr()

    def _products(self, left, right):
        left, right = (np.moveaxis(x.reshape(*x.shape[:3], -1), 2, 1) for x in (left, right))
        left = left * self.weights[:, None, :, None]
        left, right = (x.reshape(*x.shape[:2], -1) for x in (left, right))
        return left @ right.swapaxes(1, 2)


@cache
def _reference_rule(dim, degree):
    if dim == 0:
        return np.zeros((1, 0)), np.ones(1)
    rule = create_quadrature(ufc_simplex(dim), degree)
    return np.array(rule.get_points()), np.array(rule.get_weights())


class OnCells(Rule):
    """Firedrake's ``dx(degree=degree)``."""

    def __init__(self, mesh, degree):
        points, weights = _reference_rule(mesh.geometric_dimension, degree)
        super().__init__(mesh, points[None])
        self.weights = np.outer(np.abs(self.determinant), weights)


class OnFacets(Rule):
    """Firedrake's ``ds(markers, degree=degree)``, or ``side`` 0 or 1 of its ``dS``.

    ``numbers`` tells which facet of its cell each one is, in FIAT's order.
    """

    def __init__(self, mesh, degree, markers="everywhere", side=None):
        dim = mesh.geometric_dimension
        facets = mesh.exterior_facets if side is None else mesh.interior_facets
        chosen = np.arange(facets.set.size)
        if markers != "everywhere":
            chosen = np.intersect1d(chosen, facets.subset(markers).indices)
        cells, numbers = (
            array.reshape(-1, 1 if side is None else 2)[chosen, side or 0].astype(int)
            for array in (facets.facet_cell, facets.local_facet_dat.data_ro_with_halos)
        )
        self.numbers, opposite = numbers, 1 - numbers if dim == 1 else numbers

        points, weights = _reference_rule(dim - 1, degree)
        hats, vertices = np.column_stack([1 - points.sum(axis=1), points]), np.eye(dim + 1, dim, -1)
        reference = [hats @ np.delete(vertices, corner, 0) for corner in range(dim + 1)]
        super().__init__(mesh, reference, cells, opposite)
        outward = np.vstack([np.ones(dim), -np.eye(dim)])[opposite]
        outward = np.einsum("ki,kij->kj", outward, self.inverse)
        length = np.linalg.norm(outward, axis=1)
        self.normal = outward / length[:, None]
        self.weights = np.outer(np.abs(self.determinant) * length, weights)


def at_points(function, points):
    """Evaluate a Function on one rank, in the cell that each point lies deepest in."""
    mesh = function.function_space().mesh()
    corners = corners_of(mesh)
    reference = (points - corners[:, :1]) @ np.linalg.inv(corners[:, 1:] - corners[:, :1])
    depth = np.minimum(reference.min(axis=2), 1 - reference.sum(axis=2))
    assert depth.max(axis=0).min() > -1e-12, "a point lies outside the mesh"
    cells, each = depth.argmax(axis=0), np.arange(len(points))
    return Samples(mesh, reference[cells, each][:, None], cells, each)(function)[:, 0]


def interpolated(V, expression):
    """Interpolate into a space whose degrees of freedom are point values, on one rank."""
    nodes = [[*dual.pt_dict][0] for dual in scalar_element(V).dual_basis()]
    u, samples = fd.Function(V), Samples(V.mesh(), [nodes])
    u.dat.data[V.cell_node_list] = samples(expression)
    return u


def projected(V, expression):
    """Project in L² onto a scalar space, on one rank."""
    u, dx = fd.Function(V), OnCells(V.mesh(), 2 * V.ufl_element().degree() + 6)
    v = dx.basis(V)
    u.dat.data[:] = spsolve(dx.matrix(V, v, V, v), dx.vector(V, v, dx(expression)))
    return u


def integral(density):
    """Integrate over the mesh, with the rule that Firedrake would choose."""
    degree = estimate_total_polynomial_degree(expand_derivatives(density))
    return OnCells(extract_unique_domain(density), degree).total(density)


def l2_norm(expression):
    return np.sqrt(integral(fd.inner(expression, expression)))


def diameters(mesh):
    corners = corners_of(mesh)
    return np.linalg.norm(corners[:, None] - corners[:, :, None], axis=3).max(axis=(1, 2))
