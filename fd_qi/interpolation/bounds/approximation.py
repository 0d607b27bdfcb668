"""Ju with its errors and their guaranteed bounds."""

from collections.abc import Callable
from functools import cache, partial

import numpy as np
from firedrake import Function
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc

from fd_qi.elements.layout import StarSpace, star_space
from fd_qi.elements.spaces import cell_function, cell_values
from fd_qi.errors import TargetError, check_choice, keyword
from fd_qi.interpolation.bounds.certificate import Certificate
from fd_qi.interpolation.constants.weights import BOUNDS, BoundWeights, check_bound
from fd_qi.interpolation.operator.interpolator import pull_back, reconstruct
from fd_qi.interpolation.operator.local_best import check_quadrature_degree, target_for
from fd_qi.interpolation.operator.tape import record
from fd_qi.meshes.markers import listed_markers
from fd_qi.patches.batched import BatchedEngine
from fd_qi.quadrature.hypotheses import check_continuity, check_dirichlet, check_underflow
from fd_qi.quadrature.jumps import TOLERANCE
from fd_qi.quadrature.layers import holds_energy
from fd_qi.quadrature.regions import Cells, Facets
from fd_qi.quadrature.representable import check_representable
from fd_qi.quadrature.resolved import Miss, Resolved, resolve, warn
from fd_qi.quadrature.rule import default_degree
from fd_qi.quadrature.subdivision import DEFAULT_TOLERANCE, check_tolerance
from fd_qi.reporting.tables import NORMS
from fd_qi.runtime.calls import entry_point
from fd_qi.runtime.parallel import global_max, global_sum
from fd_qi.runtime.types import Dirichlet, FloatArray
from fd_qi.targets.base import Target


class Approximation:
    """Ju for a function that has passed the checks, ready for any of the bounds."""

    space: StarSpace
    target: Target
    resolved: Resolved
    interpolant: Function
    squared_errors: tuple[FloatArray, FloatArray]  # of Ju on each cell, in H¹ and in L²
    quadrature_error: float
    miss: Miss | None  # for the caller to report
    _bound: Callable[[str], BoundWeights]

    def __init__(
        self,
        u: object,
        V: WithGeometry,
        dirichlet: Dirichlet,
        gradient: Callable | None = None,
        quadrature_degree: int | None = None,
        quadrature_tolerance: float = DEFAULT_TOLERANCE,
    ) -> None:
        check_quadrature_degree(quadrature_degree)
        check_tolerance(quadrature_tolerance)
        self.space = space = star_space(V, dirichlet)
        engine, self._bound = BatchedEngine(space), cache(partial(BoundWeights, space))
        self.target = target = target_for(u, V, gradient)
        if not target.has_gradient:
            raise TargetError(
                "A certificate needs the gradient of a Python callable. Pass gradient=, a callable "
                "that returns the partial derivatives, or write u as a UFL expression."
            )

        def measure(degree: int | None) -> tuple[Resolved, Function, tuple[FloatArray, FloatArray]]:
            resolved = resolve(
                target, space.element, Cells(space.stars), 1, quadrature_tolerance, degree
            )
            interpolant = reconstruct(V, engine, resolved.coefficients, target.shape)
            return resolved, interpolant, resolved.squared_errors(cell_values(interpolant))

        check_representable(target, Cells(space.stars), holds_energy)
        self.resolved, self.interpolant, self.squared_errors = measure(None)
        self._check_hypotheses()
        self.quadrature_error, self.miss = self.resolved.quadrature_error, self.resolved.miss
        if quadrature_degree is not None:
            # The adaptive result tells how good the user's rule is.
            exact = self._norms()
            self.resolved, self.interpolant, self.squared_errors = measure(quadrature_degree)
            if exact[0] > self.resolved.noise:
                self.quadrature_error += float(np.abs(self._norms() / exact - 1).max())
            if self.quadrature_error > quadrature_tolerance:
                where = self.miss.where if self.miss else ""
                self.miss = Miss("u", self.quadrature_error, quadrature_tolerance, where)

    def _check_hypotheses(self) -> None:
        space, stars, values = self.space, self.space.stars, self.resolved.coefficients
        middle = global_sum(stars.comm, values) / stars.comm.allreduce(values.size)
        variation, size = (global_max(stars.comm, np.abs(v)) for v in (values - middle, values))
        check_underflow("u", size)
        check_continuity(self.target, self.resolved.region, TOLERANCE * variation)
        if space.markers:
            facets = Facets(stars, np.flatnonzero(space.dirichlet[stars.own_cells]))
            check_dirichlet(self.target, facets, TOLERANCE * size, default_degree(space.element))

    def norm(self, squares: FloatArray) -> float:
        """Return the square root of the sum of ``squares`` over all cells."""
        return float(np.sqrt(global_sum(self.space.stars.comm, squares)))

    def _norms(self) -> FloatArray:
        return np.array([*map(self.norm, (self.resolved.energy, *self.squared_errors))])

    @PETSc.Log.EventDecorator("fd_qi.bounds")
    def certificate(self, kind: str) -> Certificate:
        """Evaluate one of BOUNDS."""
        stars, mesh = self.space.stars, self.interpolant.function_space().mesh()
        bound, e2 = self._bound(kind), self.resolved.energy
        local_best_h1, error_h1, error_l2 = map(float, self._norms())
        (bound_h1, squares_h1), (bound_l2, squares_l2) = (bound.total(n, e2) for n in NORMS)
        self._check_bound(error_h1, bound_h1)

        patch_errors = np.sqrt(stars.over_stars(np.add, stars.cell_halo.extend(e2)))
        cell_bounds = bound.on_cells(np.sqrt(e2), patch_errors)
        fields = {
            "cell_error_h1": np.sqrt(self.squared_errors[0]),
            "cell_error_l2": np.sqrt(self.squared_errors[1]),
            "cell_bound_h1": cell_bounds[0],
            "cell_bound_l2": cell_bounds[1],
            "indicators": np.sqrt(squares_h1),
            "indicators_l2": np.sqrt(squares_l2),
        }
        return Certificate(
            self.interpolant,
            kind,
            *(local_best_h1, error_h1, error_l2, bound_h1, bound_l2),
            *(bound.c_omega, self.quadrature_error, self.target.sampled),
            **{name: cell_function(mesh, values, name) for name, values in fields.items()},
            _markers=self.space.markers,
        )

    def cautious(self, kind: str, norm: str) -> tuple[float, Function]:
        """Return a bound and its indicators, with each e_K² raised by its quadrature error."""
        bound, e2 = self._bound(kind), self.resolved.energy + self.resolved.energy_error
        mesh = self.interpolant.function_space().mesh()
        total, squares = bound.total(norm, e2)
        return total, cell_function(mesh, np.sqrt(squares), "indicators")

    def _check_bound(self, error: float, bound: float) -> None:
        """Refuse if the measured error shows that a violation slipped past the sampled checks."""
        if error * (1 - self.quadrature_error) > bound * (1 + 1e-9) + 100 * self.resolved.noise:
            raise TargetError(
                f"The error {error:.3g} exceeds its bound {bound:.3g}, so u has a small jump or a "
                "small value on the Dirichlet boundary. Remove it, or pass "
                f"{keyword('dirichlet=None')}."
            )


