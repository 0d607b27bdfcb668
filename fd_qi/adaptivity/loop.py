"""The adaptive loop: certify, mark, refine."""

import gc
from collections.abc import Callable
from dataclasses import dataclass, field
from numbers import Real

from firedrake import Function, FunctionSpace
from firedrake.mesh import MeshGeometry
from firedrake.petsc import PETSc

from fd_qi.adaptivity.marking import MARKINGS, Marking, default_fraction, mark
from fd_qi.bounds.certificate import Approximation, Certificate
from fd_qi.bounds.formulas import BOUNDS
from fd_qi.errors import OptionError, check_choice
from fd_qi.meshes.checks import check_mesh
from fd_qi.meshes.markers import resolve_markers
from fd_qi.meshes.refine import refine
from fd_qi.operator.subdivision import DEFAULT_TOLERANCE
from fd_qi.patches.spaces import check_degree
from fd_qi.runtime.parallel import collective, global_any
from fd_qi.runtime.types import Dirichlet
from fd_qi.targets.dispatch import made_for

# Old meshes sit in reference cycles. Above this many cells, collecting them is worth its time.
_COLLECT_CELLS = 20_000


@dataclass(frozen=True)
class Step:
    """The numbers of one mesh. ``dofs`` is ``V.dim()``; the others are as in a Certificate."""

    dofs: int
    cells: int
    local_best_h1: float
    error_h1: float
    error_l2: float
    bound_h1: float
    bound_l2: float
    c_omega: float
    quadrature_error: float


@dataclass(frozen=True)
class Adaptation:
    """The result of ``adapt``.

    Attributes
    ----------
    mesh, interpolant, certificate
        Those of the last step.
    converged
        Whether the guaranteed bound is within the tolerance.
    reason
        Why the loop stopped: "tolerance", "max_dofs", "max_steps", "callback", or "rounding" if
        the error is down to rounding and yet above the tolerance.
    steps
        One Step for each mesh.
    """

    mesh: MeshGeometry = field(repr=False)
    interpolant: Function = field(repr=False)
    certificate: Certificate
    converged: bool
    reason: str
    steps: list[Step] = field(repr=False)


def adapt(
    target: object,
    mesh: MeshGeometry,
    degree: int = 1,
    tolerance: float = 1e-2,
    max_dofs: int = 10**6,
    bound: str = "localized",
    *,
    dirichlet: Dirichlet = "on_boundary",
    norm: str = "h1",
    marking: Marking = "bulk",
    fraction: float | None = None,
    strategy: str = "refine",
    max_steps: int = 100,
    callback: Callable[[Step, Certificate], object] | None = None,
    gradient: Callable | None = None,
    quadrature_tolerance: float = DEFAULT_TOLERANCE,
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
        The absolute bound to reach, in ``norm``: "h1" or "l2".
    max_dofs, max_steps
        No mesh after the first has more unknowns, and no more meshes are certified.
    bound
        "localized", "sharp" or "uniform".
    dirichlet
        "on_boundary", facet markers or group names, or None.
    marking
        "bulk", "maximum" or "uniform"; or a function that takes the DG0 indicators and returns a
        flag for each owned cell.
    fraction
        The share of Σ η_K² that bulk marking takes, or of the largest η_K that maximum marking
        asks for. The default is 0.5. For bulk marking it is 0.7 at degree 1, and falls to as little
        as 0.2 near the tolerance, so that the last step does not overshoot it.
    strategy
        "refine" splits the marked cells. "mmg" remeshes instead, in serial, in 2D and 3D.
    callback
        Called with each Step and its Certificate. Returning True stops the loop.
    gradient
        If given, ``target`` is a vectorized callable of points, and this is its gradient.
    quadrature_tolerance
        As in ``certify``.
    """
    check_mesh(mesh)
    _check_options(mesh, degree, tolerance, max_dofs, max_steps, fraction, strategy)
    check_choice("bound", bound, BOUNDS)
    check_choice("norm", norm, ("h1", "l2"))
    if not callable(marking):
        check_choice("marking", marking, MARKINGS)
    if strategy == "mmg" and marking != "bulk":
        raise OptionError('strategy="mmg" marks no cells. Leave marking= out.')
    markers, comm = resolve_markers(mesh, dirichlet), mesh.comm

    steps: list[Step] = []
    V = FunctionSpace(mesh, "CG", degree)
    while True:
        u = target if gradient else made_for(target, mesh)
        approximation = Approximation(u, V, markers, gradient, None, quadrature_tolerance)
        certificate = approximation.certificate(bound)
        exact = certificate.local_best_h1 <= approximation.resolved.noise
        del approximation
        steps.append(_step(certificate))
        with collective(comm):
            stop = callback is not None and bool(callback(steps[-1], certificate))
        reached = getattr(certificate, f"bound_{norm}")
        reasons = {
            "tolerance": reached <= tolerance,
            "callback": global_any(comm, stop),
            "rounding": exact,
            "max_dofs": steps[-1].dofs >= max_dofs,
            "max_steps": len(steps) >= max_steps,
        }
        if not any(reasons.values()):
            indicators = certificate.indicators if norm == "h1" else certificate.indicators_l2
            if strategy == "mmg":
                from fd_qi.adaptivity.remeshing import remesh_by  # deferred: it loads mmg

                finer = remesh_by(indicators, degree + (norm == "l2"))
            else:
                share = fraction or default_fraction(marking, degree, tolerance / reached)
                finer = refine(mesh, mark(indicators, marking, share))
            V = FunctionSpace(finer, "CG", degree)
            reasons["max_dofs"] = V.dim() * certificate.interpolant.dat.cdim > max_dofs
        for reason in filter(reasons.get, reasons):
            converged = reason == "tolerance"
            return Adaptation(mesh, certificate.interpolant, certificate, converged, reason, steps)

        mesh = finer
        del u, certificate, indicators
        if steps[-1].cells > _COLLECT_CELLS:
            gc.collect()
            PETSc.garbage_cleanup(comm)


def _check_options(
    mesh: MeshGeometry,
    degree: int,
    tolerance: float,
    max_dofs: int,
    max_steps: int,
    fraction: float | None,
    strategy: str,
) -> None:
    check_degree(mesh.topological_dimension, degree)
    for name, value, least in (
        ("tolerance", tolerance, 0),
        ("max_dofs", max_dofs, 1),
        ("max_steps", max_steps, 1),
    ):
        if not (isinstance(value, Real) and value >= least):
            raise OptionError(f"{name}={value!r} must be a number of at least {least}.")
    if fraction is not None and not (isinstance(fraction, Real) and 0 < fraction <= 1):
        raise OptionError(f"fraction={fraction!r} must be above 0 and at most 1.")
    check_choice("strategy", strategy, ("refine", "mmg"))
    if strategy == "mmg" and (mesh.comm.size > 1 or mesh.topological_dimension == 1):
        raise OptionError('mmg works in serial, in 2D and 3D. Use strategy="refine".')


def _step(certificate: Certificate) -> Step:
    sizes = {
        "dofs": certificate.interpolant.function_space().dim(),
        "cells": certificate.indicators.function_space().dim(),
    }
    names = [name for name in Step.__annotations__ if name not in sizes]
    return Step(**sizes, **{name: getattr(certificate, name) for name in names})
