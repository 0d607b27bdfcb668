"""Reference tensors: the cell matrices of the UFL forms, as linear functions of the cell's metric.

On a straight simplex, each matrix is a fixed combination of the numbers in ``Simplices.metric``.
Assembling the form on d (d + 1) / 2 cells of different shapes determines that combination for
every cell of every mesh. A tensor has shape (terms, rows, columns).
"""

from collections.abc import Callable
from functools import cache

import numpy as np
from finat.ufl import BrokenElement
from finat.ufl.finiteelementbase import FiniteElementBase
from firedrake import COMM_SELF, Function, FunctionSpace, TestFunction, TrialFunction
from pyadjoint import no_annotations
from ufl import Form

from fd_qi.elements import forms
from fd_qi.elements.lagrange import LagrangeElement, reference_vertices
from fd_qi.meshes.arrays import MeshArrays, build_mesh
from fd_qi.meshes.simplices import Simplices
from fd_qi.runtime.matrices import dense_matrix
from fd_qi.runtime.types import FloatArray


class Probe:
    """A mesh of one cell that takes any shape, for the forms to be assembled on."""

    @no_annotations
    def __init__(self, dim: int) -> None:
        self.dim = dim
        self._mesh = build_mesh(
            MeshArrays(reference_vertices(dim), np.arange(dim + 1)[None]), COMM_SELF
        )
        self._vertices = self._mesh.coordinates.function_space().cell_node_list[0]
        self._weight = Function(FunctionSpace(self._mesh, "CG", 1))

    @no_annotations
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


probe_cell = cache(Probe)


def on_reference_cell(tensor: FloatArray, dim: int) -> FloatArray:
    """Return the matrix that a tensor in one metric has on the reference cell."""
    return np.tensordot(np.eye(dim)[np.triu_indices(dim)], tensor, 1)


@cache
def stiffness(element: LagrangeElement) -> FloatArray:
    """Return the tensor of the stiffness matrix, whose terms are the first metric."""
    broken = BrokenElement(element.ufl)
    return probe_cell(element.dim).tensor(forms.stiffness, broken, flux=False)


@cache
def mass(element: LagrangeElement) -> FloatArray:
    """Return the mass matrix of the reference cell. That of a cell is |det B| times it."""
    broken = BrokenElement(element.ufl)
    return probe_cell(element.dim).matrix(forms.mass, broken, broken)


@cache
def inverse_mass(element: LagrangeElement) -> FloatArray:
    """Return the inverse of that mass matrix."""
    return np.linalg.inv(mass(element)).astype(float)
