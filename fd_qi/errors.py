"""The errors and warnings of fd_qi. Under MPI, an error is raised on every rank."""

from collections.abc import Collection, Iterable


class FdQiError(ValueError):
    """Base class of every refusal."""


class MeshError(FdQiError):
    """The mesh is outside the hypotheses of the theorems."""


class SpaceError(FdQiError):
    """The space is not a Lagrange space."""


class BoundaryError(FdQiError):
    """A Dirichlet marker is unknown, or the function does not vanish on the Dirichlet facets."""


class TargetError(FdQiError):
    """The function cannot be evaluated, or is not in H¹."""


class FormulaError(TargetError):
    """A typed formula cannot be parsed."""


class LimitError(FdQiError):
    """A degree, a patch size or a cell's stretching is beyond what can be computed reliably."""


class FileError(FdQiError):
    """A file is missing, damaged, or in a format that is not understood."""


class OptionError(FdQiError):
    """An option has a value that makes no sense."""


class FdQiWarning(UserWarning):
    """Base class of every warning."""


class QuadratureWarning(FdQiWarning):
    """The quadrature is too coarse for the function."""


class MeshWarning(FdQiWarning):
    """Something in a mesh file is not carried over, or a geometry is not followed."""


def place(point: Iterable[float]) -> str:
    """Format coordinates for a message."""
    return "(" + ", ".join(f"{coordinate + 0.0:.9g}" for coordinate in point) + ")"


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    """Raise an OptionError unless ``value`` is one of ``choices``."""
    if not isinstance(value, str) or value not in choices:
        listed = ", ".join(map(repr, choices))
        raise OptionError(f"{name}={value!r} is not known. Choose one of {listed}.")


def pinch_error(vertex_name: str) -> MeshError:
    """Return the refusal for a patch that has no finite constant."""
    return MeshError(
        f"Parts of the domain touch only at a point or along an edge at {vertex_name}, and no "
        "Dirichlet condition ties them, so no finite constant exists. Give each part its own "
        "vertices, or make the facets there Dirichlet facets."
    )
