"""Guaranteed bounds on the error of any approximation to the solution of a Diffusion problem.

This is the public call and its result. ``reconstruction_of`` checks the hypotheses and builds the
flux and the potential, and estimator/upper.py adds up the theorem of docs/estimates.md.
"""

from functools import cached_property
from os import PathLike
from pathlib import Path

import numpy as np
from firedrake import Function
from firedrake.petsc import PETSc
from matplotlib.figure import Figure
from pyadjoint import no_annotations

from fd_qi.diffusion.dirichlet.values import boundary_values_of
from fd_qi.diffusion.estimator.coercivity import coercivity_of
from fd_qi.diffusion.estimator.lower import lower_bound
from fd_qi.diffusion.estimator.reconstruction import Reconstruction, nodal_values, reconstruct
from fd_qi.diffusion.estimator.upper import UpperBound, upper_bound
from fd_qi.diffusion.forms.balance import check_balance
from fd_qi.diffusion.forms.bilinear import BilinearForm
from fd_qi.diffusion.forms.sources import load_of
from fd_qi.diffusion.maximum.bound import max_error_of_any
from fd_qi.diffusion.problem import Diffusion
from fd_qi.elements.spaces import cell_function
from fd_qi.errors import MeshError, OptionError, SpaceError
from fd_qi.meshes.markers import WHOLE_BOUNDARY, marked_facets
from fd_qi.meshes.stars import stars_of
from fd_qi.quadrature.resolved import warn
from fd_qi.quadrature.subdivision import DEFAULT_TOLERANCE
from fd_qi.reporting.fields import Field
from fd_qi.reporting.pictures import cell_figure
from fd_qi.reporting.saving import Fields, Files, mesh_figure, save_files, vertex_means
from fd_qi.reporting.tables import summary
from fd_qi.runtime.calls import entry_point
from fd_qi.runtime.files import as_folder, write_json
from fd_qi.runtime.parallel import global_any
from fd_qi.targets.inputs import is_parameter


class Estimate:
    """The result of ``estimate``.

    Errors are in the norm |||v|||² = (A∇_h v, ∇_h v) + (c v, v) + (α v, v)_∂. With a velocity, it
    has the positive parts of c − ½∇·b and α + ½ b·n in the place of c and α.

    Attributes
    ----------
    upper
        A guaranteed upper bound on the error.
    indicators
        A DG0 Function whose squares sum to the square of ``upper``.
    parts
        The norm of each term of the bound: "flux", "oscillation", "boundary", "nonconformity" and
        "solver". Iterating lowers the last, and refining the others. ``upper`` is at most their
        sum.
    quadrature_error
        The share of ``upper`` that allows for the quadrature of the data.
    """

    def __init__(self, bound: UpperBound) -> None:
        self._bound, self._mesh = bound, bound.fields.form.mesh
        self.upper, self.parts = bound.value, bound.parts
        self.quadrature_error = bound.quadrature_error
        self.indicators = cell_function(self._mesh, np.sqrt(bound.squares), "indicators")

    def _check_unmoved(self) -> None:
        if stars_of(self._mesh) is not self._bound.fields.form.stars:
            raise MeshError("The mesh has moved since this estimate was made. Call estimate again.")

    @cached_property
    @no_annotations
    def lower(self) -> float:
        """A guaranteed lower bound. The first use is collective, and solves in degree p + 1."""
        self._check_unmoved()
        return lower_bound(self._bound)

    @cached_property
    @no_annotations
    def max_error(self) -> float:
        """A guaranteed bound on the largest |u − u_h|, in 1D and 2D. The first use is collective.

        It raises an FdQiError in 3D, and in the other cases that docs/extremes.md lists.
        """
        self._check_unmoved()
        return max_error_of_any(self._bound.fields)

    @cached_property
    @no_annotations
    def flux(self) -> Function:
        """The equilibrated σ, which approximates −A∇u, in RT. The first use is collective.

        The space is broken if there are Dirichlet facets or sheets inside the domain.
        """
        self._check_unmoved()
        fields, form = self._bound.fields, self._bound.fields.form
        slits = form.frozen.dirichlet & ~marked_facets(self._mesh, (WHOLE_BOUNDARY,))
        sheets = {*fields.residual.load.densities} - {form.cells, form.boundary}
        broken = bool(sheets) or global_any(form.comm, slits)
        return fields.flux.function(fields.residual.reference_gradient(), broken)

    def plot(self) -> Figure:
        """Draw the indicators, which show where the bound comes from."""
        return cell_figure(self._mesh, "energy indicators η$_K$", self.indicators.dat.data_ro)

    def plot_solution(self) -> Figure:
        """Draw u_h with the outlines of the materials. In 3D, draw the cut that shows the most."""
        self._check_unmoved()
        residual = self._bound.fields.residual
        A = residual.form.energy.diffusion.coefficient
        sizes = None if A.varies else A.largest_of_mean
        return Field(self._mesh, residual.element, residual.values, sizes).figure("solution u$_h$")

    @entry_point
    def save(self, directory: str | PathLike) -> list[Path]:
        """Write estimate.json, three pictures and result.vtu, and return their paths."""
        directory = as_folder("directory", directory)
        path, names = Path(directory, "estimate.json"), ("upper", "lower", "quadrature_error")
        record = {name: getattr(self, name) for name in (*names, "parts")}
        write_json(path, record, self._mesh.comm)
        return [path, *save_fields(self, directory)]

    def __repr__(self) -> str:
        known = {"lower": self.lower} if "lower" in vars(self) else {}
        largest = max(self.parts, key=self.parts.__getitem__)
        return summary("Estimate", **known, upper=self.upper, largest_part=largest)


