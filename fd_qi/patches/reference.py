"""Reference tensors: the cell matrices of the UFL forms, as linear functions of the cell's metric.

On a straight simplex, each matrix is a fixed combination of the numbers in ``Simplices.metric``.
Assembling the form on d (d + 1) / 2 cells of different shapes determines that combination for
every cell of every mesh. A tensor has shape (terms, rows, columns).
"""

from collections.abc import Callable
from functools import cache

import numpy as np
from finat.element_factory import create_element
from finat.ufl import BrokenElement, FiniteElement, VectorElement
from finat.ufl.finiteelementbase import FiniteElementBase
from firedrake import COMM_SELF, Function, FunctionSpace, TestFunction, TrialFunction
from scipy.linalg import block_diag, cholesky, qr, solve_triangular
from ufl import Form

from fd_qi.meshes.arrays import MeshArrays, build_mesh
from fd_qi.meshes.simplices import Simplices
from fd_qi.patches import forms
from fd_qi.patches.element import LagrangeElement, reference_vertices
from fd_qi.runtime.matrices import dense_matrix
from fd_qi.runtime.types import FloatArray


def flux_element(element: LagrangeElement) -> FiniteElement:
    """Return the paper's RT_p, which Firedrake numbers p + 1. In 1D that is P_{p+1}."""
    return _hdiv_element("RT", element, element.degree + 1)


def _hdiv_element(family: str, element: LagrangeElement, degree: int) -> FiniteElement:
    if element.dim == 1:
        return VectorElement("Lagrange", element.ufl.cell, degree)
    return FiniteElement(family, element.ufl.cell, degree)


class _Probe:
    """A mesh of one cell that takes any shape, for the forms to be assembled on."""

    def __init__(self, dim: int) -> None:
        self.dim = dim
        self._mesh = build_mesh(
            MeshArrays(reference_vertices(dim), np.arange(dim + 1)[None]), COMM_SELF
        )
        self._vertices = self._mesh.coordinates.function_space().cell_node_list[0]
        self._weight = Function(FunctionSpace(self._mesh, "CG", 1))

    def matrix(
        self,
        form: Callable[..., Form],
        trial: FiniteElementBase,
        test: FiniteElementBase,
        shape: FloatArray | None = None,
        weight: FloatArray | None = None,
    ) -> FloatArray:
        """Assemble ``form`` on the cell with vertices ``shape``, in the elements' own numbering.

        ``weight`` holds the vertex values of a linear factor of the trial function.
        """
        shape = reference_vertices(self.dim) if shape is None else shape
        self._mesh.coordinates.dat.data.reshape(-1, self.dim)[self._vertices] = shape
        U, V = FunctionSpace(self._mesh, trial), FunctionSpace(self._mesh, test)
        u = TrialFunction(U)
        if weight is not None:
            self._weight.dat.data[self._vertices] = weight
            u = self._weight * u
        dense = dense_matrix(form(u, TestFunction(V)))
        return dense[np.ix_(V.cell_node_list[0], U.cell_node_list[0])]

    def tensor(
        self, form: Callable[..., Form], element: FiniteElementBase, flux: bool
    ) -> FloatArray:
        """Return the tensor of a symmetric form in the first or, for a ``flux``, second metric."""
        pairs = np.transpose(np.triu_indices(self.dim))
        shapes = np.tile(reference_vertices(self.dim), (len(pairs), 1, 1))
        shapes[np.arange(len(pairs)), 1 + pairs[:, 0], pairs[:, 1]] += 1
        cells = np.arange(len(pairs) * (self.dim + 1)).reshape(len(pairs), -1)
        metrics = np.hsplit(Simplices(shapes.reshape(-1, self.dim), cells).metric[:, :-1], 2)[flux]
        matrices = np.array([self.matrix(form, element, element, shape) for shape in shapes])
        tensor = np.tensordot(np.linalg.inv(metrics), matrices, 1)
        return (tensor + tensor.transpose(0, 2, 1)) / 2


_probe = cache(_Probe)


@cache
def stiffness(element: LagrangeElement) -> FloatArray:
    """Return the tensor of the stiffness matrix, whose terms are the first metric."""
    broken = BrokenElement(element.ufl)
    return _probe(element.dim).tensor(forms.stiffness, broken, flux=False)


@cache
def mass(element: LagrangeElement) -> FloatArray:
    """Return the mass matrix of the reference cell. That of a cell is |det B| times it."""
    broken = BrokenElement(element.ufl)
    return _probe(element.dim).matrix(forms.mass, broken, broken)


def facet_dofs(flux: FiniteElement) -> list[list[int]]:
    """Return the flux element's degrees of freedom on the facet opposite each corner."""
    dim = flux.cell.topological_dimension
    dofs = create_element(flux).entity_dofs()[dim - 1]
    return [dofs[1 - corner if dim == 1 else corner] for corner in range(dim + 1)]


