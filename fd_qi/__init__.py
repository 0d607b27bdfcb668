"""Certified quasi-interpolation for Firedrake, after T. Chaumont-Frelet and M. Vohralík.

The names in ``__all__`` are the public interface. The modules behind them are internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from fd_qi.errors import (
    BoundaryError,
    FdQiError,
    FdQiWarning,
    FileError,
    FormulaError,
    LimitError,
    MeshError,
    MeshWarning,
    OptionError,
    PolygonWarning,
    QuadratureWarning,
    SpaceError,
    TargetError,
)

if TYPE_CHECKING:
    from fd_qi.adaptivity.adapt import Adaptation, Step, adapt
    from fd_qi.adaptivity.eigenvalues import Eigenvalues, eigenvalues
    from fd_qi.adaptivity.goals.energy import SolveStep
    from fd_qi.adaptivity.goals.spectrum import EigenvalueStep
    from fd_qi.adaptivity.inequalities import InequalityConstant, poincare_constant, trace_constant
    from fd_qi.adaptivity.marking import mark
    from fd_qi.adaptivity.solve import Solution, solve
    from fd_qi.arithmetic.intervals import Interval
    from fd_qi.diffusion.dual_norm import dual_norm
    from fd_qi.diffusion.estimate import Estimate, estimate
    from fd_qi.diffusion.problem import Diffusion
    from fd_qi.interpolation.bounds.approximation import certify
    from fd_qi.interpolation.bounds.best import BestConstant, best_constant
    from fd_qi.interpolation.bounds.certificate import Certificate
    from fd_qi.interpolation.bounds.worst_case import WorstCase, worst_case
    from fd_qi.interpolation.constants.a_priori import APrioriConstants, a_priori
    from fd_qi.interpolation.constants.paper import PatchConstants, patch_constants
    from fd_qi.interpolation.constants.sharp import SharpConstants, sharp_constants
    from fd_qi.interpolation.operator.interpolator import QuasiInterpolator, quasi_interpolate
    from fd_qi.interpolation.operator.local_best import local_best
    from fd_qi.mesh_files.read import read_mesh
    from fd_qi.outputs.derivative import Derivative
    from fd_qi.outputs.enclosure import OutputInterval, enclose
    from fd_qi.outputs.kinds import Flow, Integral, Maximum, Mean, Minimum, PointValue
    from fd_qi.patches.patch_mesh import Patch
    from fd_qi.studies.cases import Case, case
    from fd_qi.studies.convergence import study
    from fd_qi.studies.problems import ProblemCase
    from fd_qi.studies.result import Study

__version__ = "0.1.0"

__all__ = [
    "APrioriConstants",
    "Adaptation",
    "BestConstant",
    "BoundaryError",
    "Case",
    "Certificate",
    "Derivative",
    "Diffusion",
    "EigenvalueStep",
    "Eigenvalues",
    "Estimate",
    "FdQiError",
    "FdQiWarning",
    "FileError",
    "Flow",
    "FormulaError",
    "InequalityConstant",
    "Integral",
    "Interval",
    "LimitError",
    "Maximum",
    "Mean",
    "MeshError",
    "MeshWarning",
    "Minimum",
    "OptionError",
    "OutputInterval",
    "Patch",
    "PatchConstants",
    "PointValue",
    "PolygonWarning",
    "ProblemCase",
    "QuadratureWarning",
    "QuasiInterpolator",
    "SharpConstants",
    "Solution",
    "SolveStep",
    "SpaceError",
    "Step",
    "Study",
    "TargetError",
    "WorstCase",
    "a_priori",
    "adapt",
    "best_constant",
    "case",
    "certify",
    "dual_norm",
    "eigenvalues",
    "enclose",
    "estimate",
    "local_best",
    "mark",
    "patch_constants",
    "poincare_constant",
    "quasi_interpolate",
    "read_mesh",
    "sharp_constants",
    "solve",
    "study",
    "trace_constant",
    "worst_case",
]

# Importing Firedrake takes seconds and makes PETSc read sys.argv, so it waits until first use.
_MODULES = {
    "APrioriConstants": "interpolation.constants.a_priori",
    "Adaptation": "adaptivity.adapt",
    "BestConstant": "interpolation.bounds.best",
    "Case": "studies.cases",
    "Certificate": "interpolation.bounds.certificate",
    "Derivative": "outputs.derivative",
    "Diffusion": "diffusion.problem",
    "EigenvalueStep": "adaptivity.goals.spectrum",
    "Eigenvalues": "adaptivity.eigenvalues",
    "Estimate": "diffusion.estimate",
    "Flow": "outputs.kinds",
    "InequalityConstant": "adaptivity.inequalities",
    "Integral": "outputs.kinds",
    "Interval": "arithmetic.intervals",
    "Maximum": "outputs.kinds",
    "Mean": "outputs.kinds",
    "Minimum": "outputs.kinds",
    "OutputInterval": "outputs.enclosure",
    "Patch": "patches.patch_mesh",
    "PatchConstants": "interpolation.constants.paper",
    "PointValue": "outputs.kinds",
    "ProblemCase": "studies.problems",
    "QuasiInterpolator": "interpolation.operator.interpolator",
    "SharpConstants": "interpolation.constants.sharp",
    "Solution": "adaptivity.solve",
    "SolveStep": "adaptivity.goals.energy",
    "Step": "adaptivity.adapt",
    "Study": "studies.result",
    "WorstCase": "interpolation.bounds.worst_case",
    "a_priori": "interpolation.constants.a_priori",
    "adapt": "adaptivity.adapt",
    "best_constant": "interpolation.bounds.best",
    "case": "studies.cases",
    "certify": "interpolation.bounds.approximation",
    "dual_norm": "diffusion.dual_norm",
    "eigenvalues": "adaptivity.eigenvalues",
    "enclose": "outputs.enclosure",
    "estimate": "diffusion.estimate",
    "local_best": "interpolation.operator.local_best",
    "mark": "adaptivity.marking",
    "patch_constants": "interpolation.constants.paper",
    "poincare_constant": "adaptivity.inequalities",
    "quasi_interpolate": "interpolation.operator.interpolator",
    "read_mesh": "mesh_files.read",
    "sharp_constants": "interpolation.constants.sharp",
    "solve": "adaptivity.solve",
    "study": "studies.convergence",
    "trace_constant": "adaptivity.inequalities",
    "worst_case": "interpolation.bounds.worst_case",
}


def __getattr__(name: str) -> object:
    if name not in _MODULES:
        raise AttributeError(f"module 'fd_qi' has no attribute {name!r}")
    return getattr(import_module(f"fd_qi.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