def save_fields(result: Estimate, directory: str | PathLike) -> list[Path]:
    """Write the pictures and the VTU file alone, which do not need ``lower``."""
    mesh, residual = result._mesh, result._bound.fields.residual
    points = {"solution": vertex_means(mesh, residual.element, residual.values)}
    files: Files = {
        "mesh.png": mesh_figure(mesh),
        "indicators.png": result.plot(),
        "result.vtu": Fields(points, {"indicators": result.indicators}),
        "solution.png": result.plot_solution(),
    }
    return save_files(directory, mesh, files)


def check_problem(problem: object) -> None:
    """Raise an OptionError unless ``problem`` is a Diffusion."""
    if not isinstance(problem, Diffusion):
        raise OptionError(f"Expected a fd_qi.Diffusion problem, not {type(problem).__name__}.")


def reconstruction_of(u_h: Function, problem: Diffusion, tolerance: float) -> Reconstruction:
    """Check a user's ``u_h`` and ``problem``, and return the flux and the potential."""
    if not isinstance(u_h, Function) or u_h.ufl_shape or is_parameter(u_h):
        raise SpaceError(
            "u_h must be a scalar Firedrake Function. Interpolate an expression first, or take one "
            "of the subfunctions."
        )
    check_problem(problem)
    form = BilinearForm(problem, u_h.function_space().mesh(), tolerance)
    load, g = load_of(form, problem), boundary_values_of(form, problem)
    element, values = nodal_values(form, u_h)
    coercivity_of(form)  # refuses a velocity for which no bound holds
    check_balance(load, element)
    return reconstruct(load, g, element, values)


@entry_point
@PETSc.Log.EventDecorator("fd_qi.estimate")
@no_annotations
def estimate(
    u_h: Function, problem: Diffusion, *, quadrature_tolerance: float = DEFAULT_TOLERANCE
) -> Estimate:
    """Bound the energy error of any approximation to the solution of a problem.

    This is the equilibrated flux estimator of docs/estimates.md. It has no unknown constant, and
    assumes no Galerkin orthogonality.

    Parameters
    ----------
    u_h : Function
        Any scalar one that is a polynomial on each cell: Lagrange, DG or Crouzeix–Raviart. It need
        not solve any discrete problem, nor have the right boundary values.
    problem : Diffusion
        The problem whose exact solution is meant, on the mesh of ``u_h``.
    quadrature_tolerance : float, default 0.005
        The relative accuracy that the quadrature of the data aims at.

    Returns
    -------
    Estimate
        The bounds from both sides, and indicators of where to refine.

    Raises
    ------
    FdQiError
        If the mesh, the data or ``u_h`` are outside the hypotheses of the theorem.

    Examples
    --------
    On n equal intervals, the error of linear elements for −u″ = 1 is 1 / (n √12).

    >>> import firedrake as fd
    >>> import fd_qi
    >>> problem = fd_qi.Diffusion(source=1)
    >>> u_h = problem.galerkin(fd.FunctionSpace(fd.UnitIntervalMesh(4), "CG", 1))
    >>> bound = fd_qi.estimate(u_h, problem)
    >>> bound.lower <= 1 / (4 * 12**0.5) <= bound.upper < 0.0722
    True
    """
    bound = upper_bound(reconstruction_of(u_h, problem, quadrature_tolerance))
    bound.fields.form.binding.warn()
    warn(bound.miss)
    return Estimate(bound)
