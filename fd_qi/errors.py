"""The errors and warnings of fd_qi. Under MPI, an error is raised on every rank."""

from collections.abc import Callable, Collection, Iterable

_MARK = "\ufdd0"  # Unicode reserves this code for internal use, so no name or path holds it


def keyword(text: str) -> str:
    """Mark ``text`` as Python's spelling of an argument, such as "dirichlet=None" or "tags=".

    Use it within the message of an error or a warning of this module. That prints ``text`` as it
    is, and lets the command put its flag in that place.
    """
    return _MARK + text + _MARK


class _Message(Exception):
    """A message that knows which of its words are keywords.

    Attributes
    ----------
    marked : str
        The message with the marks of ``keyword``, for quoting it in another.
    """

    def __init__(self, *args: object) -> None:
        super().__init__(*args)
        self.marked = str(self)
        if len(args) == 1 and isinstance(args[0], str):
            self.reword(args[0])

    def reword(self, marked: str) -> None:
        """Replace the message by another, which may have keywords."""
        self.marked, self.args = marked, (marked.replace(_MARK, ""),)

    def spelled(self, spell: Callable[[str], str]) -> str:
        """Return the message with ``spell(keyword)`` in the place of each keyword."""
        parts = self.marked.split(_MARK)
        return "".join(spell(part) if index % 2 else part for index, part in enumerate(parts))


class FdQiError(_Message, ValueError):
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


class IntervalDivisionError(FdQiError, ZeroDivisionError):
    """A divisor is an interval that holds zero."""


class FdQiWarning(_Message, UserWarning):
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
        raise OptionError(f"{keyword(f'{name}={value!r}')} is not known. Choose one of {listed}.")


def pinch_error(vertex_name: str) -> MeshError:
    """Return the refusal for a patch that has no finite constant."""
    return MeshError(
        f"Parts of the domain touch only at a point or along an edge at {vertex_name}, and no "
        "Dirichlet condition ties them, so no finite constant exists. Give each part its own "
        "vertices, or make the facets there Dirichlet facets."
    )
