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
    """Base class of every refusal. It is a ValueError, and is raised on every rank.

    The message names the cause, the place and the way out.

    Attributes
    ----------
    partial
        Only if an adaptive run fails after its first step: the result of the run so far.

    Examples
    --------
    >>> import fd_qi
    >>> try:
    ...     fd_qi.case("no such case")
    ... except fd_qi.FdQiError as error:
    ...     print(type(error).__name__)
    OptionError
    """


class MeshError(FdQiError):
    """The mesh is outside the hypotheses of the theorems.

    For example, a cell is flat, a vertex hangs, or parts of the domain touch only at a point.
    docs/formats.md lists the meshes that are refused.
    """


class SpaceError(FdQiError):
    """The space is not one that the call can work in.

    J needs a continuous Lagrange space that is scalar, or has the shape of the function.
    """


class BoundaryError(FdQiError):
    """A boundary condition cannot hold as it is given.

    A marker is unknown, the function does not vanish on the Dirichlet facets, boundary values jump,
    or the loads on a part with no Dirichlet facet do not balance.
    """


class TargetError(FdQiError):
    """A function or a datum cannot be evaluated, or is outside the hypotheses.

    For example, u jumps and so is not in H¹, or a coefficient is not positive.
    """


class FormulaError(TargetError):
    """A typed formula cannot be parsed.

    docs/commands.md lists the names and the functions that a formula may use.
    """


class LimitError(FdQiError):
    """A degree, a patch size or a cell's stretching is beyond what can be computed reliably.

    The input may be within the hypotheses, but rounding or memory would not allow a guarantee.
    docs/formats.md lists the limits.
    """


class FileError(FdQiError):
    """A file is missing, damaged, or in a format that is not understood.

    It is also raised if a result cannot be written, or a stored run cannot be resumed.
    """


class OptionError(FdQiError):
    """An option has a value that makes no sense.

    For example, a choice is not known, or a number is out of its range.
    """


class IntervalDivisionError(FdQiError, ZeroDivisionError):
    """A divisor is an interval that holds zero."""


class FdQiWarning(_Message, UserWarning):
    """Base class of every warning. It is also given for a datum that has no effect.

    ``warnings.simplefilter("error", fd_qi.FdQiWarning)`` turns them all into errors.
    """


class QuadratureWarning(FdQiWarning):
    """The quadrature is too coarse for the function.

    The adaptive quadrature has missed its tolerance, or a given ``quadrature_degree`` is too low.
    """


class MeshWarning(FdQiWarning):
    """Something in a mesh file is not carried over, or a geometry is not followed.

    Each bound is still true for the mesh that it is computed on.
    """


class PolygonWarning(MeshWarning):
    """Straight cells seem to stand for a round shape, and the intervals hold for their polygon.

    docs/curved.md shows how to get curved cells. If the corners are meant, filter this warning.
    """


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
