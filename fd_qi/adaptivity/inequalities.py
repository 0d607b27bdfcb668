"""The best constants of the Poincaré and trace inequalities, as eigenvalues."""

from dataclasses import dataclass, field
from typing import Unpack

import numpy as np
from firedrake.mesh import MeshGeometry
from pyadjoint import no_annotations

from fd_qi.adaptivity.controls import LoopOptions
from fd_qi.adaptivity.eigenvalues import DEFAULT_TOLERANCE, Eigenvalues, loop_for
from fd_qi.adaptivity.goals.spectrum import Spectrum
from fd_qi.arithmetic.intervals import Interval
from fd_qi.arithmetic.rounding import FEW_OPERATIONS
from fd_qi.diffusion.problem import Diffusion
from fd_qi.elements.spaces import check_degree
from fd_qi.errors import BoundaryError
from fd_qi.meshes.checks import check_mesh
from fd_qi.meshes.markers import marked_facets, resolve_markers
from fd_qi.runtime.calls import entry_point
from fd_qi.runtime.parallel import collective, global_any
from fd_qi.runtime.types import Dirichlet
from fd_qi.spectra.pencil import Eigenproblem, Pencil


@dataclass(frozen=True, repr=False)
class InequalityConstant(Interval):
    """``lower`` ≤ the least constant ≤ ``upper``, whether or not the run has converged.

    Attributes
    ----------
    lower, upper : float
        The ends of the Interval.
    run : Eigenvalues
        The run whose last eigenvalue is 1 / C², and whose last function nearly attains C.
    converged, reason
        Those of that run.
    """

    run: Eigenvalues = field(compare=False)

    @property
    def converged(self) -> bool:
        """Whether the relative width is within the tolerance."""
        return self.run.converged

    @property
    def reason(self) -> str:
        """Why the run stopped."""
        return self.run.reason


@no_annotations
def _goal(data: Eigenproblem, mesh: MeshGeometry, degree: int) -> Spectrum:
    """Return the goal for the first positive eigenvalue, if the constant is finite."""
    check_degree(mesh.topological_dimension, degree)
    pencil = Pencil(data, mesh)
    means = 0 if global_any(mesh.comm, pencil.form.frozen.dirichlet) else 1
    with collective(mesh.comm):
        for cell in np.flatnonzero(pencil.null_space.part >= means)[:1]:
            cause = "is apart from the rest" if means else "has no Dirichlet facet"
            raise BoundaryError(
                "The constant is infinite: the part of the domain at "
                f"{pencil.form.stars.cell_place(cell)} {cause}, so v may be any constant "
                "there. Give each part Dirichlet facets, or a mesh of its own."
            )
    if pencil.size <= means:
        raise BoundaryError(
            "The constant is zero: a v with mean zero on one point vanishes there. Add a point to "
            "facets=, or give dirichlet=."
        )
    return Spectrum(data=data, first=mesh, count=means + 1, degree=int(degree), warn=False)


def _constant_of(run: Eigenvalues) -> InequalityConstant:
    with np.errstate(divide="ignore"):
        lower, upper = run.upper[-1] ** -0.5, run.lower[-1] ** -0.5
    ends = lower * (1 - FEW_OPERATIONS), upper * (1 + FEW_OPERATIONS)
    return InequalityConstant(float(ends[0]), float(ends[1]), run)


@entry_point
def poincare_constant(
    mesh: MeshGeometry,
    dirichlet: Dirichlet = "on_boundary",
    tolerance: float | None = DEFAULT_TOLERANCE,
    *,
    degree: int = 4,
    max_dofs: int | None = None,
    **options: Unpack[LoopOptions],
) -> InequalityConstant:
    """Enclose the least C with ‖v‖ ≤ C ‖∇v‖.

    Parameters
    ----------
    mesh
        The first mesh. The constant is that of the domain which it fills.
    dirichlet
        The facets on which v vanishes: "on_boundary", or markers and group names. With None, v has
        mean zero instead.
    tolerance
        For the relative width of the interval around 1 / C², which is about twice that around C.
    degree, max_dofs, **options
        As in ``eigenvalues``.

    Returns
    -------
    InequalityConstant
        An Interval that holds C, with the run that found it.

    Raises
    ------
    BoundaryError
        If C is infinite, since nothing holds v on some part of the domain.
    FdQiError
        As in ``eigenvalues``. The ``partial`` of an error is the run for 1 / C².

    Examples
    --------
    >>> import fd_qi
    >>> from firedrake import UnitIntervalMesh, pi
    >>> C = fd_qi.poincare_constant(UnitIntervalMesh(4))
    >>> 1 / pi in C, C.width < 1e-6
    (True, True)
    """
    check_mesh(mesh, curved=True)
    data = Eigenproblem(Diffusion(dirichlet=resolve_markers(mesh, dirichlet)), 1, 0)
    loop = loop_for(_goal(data, mesh, degree), tolerance, max_dofs, options)
    return _constant_of(Eigenvalues.of(loop))


@entry_point
def trace_constant(
    mesh: MeshGeometry,
    facets: Dirichlet,
    dirichlet: Dirichlet = None,
    tolerance: float | None = DEFAULT_TOLERANCE,
    *,
    degree: int = 4,
    max_dofs: int | None = None,
    **options: Unpack[LoopOptions],
) -> InequalityConstant:
    """Enclose the least C with ‖v‖_facets ≤ C ‖∇v‖.

    Parameters
    ----------
    mesh
        The first mesh. The constant is that of the domain which it fills.
    facets
        "on_boundary", or markers and group names, which may lie inside the domain.
    dirichlet
        The facets on which v vanishes. With None, v has mean zero on ``facets`` instead.
    tolerance
        For the relative width of the interval around 1 / C², which is about twice that around C.
    degree, max_dofs, **options
        As in ``eigenvalues``.

    Returns
    -------
    InequalityConstant
        An Interval that holds C, with the run that found it.

    Raises
    ------
    BoundaryError
        If C is zero or infinite.
    FdQiError
        As in ``eigenvalues``. The ``partial`` of an error is the run for 1 / C².
    """
    check_mesh(mesh, curved=True)
    markers, fixed = resolve_markers(mesh, facets, "facets"), resolve_markers(mesh, dirichlet)
    if not global_any(mesh.comm, marked_facets(mesh, markers) & ~marked_facets(mesh, fixed)):
        raise BoundaryError(
            f"The constant is zero: facets={facets!r} has no facet that is not a Dirichlet facet. "
            "Name some on which v need not vanish."
        )
    data = Eigenproblem(Diffusion(dirichlet=fixed), 0, {markers: 1})
    loop = loop_for(_goal(data, mesh, degree), tolerance, max_dofs, options)
    return _constant_of(Eigenvalues.of(loop))