@entry_point
def certify(
    u: object,
    V: WithGeometry,
    bound: str = "localized",
    *,
    dirichlet: Dirichlet = "on_boundary",
    gradient: Callable | None = None,
    quadrature_degree: int | None = None,
    quadrature_tolerance: float = DEFAULT_TOLERANCE,
) -> Certificate:
    """Compute Ju, its errors, and bounds on them that hold up to quadrature and rounding.

    Each bound is a weighted norm of the local-best errors e_K = ‖∇(u − πu)‖_K, with weights that
    are computed from the mesh alone.

    Parameters
    ----------
    u : expression, Function, str or callable
        A UFL expression, a Function on any mesh that covers that of ``V``, a formula such as
        "sin(pi*x)", or a vectorized callable of the points. It must be in H¹, and vanish on the
        Dirichlet facets.
    V : FunctionSpace
        A Lagrange space of degree p on simplices.
    bound : {"localized", "uniform", "sharp", "optimal"}
        "uniform" is the paper's Theorems 4.2 and 4.3. "localized" keeps the constant of each
        patch in the place of their maximum, and "sharp" has smaller ones. "optimal" takes a
        global factorization, and has the cell bounds and indicators of "sharp".
    dirichlet : str, int, list or None
        The Dirichlet facets: "on_boundary", facet markers or group names, or None.
    gradient : callable, optional
        The gradient of a callable ``u``, with values of shape (..., d, points).
    quadrature_degree : int, optional
        The degree of a single rule to use in place of the adaptive quadrature.
    quadrature_tolerance : float
        The relative accuracy that the quadrature aims at. A QuadratureWarning reports a miss.

    Returns
    -------
    Certificate
        Ju, its errors in H¹ and L², and their bounds, on the whole mesh and on each cell.

    Raises
    ------
    TargetError
        If ``u`` cannot be evaluated, or is not in H¹.
    BoundaryError
        If ``u`` does not vanish on the Dirichlet facets, or a marker is unknown.
    MeshError, SpaceError, LimitError
        If the mesh or the space is outside the hypotheses or beyond the limits.

    Examples
    --------
    >>> import firedrake as fd, fd_qi
    >>> V = fd.FunctionSpace(fd.UnitSquareMesh(4, 4), "CG", 1)
    >>> result = fd_qi.certify("sin(pi*x) * sin(pi*y)", V, "sharp")
    >>> result.local_best_h1 <= result.error_h1 <= result.bound_h1
    True
    >>> print(f"{result.bound_h1 / result.error_h1:.1f}")
    1.8
    """
    check_choice("bound", bound, BOUNDS)
    dirichlet = listed_markers(dirichlet)
    if bound == "optimal":
        check_bound(star_space(V, dirichlet), bound)
    quadrature = quadrature_degree, quadrature_tolerance
    approximation = Approximation(u, V, dirichlet, gradient, *quadrature)
    warn(approximation.miss)

    def replay(u: object) -> Function:
        return Approximation(u, V, dirichlet, gradient, *quadrature).interpolant

    record(approximation.interpolant, u, replay, partial(pull_back, dirichlet=dirichlet))
    return approximation.certificate(bound)
