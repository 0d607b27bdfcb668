"""Meshes adapted to a known function, by the localized bounds on the error of Ju."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Unpack

from firedrake import Function
from firedrake.functionspaceimpl import WithGeometry
from firedrake.mesh import MeshGeometry

from fd_qi.adaptivity.controls import Controls, LoopOptions, check_function
from fd_qi.adaptivity.goals.base import Criterion, Goal, Measured
from fd_qi.adaptivity.loop import Loop
from fd_qi.adaptivity.run import Run
from fd_qi.adaptivity.signatures import OnPoints
from fd_qi.elements.layout import star_space
from fd_qi.elements.spaces import check_degree
from fd_qi.errors import check_choice
from fd_qi.interpolation.bounds.approximation import Approximation
from fd_qi.interpolation.bounds.certificate import Certificate, save_fields
from fd_qi.interpolation.constants.weights import BOUNDS, check_bound
from fd_qi.meshes.checks import check_mesh
from fd_qi.meshes.markers import Markers, resolve_markers
from fd_qi.quadrature.subdivision import DEFAULT_TOLERANCE
from fd_qi.reporting.tables import NORMS, bound_entry, ratio, summary
from fd_qi.runtime.calls import entry_point
from fd_qi.runtime.types import Dirichlet
from fd_qi.targets.dispatch import made_for


@dataclass(frozen=True, repr=False)
class Step:
    """The numbers of one mesh of ``adapt``.

    Attributes
    ----------
    dofs, cells
        ``V.dim()``, and the number of cells.
    local_best_h1
        ‖∇_h(u − πu)‖, the error of the best approximation on each cell.
    error_h1, error_l2
        ‖∇(u − Ju)‖ and ‖u − Ju‖.
    bound_h1, bound_l2
        The guaranteed bounds on those two.
    c_omega, quadrature_error
        As in a Certificate.
    """

    dofs: int
    cells: int
    local_best_h1: float
    error_h1: float
    error_l2: float
    bound_h1: float
    bound_l2: float
    c_omega: float
    quadrature_error: float

    def __repr__(self) -> str:
        return summary("Step", dofs=self.dofs, error_h1=self.error_h1, bound_h1=self.bound_h1)


@dataclass(kw_only=True)
class _Interpolation(Goal[Step, Certificate]):
    """The bound on the error of Ju."""

    target: object
    gradient: Callable | None
    degree: int
    bound: str
    markers: Markers
    norm: str
    quadrature_tolerance: float

    step_type = Step
    headings = "error", "bound", "effectivity", "c_Ω"

    def __post_init__(self) -> None:
        check_choice("bound", self.bound, BOUNDS)
        check_choice("norm", self.norm, NORMS)
        self.order, self.norm_name = self.degree + (self.norm == "l2"), NORMS[self.norm]
        function = OnPoints(self.target, self.gradient) if self.gradient else self.target
        self.given = {"function": function}
        self.settings = {
            "function": self.target if isinstance(self.target, str) else None,
            "degree": int(self.degree),
            "bound": self.bound,
            "dirichlet": list(self.markers),
            "norm": self.norm,
        }

    def measure(self, V: WithGeometry) -> Measured[Step, Certificate]:
        check_bound(star_space(V, self.markers), self.bound)
        way_out = "pass its gradient= too"
        u = self.target if self.gradient else made_for(self.target, V.mesh(), way_out)
        approximation = Approximation(
            u, V, self.markers, self.gradient, None, self.quadrature_tolerance
        )
        certificate = approximation.certificate(self.bound)
        interpolant = certificate.interpolant
        bound, indicators = approximation.cautious(self.bound, self.norm)
        if not approximation.miss:
            indicators = certificate.indicators_for(self.norm)
        step = Step(
            dofs=interpolant.function_space().dim(),
            cells=indicators.function_space().dim(),
            local_best_h1=certificate.local_best_h1,
            error_h1=certificate.error_h1,
            error_l2=certificate.error_l2,
            bound_h1=certificate.bound_h1,
            bound_l2=certificate.bound_l2,
            c_omega=certificate.c_omega,
            quadrature_error=certificate.quadrature_error,
        )
        exact = certificate.local_best_h1 <= approximation.resolved.noise and not approximation.miss
        return Measured(
            V=interpolant.function_space(),
            step=step,
            result=certificate,
            bounds={
                self.norm_name: Criterion(size=bound, indicators=indicators, at_rounding=exact)
            },
            functions={"interpolant": interpolant},
            miss=approximation.miss,
            data_meshes=approximation.target.meshes,
        )

    def curves(self, step: Step) -> dict[str, float]:
        return {name: getattr(step, f"{name}_{self.norm}") for name in ("error", "bound")}

    def row(self, step: Step) -> list[str]:
        error, bound = self.curves(step).values()
        upper, constant = bound_entry(bound, ".3e"), bound_entry(step.c_omega, ".4g")
        return [f"{error:.3e}", upper, ratio(bound, error), constant]


class Adaptation(Run[Step, Certificate]):
    """The result of ``adapt``.

    Attributes
    ----------
    mesh : MeshGeometry
        The last mesh.
    interpolant : Function
        Ju on it.
    certificate : Certificate
        The bounds on its error. They hold whether or not the run has converged.
    steps : list of Step
        The numbers of each mesh.
    converged : bool
        Whether the bound, with the quadrature's error added, is within the tolerance.
    reason : str
        Why the run stopped: "tolerance", "max_dofs", "max_steps", "callback" or "rounding". In the
        ``partial`` of an error or an interruption it is "error".
    """

    @property
    def certificate(self) -> Certificate:
        """That of the last step."""
        return self._loop.last.result

    @property
    def interpolant(self) -> Function:
        """Ju on the last mesh."""
        return self.certificate.interpolant

    def _save_fields(self, directory: Path) -> list[Path]:
        goal = self._loop.goal
        assert isinstance(goal, _Interpolation)
        return save_fields(self.certificate, goal.markers, directory, goal.norm)


@entry_point
def adapt(
    target: object,
    mesh: MeshGeometry,
    degree: int = 1,
    tolerance: float | None = 1e-2,
    max_dofs: int = 10**6,
    bound: str = "localized",
    *,
    dirichlet: Dirichlet = "on_boundary",
    norm: str = "h1",
    gradient: Callable | None = None,
    quadrature_tolerance: float = DEFAULT_TOLERANCE,
    **options: Unpack[LoopOptions],
) -> Adaptation:
    """Refine ``mesh`` until the guaranteed bound on the error of Ju is within ``tolerance``.

    Parameters
    ----------
    target
        A callable that takes a mesh and returns a UFL expression; or anything that ``certify``
        takes, such as a Function on another mesh.
    mesh
        The first mesh. It is left as it is.
    degree
        The degree of the Lagrange space.
    tolerance
        The absolute bound to reach, in ``norm``: "h1" or "l2". None asks for a tenth of the first
        bound, unless that is down to rounding already.
    max_dofs
        No mesh after the first has more unknowns.
    bound
        "localized", "sharp", "optimal" or "uniform".
    dirichlet
        "on_boundary", facet markers or group names, or None.
    norm
        "h1" or "l2": the norm of the tolerance and of the indicators.
    gradient
        If given, ``target`` is a vectorized callable of points, and this is its gradient.
    quadrature_tolerance
        As in ``certify``.
    **options
        Those of the loop, which follow.

    Returns
    -------
    Adaptation
        The last mesh, Ju and its certificate, and the numbers of each step.

    Other Parameters
    ----------------
    max_steps
        No more meshes are certified. The default is 100.
    marking
        "bulk" by default, "maximum" or "uniform"; or a function that takes the DG0 indicators and
        returns a flag for each owned cell.
    fraction
        The share of Σ η_K² that bulk marking takes, or of the largest η_K that maximum marking
        asks for. The default is 0.5. For bulk marking it is 0.7 at degree 1, and falls to as little
        as 0.2 near the tolerance, so that the last step does not overshoot it.
    strategy
        "refine", the default, splits the marked cells. "mmg" remeshes, in serial, in 2D and 3D.
    callback
        Called with each Step and its Certificate. Returning True stops the loop.
    checkpoint
        A folder in which to store the run after every step.
    resume
        Whether to continue the run in that folder. Only the tolerance and the limits may differ.
    verbose
        Whether to print a row for each step.

    Raises
    ------
    FdQiError
        If the mesh, the target or an option are outside the hypotheses. An error or an interruption
        after the first step has the run so far, as an Adaptation, in its attribute ``partial``.

    Examples
    --------
    >>> import fd_qi
    >>> from firedrake import UnitIntervalMesh
    >>> run = fd_qi.adapt("sin(pi*x)", UnitIntervalMesh(2), tolerance=0.3)
    >>> run.reason
    'tolerance'
    >>> run.certificate.error_h1 <= run.certificate.bound_h1 <= 0.3
    True
    """
    check_mesh(mesh)
    check_degree(mesh.topological_dimension, degree)
    check_function("gradient", gradient, "returns the gradient at an array of points")
    markers = resolve_markers(mesh, dirichlet)
    goal = _Interpolation(
        target=target,
        gradient=gradient,
        degree=int(degree),
        bound=bound,
        markers=markers,
        norm=norm,
        quadrature_tolerance=quadrature_tolerance,
    )
    controls = Controls(tolerance=tolerance, max_dofs=max_dofs, **options)
    return Adaptation.of(Loop(goal, mesh, controls))