def _pairings(
    element: LagrangeElement, flux: FiniteElement, weight: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return (∇(weight v), w) and (weight v, div w), with a row for each v in P_p.

    By Stokes, their sum holds the moments of the outward flux against weight v.
    """
    probe, broken = _probe(element.dim), BrokenElement(element.ufl)
    return (
        probe.matrix(forms.gradient_pairing, broken, flux, weight=weight).T,
        probe.matrix(forms.divergence_pairing, broken, flux, weight=weight).T,
    )


def _constrained_basis(gram: FloatArray, constraints: FloatArray, values: FloatArray) -> FloatArray:
    """Return a basis of the null space of ``constraints``, then a solution for each of ``values``.

    The basis is orthonormal in ``gram``, and the solutions have the least norm.
    """
    factor = cholesky(gram)
    q, r = qr(solve_triangular(factor, constraints.T, trans="T"))
    rank = len(constraints)
    solutions = q[:, :rank] @ solve_triangular(r[:rank], values, trans="T")
    return solve_triangular(factor, np.hstack([q[:, rank:], solutions]))


def _on_reference_cell(tensor: FloatArray, dim: int) -> FloatArray:
    return np.tensordot(np.eye(dim)[np.triu_indices(dim)], tensor, 1)


@cache
def paper_flux_energy(element: LagrangeElement) -> FloatArray:
    """Return, for each corner a, the tensor of ‖w‖² on the divergence-free fields of RT_p.

    The last coordinates of w are the moments (w·n, ψ_a v)_F, for the facets F that contain a and
    the basis functions v of their nodes. The coordinates before those are free. The terms are the
    second metric.
    """
    dim, flux = element.dim, flux_element(element)
    flux_mass = _probe(dim).tensor(forms.mass, flux, flux=True)
    _, divergence = _pairings(element, flux, np.ones(dim + 1))
    tensors = []
    for corner, hat in enumerate(np.eye(dim + 1)):
        boundary = np.add(*_pairings(element, flux, hat))
        moments = np.vstack(
            [
                boundary[element.facet_nodes[facet]] * np.isin(range(boundary.shape[1]), dofs)
                for facet, dofs in enumerate(facet_dofs(flux))
                if facet != corner
            ]
        )
        constraints = np.vstack([moments, divergence])
        basis = _constrained_basis(
            _on_reference_cell(flux_mass, dim), constraints, np.eye(len(constraints), len(moments))
        )
        tensors.append(basis.T @ flux_mass @ basis)
    return np.array(tensors)


@cache
def sharp_flux_energy(element: LagrangeElement) -> FloatArray:
    """Return the tensor of ‖w − ∇q‖², for q in P_p and w in [P_{p+2}]^d of constant divergence.

    The normal trace of w lies in P_p on each facet. The last coordinates are its moments
    (w·n, v)_F on all d + 1 facets. The coordinates before those, for q and for the fields with no
    normal trace, are free. The terms are the whole metric.
    """
    dim, probe, ones = element.dim, _probe(element.dim), np.ones(element.dim + 1)
    flux = _hdiv_element("BDM", element, element.degree + 2)
    flux_mass = probe.tensor(forms.mass, flux, flux=True)
    normal_mass = probe.matrix(forms.normal_mass, flux, flux)
    gradient, divergence = _pairings(element, flux, ones)

    # Among all traces with given moments against P_p, the one of least norm lies in P_p.
    on_facets, traces = facet_dofs(flux), []
    for nodes, dofs in zip(element.facet_nodes, on_facets, strict=True):
        moments = (gradient + divergence)[np.ix_(nodes, dofs)]
        basis = _constrained_basis(normal_mass[np.ix_(dofs, dofs)], moments, np.eye(len(nodes)))
        traces.append(basis[:, -len(nodes) :])

    # The divergence is constant if it is orthogonal to the polynomials of mean zero.
    tests = element.with_degree(element.degree + 1)
    tested = probe.matrix(forms.divergence_pairing, BrokenElement(tests.ufl), flux, weight=ones).T
    mean_free = (tested - np.outer(tests.means, tested.sum(axis=0)))[1:]

    constraints = np.vstack([np.eye(len(normal_mass))[np.concatenate(on_facets)], mean_free])
    values = np.pad(block_diag(*traces), [(0, len(mean_free)), (0, 0)])
    basis = _constrained_basis(_on_reference_cell(flux_mass, dim), constraints, values)

    # Leaving out the first node removes the constant from q.
    q, w = slice(element.size - 1), slice(element.size - 1, None)
    pairs, size = len(flux_mass), element.size - 1 + basis.shape[1]
    tensor = np.zeros((2 * pairs + 1, size, size))
    tensor[:pairs, q, q] = stiffness(element)[:, 1:, 1:]
    tensor[pairs:-1, w, w] = basis.T @ flux_mass @ basis
    tensor[-1, q, w] = -gradient[1:] @ basis
    tensor[-1, w, q] = tensor[-1, q, w].T
    return tensor
