"""The patch-mesh engine: one vertex patch as a Firedrake mesh, with the paper's matrices."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from finat.ufl import BrokenElement
from firedrake import COMM_SELF, Function, FunctionSpace, TestFunction, TrialFunction
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc
from numpy.typing import ArrayLike
from scipy.linalg import qr
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from slepc4py import SLEPc

from fd_qi.arithmetic.printing import bound_text
from fd_qi.elements import forms
from fd_qi.elements.fluxes import facet_dofs, flux_element
from fd_qi.elements.lagrange import LagrangeElement
from fd_qi.elements.layout import StarSpace, star_space
from fd_qi.elements.spaces import make_function
from fd_qi.errors import LimitError, check_choice, pinch_error
from fd_qi.meshes.arrays import MeshArrays, build_mesh
from fd_qi.meshes.polygons import meant_as_polygon
from fd_qi.patches.enriched import Enrichment
from fd_qi.patches.extraction import DIRICHLET, NEUMANN, OUTER, extract, find_vertex
from fd_qi.runtime.matrices import PREFIX, dense_matrix
from fd_qi.runtime.types import Dirichlet, FloatArray, IntArray

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The dense pencil loses the square of the aspect ratio, and has no check on its rounding.
MAX_ASPECT = 1e4
MAX_FLUXES = 10_000


class Patch:
    """The patch of one vertex as a mesh of its own, with the paper's matrices, for inspection.

    Parameters
    ----------
    V : FunctionSpace
        A Lagrange space of degree p on simplices.
    vertex : int or array_like
        A CG1 node number, as in ``patch_constants(V).lambda_.dat.data_ro[vertex]``, or a point,
        which selects the nearest vertex. Under MPI the number is global, the call is collective,
        and every rank gets a copy of the patch.
    dirichlet : str, int, list or None
        The Dirichlet facets: "on_boundary", facet markers or group names, or None.

    Attributes
    ----------
    mesh : Mesh
        The cells at the vertex. Facet marker 1 is opposite the vertex, 2 is Dirichlet, and 3 is
        the rest of the domain's boundary.
    hat : Function
        ψ_a.
    broken_space, potential_space, flux_space : FunctionSpace
        Broken P_p, which also holds the flux problem's multiplier; continuous P_p; and RT_p.
    D, R : ndarray
        The matrices of v ↦ I^p(ψ_a v) − s_h^a(v) and of v ↦ r_h^a(v), on ``broken_space``.
    K, M : ndarray
        The stiffness matrix of ``broken_space``, and the mass matrix of ``flux_space``.
    lambda_, rho, h : float
        λ_a, ρ_a and h_a. λ_a² is the largest eigenvalue of DᵀKD v = μ RᵀMR v.
    extremal_function : Function
        A broken function that attains λ_a.

    Raises
    ------
    LimitError
        If the patch is too large or too stretched for dense matrices.
    MeshError, SpaceError, BoundaryError
        If the mesh or the space is outside the hypotheses, or a marker is unknown.
    """

    def __init__(
        self, V: WithGeometry, vertex: int | ArrayLike, *, dirichlet: Dirichlet = "on_boundary"
    ) -> None:
        space = star_space(V, dirichlet)
        comm, stars = space.stars.comm, space.stars
        owner, local = find_vertex(space, vertex)
        found = (extract(space, local), stars.vertex_name(local)) if comm.rank == owner else None
        self._set_up(space.element, *comm.bcast(found, root=owner))

    def _set_up(self, element: LagrangeElement, arrays: MeshArrays, name: str) -> None:
        self._element, self._name, self._markers = element, name, set(arrays.facet_markers)
        self.mesh = mesh = meant_as_polygon(build_mesh(arrays, COMM_SELF))
        self.broken_space = FunctionSpace(mesh, BrokenElement(element.ufl))
        self.potential_space = FunctionSpace(mesh, element.ufl)
        self._space = star_space(self.potential_space, self._present(DIRICHLET))
        stars = self._space.stars

        # The flux may jump across a Dirichlet facet that lies inside the domain.
        self._slits = self._space.dirichlet & (stars.across >= 0)
        flux = flux_element(element)
        self.flux_space = FunctionSpace(mesh, BrokenElement(flux) if self._slits.any() else flux)

        if self.flux_space.dim() > MAX_FLUXES:
            raise LimitError(
                f"The patch of {name} has {self.flux_space.dim()} flux unknowns, and dense "
                f'matrices allow {MAX_FLUXES}. Use patch_constants(V, method="batched").'
            )

        P1 = FunctionSpace(mesh, "CG", 1)
        self.hat = make_function(P1, np.ones(P1.dim()), "hat")
        self.hat.dat.data[P1.boundary_nodes(OUTER)] = 0
        self._centre = int(np.argmax(self.hat.dat.data_ro))
        self._corners = np.argmax(stars.cells == self._centre, axis=1)
        heights = stars.height[np.arange(len(stars.cells)), self._corners]
        self.h = float(stars.diameter.max())
        self.rho = float(1 + (stars.diameter / heights).max() / np.pi)

    def _present(self, *markers: int) -> list[int]:
        return [marker for marker in markers if marker in self._markers]

    def _free_nodes(self, V: WithGeometry, *markers: int) -> IntArray:
        fixed = [V.boundary_nodes(marker) for marker in self._present(*markers)]
        return np.setdiff1d(np.arange(V.dim()), np.concatenate([[], *fixed]))

    @cached_property
    def K(self) -> FloatArray:
        """The stiffness matrix of ``broken_space``."""
        W = self.broken_space
        return dense_matrix(forms.stiffness(TrialFunction(W), TestFunction(W)))

    @cached_property
    def M(self) -> FloatArray:
        """The mass matrix of ``flux_space``."""
        X = self.flux_space
        return dense_matrix(forms.mass(TrialFunction(X), TestFunction(X)))

    @cached_property
    def D(self) -> FloatArray:
        """The matrix of v ↦ I^p(ψ_a v) − s_h^a(v), on ``broken_space``."""
        slots, free = (
            self.broken_space.cell_node_list,
            self._free_nodes(self.potential_space, OUTER, DIRICHLET),
        )
        hat = np.empty(slots.size)
        hat[slots] = self._element.hat[:, self._corners].T
        conforming = _incidence(slots, self.potential_space.cell_node_list)[:, free]
        load = conforming.T @ self.K
        return (np.eye(slots.size) - conforming @ np.linalg.solve(load @ conforming, load)) * hat

    @cached_property
    def R(self) -> FloatArray:
        """The matrix of v ↦ r_h^a(v), from ``broken_space`` to ``flux_space``."""
        v, w = TrialFunction(self.broken_space), TestFunction(self.flux_space)
        load = dense_matrix(forms.gradient_pairing(self.hat * v, w))
        fluxes = self._admissible_fluxes()
        # The divergence has full rank, since the flux through the outer facets is free.
        divergence = fluxes.T @ dense_matrix(forms.divergence_pairing(v, w))
        solenoidal = fluxes @ qr(divergence)[0][:, divergence.shape[1] :]
        return solenoidal @ np.linalg.solve(solenoidal.T @ self.M @ solenoidal, solenoidal.T @ load)

    def _admissible_fluxes(self) -> FloatArray:
        """Return a basis of the fluxes with w·n = 0 on Neumann facets, as columns."""
        X = FunctionSpace(self.mesh, flux_element(self._element))
        free = self._free_nodes(X, NEUMANN)
        if not self._slits.any():
            return np.eye(X.dim())[:, free]
        slots = self.flux_space.cell_node_list
        cell, facet = np.nonzero(self._slits)
        one_side = self._space.stars.across[cell, facet] // (self._element.dim + 1) > cell
        dofs = np.array(facet_dofs(X.ufl_element()))[facet[one_side]]
        loose = np.eye(slots.size)[:, slots[cell[one_side, None], dofs].ravel()]
        return np.hstack([_incidence(slots, X.cell_node_list)[:, free], loose])

    @cached_property
    def _conforming(self) -> FloatArray:
        """A basis of the conforming functions, on which both sides of the pencil vanish.

        Broken basis functions that are joined across the facets form classes. Each class that is
        not joined to a Dirichlet facet gives one column.
        """
        space, slots = self._space, self.broken_space.cell_node_list
        element, ground = self._element, slots.size
        cell, facet = np.nonzero(space.dirichlet | (space.stars.across >= 0))
        here = slots[cell[:, None], element.facet_nodes[facet]]
        neighbour = space.stars.across[cell, facet] // (element.dim + 1)
        node = space.nodes[cell[:, None], element.facet_nodes[facet]]
        twin = np.argmax(space.nodes[neighbour][:, None] == node[:, :, None], axis=2)
        there = np.where(
            space.dirichlet[cell, facet, None], ground, slots[neighbour[:, None], twin]
        )
        graph = coo_array((np.ones(here.size), (here.ravel(), there.ravel())), (ground + 1,) * 2)
        _, classes = connected_components(graph, directed=False)

        inner = np.take_along_axis(slots, element.inner_nodes[self._corners], axis=1)
        loose = np.setdiff1d(classes[inner], classes[ground])
        if len(loose) != len(self._free_nodes(self.potential_space, OUTER, DIRICHLET)):
            raise pinch_error(self._name)
        return (classes[:ground, None] == np.setdiff1d(classes, classes[ground])).astype(float)

    @cached_property
    def _eigenpair(self) -> tuple[float, FloatArray]:
        stars = self._space.stars
        if (stars.diameter[:, None] > MAX_ASPECT * stars.height).any():
            raise LimitError(
                f"The cells at {self._name} are stretched by more than {MAX_ASPECT:g}, which is "
                'too much for the patch-mesh engine. Use patch_constants(V, method="batched").'
            )
        # Leaving out one basis function of each class leaves a complement of the kernel.
        v = np.zeros(self.broken_space.dim())
        jumps = np.setdiff1d(np.arange(len(v)), self._conforming.argmax(axis=0))
        if len(jumps) == 0:
            return 0.0, v
        D, R = self.D[:, jumps], self.R[:, jumps]
        square, v[jumps] = _largest_eigenpair(D.T @ self.K @ D, R.T @ self.M @ R)
        flux = self.R @ v
        return float(np.sqrt(square)), v / np.sqrt(flux @ self.M @ flux)

    @property
    def lambda_(self) -> float:
        """λ_a, the square root of the largest eigenvalue of DᵀKD v = μ RᵀMR v."""
        return self._eigenpair[0]

    @property
    def extremal_function(self) -> Function:
        """A broken function that attains λ_a, with ‖r_h^a‖ = 1 and the least L² norm.

        It is zero on a patch that has no jumps.
        """
        W, v, kernel = self.broken_space, self._eigenpair[1], self._conforming
        load = kernel.T @ dense_matrix(forms.mass(TrialFunction(W), TestFunction(W)))
        least = v - kernel @ np.linalg.solve(load @ kernel, load @ v)
        return make_function(W, least, "extremal_function")

    def attained(self, norm: str = "h1") -> tuple[float, Function]:
        """Return a lower bound on the best κ_a ("h1") or κ⁰_a ("l2"), and a function attaining it.

        The function is continuous, of higher degree, and scaled to E_a = 1.
        """
        check_choice("norm", norm, ("h1", "l2"))
        enrichment = Enrichment(self.potential_space, self._space)
        ratio, values = enrichment.attain(self._centre)[norm == "l2"]
        u = Function(enrichment.V, name="attaining_function")
        u.dat.data[enrichment.V.cell_node_list] = values
        return ratio, u

    def plot(self) -> "Figure":
        """Draw the patch with its extremal function."""
        from fd_qi.reporting.patches import patch_figure

        lambda_, rho = (bound_text(value, style=".4g") for value in (self.lambda_, self.rho))
        title = f"extremal function: λ = {lambda_}, ρ = {rho}"
        return patch_figure(self.extremal_function, self._element, title, to_scale=self.rho < 5)

    def __repr__(self) -> str:
        return f"Patch({self._name}, {self.mesh.num_cells()} cells, degree {self._element.degree})"


class LocalPatch(Patch):
    """The patch of an owned vertex, built with no communication."""

    def __init__(self, space: StarSpace, vertex: int) -> None:
        self._set_up(space.element, extract(space, vertex), space.stars.vertex_name(vertex))


def _incidence(slots: IntArray, nodes: IntArray) -> FloatArray:
    """Return the matrix that embeds a space with ``nodes`` in its broken version."""
    matrix = np.zeros((slots.size, nodes.max() + 1))
    matrix[slots, nodes] = 1
    return matrix


def _largest_eigenpair(A: FloatArray, B: FloatArray) -> tuple[float, FloatArray]:
    """Solve A v = μ B v with SLEPc, for a positive definite B."""
    left, right = (
        PETSc.Mat().createDense(X.shape, array=(X + X.T) / 2, comm=PETSc.COMM_SELF) for X in (A, B)
    )
    solver = SLEPc.EPS().create(PETSc.COMM_SELF)
    solver.setOptionsPrefix(PREFIX)
    solver.setOperators(left, right)
    solver.setProblemType(SLEPc.EPS.ProblemType.GHEP)
    solver.setType(SLEPc.EPS.Type.LAPACK)
    solver.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_REAL)
    solver.solve()
    vector = left.createVecRight()
    return solver.getEigenpair(0, vector).real, vector.array.copy()
