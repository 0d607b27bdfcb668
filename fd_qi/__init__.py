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
    QuadratureWarning,
    SpaceError,
    TargetError,
)

if TYPE_CHECKING:
    from fd_qi.adaptivity.loop import adapt
    from fd_qi.bounds.a_priori import a_priori
    from fd_qi.bounds.certificate import certify
    from fd_qi.bounds.worst_case import worst_case
    from fd_qi.constants.paper import patch_constants
    from fd_qi.constants.sharp import sharp_constants
    from fd_qi.meshes.read import read_mesh
    from fd_qi.operator.interpolator import QuasiInterpolator, quasi_interpolate
    from fd_qi.operator.local_best import local_best
    from fd_qi.patches.patch_mesh import Patch
    from fd_qi.studies.cases import case
    from fd_qi.studies.convergence import study

__version__ = "0.1.0"

__all__ = [
    "BoundaryError",
    "FdQiError",
    "FdQiWarning",
    "FileError",
    "FormulaError",
    "LimitError",
    "MeshError",
    "MeshWarning",
    "OptionError",
    "Patch",
    "QuadratureWarning",
    "QuasiInterpolator",
    "SpaceError",
    "TargetError",
    "a_priori",
    "adapt",
    "case",
    "certify",
    "local_best",
    "patch_constants",
    "quasi_interpolate",
    "read_mesh",
    "sharp_constants",
    "study",
    "worst_case",
]

# Importing Firedrake takes seconds and makes PETSc read sys.argv, so it waits until first use.
_MODULES = {
    "Patch": "patches.patch_mesh",
    "QuasiInterpolator": "operator.interpolator",
    "a_priori": "bounds.a_priori",
    "adapt": "adaptivity.loop",
    "case": "studies.cases",
    "certify": "bounds.certificate",
    "local_best": "operator.local_best",
    "patch_constants": "constants.paper",
    "quasi_interpolate": "operator.interpolator",
    "read_mesh": "meshes.read",
    "sharp_constants": "constants.sharp",
    "study": "studies.convergence",
    "worst_case": "bounds.worst_case",
}


def __getattr__(name: str) -> object:
    if name not in _MODULES:
        raise AttributeError(f"module 'fd_qi' has no attribute {name!r}")
    return getattr(import_module(f"fd_qi.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
