"""A convergence study: four approximations and three bounds, on a sequence of meshes."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import count, islice
from numbers import Integral

import numpy as np
from firedrake import COMM_WORLD, FunctionSpace
from firedrake.mesh import MeshGeometry

from fd_qi.elements.layout import StarSpace
from fd_qi.elements.spaces import check_degree
from fd_qi.errors import OptionError, check_choice, keyword
from fd_qi.interpolation.bounds.approximation import Approximation
from fd_qi.interpolation.constants.weights import LOCAL_BOUNDS, BoundWeights
from fd_qi.meshes.checks import check_mesh
from fd_qi.meshes.markers import listed_markers
from fd_qi.quadrature.resolved import warn
from fd_qi.refinement.refine import refine
from fd_qi.refinement.snapping import follow, geometry_of
from fd_qi.runtime.calls import entry_point
from fd_qi.runtime.parallel import global_max, global_sum
from fd_qi.runtime.types import Dirichlet, FloatArray
from fd_qi.studies import rivals
from fd_qi.studies.cases import CASES
from fd_qi.studies.result import APPROXIMATIONS, Study
from fd_qi.targets.dispatch import made_for

MAX_LEVELS = 24
_OF_THE_CASE = "of the case"


@entry_point
def study(
    target: object,
    mesh: MeshGeometry | None = None,
    degree: int = 1,
    levels: int | None = None,
    *,
    dirichlet: Dirichlet = _OF_THE_CASE,
    callback: Callable[[dict[str, float]], object] | None = None,
) -> Study:
    """Compare the local-best, global-best, Lagrange and quasi-interpolants, and the three bounds.

    Parameters
    ----------
    target : str, expression, Function or callable
        The name of a case; or, with a ``mesh``, a formula, a UFL expression, a Function, or a
        callable that takes a mesh and returns a UFL expression.
    mesh : Mesh, optional
        A first mesh, which is refined uniformly. A case has meshes of its own.
    degree : int
        The degree of the Lagrange space.
    levels : int, optional
        The number of meshes. The default is 5 for a case, one less in 3D, and 3 for a ``mesh``.
    dirichlet : str, int, list or None
        As in ``certify``. The default is that of the case, or else "on_boundary".
    callback : callable, optional
        Called with each row, a dict by column, as it is finished.

    Returns
    -------
    Study
        The errors and the bounds on each mesh, with their rates, a table and a figure.

    Raises
    ------
    OptionError
        If the case is not known, or ``levels`` is out of range.
    FdQiError
        Wherever ``certify`` refuses the function or a mesh.

    Examples
    --------
    >>> import firedrake as fd, fd_qi
    >>> result = fd_qi.study("sin(pi*x) * sin(pi*y)", fd.UnitSquareMesh(4, 4), levels=2)
    >>> result["N"].tolist()
    [9, 49]
    >>> bool((result["error_h1"] <= result["sharp_h1"]).all())
    True
    """
    if mesh is None:
        check_choice("case", target, CASES)
    named = CASES.get(target) if isinstance(target, str) else None
    if isinstance(dirichlet, str) and dirichlet == _OF_THE_CASE:
        dirichlet = named.dirichlet if named else "on_boundary"
    dirichlet = listed_markers(dirichlet)
    meshes: Iterator[MeshGeometry]
    sources: list[MeshGeometry] = []
    if mesh is None and named:
        meshes, rates = map(named.mesh, count()), named.rates
        levels = (4 if named.meshes == "cube" else 5) if levels is None else levels
    else:
        check_mesh(mesh)
        meshes, rates, levels = _refinements(mesh, sources), None, 3 if levels is None else levels
    if not (isinstance(levels, Integral) and 1 <= levels <= MAX_LEVELS):
        raise OptionError(
            f"{keyword(f'levels={levels!r}')} must be a whole number from 1 to {MAX_LEVELS}."
        )

    optimal = []
    rows, function = [], named.formula if named else target
    for level in islice(meshes, levels):
        dim = level.topological_dimension
        check_degree(dim, degree)
        u = made_for(function, level)
        approximation = Approximation(u, FunctionSpace(level, "CG", degree), dirichlet)
        warn(approximation.miss)
        sources[:] = approximation.target.meshes
        rows.append(_measure(approximation))
        optimal.append(partial(_optimal, approximation.space, approximation.resolved.energy))
        if callback:
            callback(rows[-1])
    name = named.name if named else target if isinstance(target, str) else "u"
    columns = {column: np.array([row[column] for row in rows]) for column in rows[0]}
    expected = rates or (-degree / dim, -(degree + 1) / dim)
    comm = COMM_WORLD if mesh is None else mesh.comm
    return Study(name, degree, expected, columns, comm, optimal)


def _optimal(space: StarSpace, e2: FloatArray, norm: str) -> float:
    return BoundWeights(space, "optimal").total(norm, e2)[0]


def _refinements(mesh: MeshGeometry, sources: list[MeshGeometry]) -> Iterator[MeshGeometry]:
    """Refine uniformly. By the second mesh, ``sources`` must list those that the data live on."""
    yield mesh
    geometry = geometry_of(mesh, sources)
    while True:
        yield (mesh := follow(refine(mesh), geometry))


def _measure(approximation: Approximation) -> dict[str, float]:
    space, resolved = approximation.space, approximation.resolved
    comm, components = space.stars.comm, approximation.target.components
    row: dict[str, float] = {
        "N": components * int(global_sum(comm, ~space.all_fixed()[: space.node_halo.owned])),
        "dofs": approximation.interpolant.function_space().dim(),
        "h": global_max(comm, space.stars.diameter),
    }
    errors = (
        (resolved.energy, resolved.l2_squared),
        resolved.squared_errors(rivals.global_best(approximation)),
        resolved.squared_errors(rivals.lagrange(approximation)),
        approximation.squared_errors,
    )
    # The sharp pass yields the paper's constants too, so it goes first.
    certificates = {bound: approximation.certificate(bound) for bound in reversed(LOCAL_BOUNDS)}
    for index, norm in enumerate(("h1", "l2")):
        for name, squares in zip(APPROXIMATIONS, errors, strict=True):
            row[f"{name}_{norm}"] = approximation.norm(squares[index])
        for bound in LOCAL_BOUNDS:
            row[f"{bound}_{norm}"] = getattr(certificates[bound], f"bound_{norm}")
    return row | {
        "c_omega": certificates["uniform"].c_omega,
        "quadrature_error": approximation.quadrature_error,
    }
