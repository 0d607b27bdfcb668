"""The residual R(v) = (f − c u_h, v) + (h, v)_N − (A∇u_h, ∇v), as polynomial data on each cell."""

from typing import NamedTuple

import numpy as np
from firedrake.petsc import PETSc

from fd_qi.diffusion.data import Data
from fd_qi.diffusion.integrals import Projection
from fd_qi.diffusion.medium import Medium
from fd_qi.elements import reference
from fd_qi.elements.flux_moments import FluxMoments, flux_moments
from fd_qi.elements.lagrange import LagrangeElement, along_last, polynomials
from fd_qi.errors import BoundaryError
from fd_qi.quadrature.regions import Facets
from fd_qi.runtime.parallel import collective
from fd_qi.runtime.types import FloatArray

_BALANCED = 1e-10  # of the size of the data, beyond the error of their quadrature


class Load(NamedTuple):
    """A source and the Neumann data h, projected onto P_p on the owned cells and their facets."""

    moments: FloatArray  # (cells, FluxMoments): those of −h, and of the source
    oscillation: FloatArray  # (2, cells): the norm of what the source has beyond them
    neumann: FloatArray  # (2, cells): the same for h, as Σ_F C_F ‖h − Πh‖ with a_K = 1
    slip: FloatArray  # (cells,): the norm of a source that stands for the quadrature's error


def mass_moments(
    source: LagrangeElement, values: FloatArray, element: LagrangeElement, weights: FloatArray
) -> FloatArray:
    """Return (v, φ)_K for the basis of ``element``, with ``weights`` in place of |det B|."""
    richer = max(source, element, key=lambda candidate: candidate.degree)
    mass = source.at_nodes_of(richer) @ reference.mass(richer) @ element.at_nodes_of(richer).T
    return weights[:, None] * (values @ mass)


def load_of(data: Data, element: LagrangeElement, source: object = None) -> Load:
    """Project the Neumann data, and f or another ``source``."""
    if source is None:
        if element not in data.memo:
            data.memo[element] = load_of(data, element, data.source)
        return data.memo[element]
    basis, cells, dim = flux_moments(element), data.cells, element.dim
    found = data.inside.project("source", source, element.degree, cells)
    moments = np.zeros((len(cells), basis.size))
    moments[:, basis.divergence] = mass_moments(
        found.element, found.values[:, 0], element, cells.determinant
    )
    load = Load(moments, np.sqrt(found.rest), np.zeros((2, len(cells))), found.slip)
    for part in data.neumann:
        if part.nodes.item().equals(0):
            continue
        facets = Facets(data.stars, part.facets)
        found = data.on_boundary.project("neumann", part.nodes, element.degree, facets)
        ports = facets.local[:, None] * element.facet_nodes.shape[1]
        ports = ports + np.arange(element.facet_nodes.shape[1])
        moments[facets.cells[:, None], ports] = -_facet_moments(found, element, facets)

        ratio = dim / data.stars.height.flat[part.facets]  # |F| / |K|
        trace = (1 / np.pi**2 + 2 / (dim * np.pi)) * ratio * data.stars.diameter[facets.cells] ** 2
        np.add.at(load.neumann.T, facets.cells, np.sqrt(trace * found.rest).T)
        inverse = (element.degree + 1) * (element.degree + dim) / dim * ratio
        np.add.at(load.slip, facets.cells, np.sqrt(inverse) * found.slip)
    if data.medium.floating[0]:
        _balance(data.medium, basis, load)
    return load


def _facet_moments(found: Projection, element: LagrangeElement, facets: Facets) -> FloatArray:
    """Return the moments against the basis functions of each facet's nodes."""
    if facets.dim == 0:
        return found.values[:, 0]
    side = polynomials(facets.dim, element.degree)
    values = np.broadcast_to(found.values[:, 0], (len(facets), side.size))
    moments = mass_moments(side, values, side, facets.determinant)
    tables = [
        element.values(np.insert(side.hat, facet, 0, axis=1))[:, nodes]
        for facet, nodes in enumerate(element.facet_nodes)
    ]
    return np.einsum("fi,fij->fj", moments, np.array(tables)[facets.local])


def _balance(medium: Medium, basis: FluxMoments, load: Load) -> None:
    """Refuse data that do not balance on a floating part, and remove what quadrature has left."""
    stars, integrals = medium.stars, load.moments @ basis.to_nodes.sum(axis=1)
    volume = stars.volume[medium.own]
    size = np.abs(load.moments).sum(axis=1) + np.sqrt(volume) * load.oscillation[0]
    excess = medium.over_floating(integrals)
    allowed = medium.over_floating(_BALANCED * size + 2 * np.sqrt(volume) * load.slip)
    with collective(stars.comm):
        for cell in np.flatnonzero(np.abs(excess) > allowed)[:1]:
            raise BoundaryError(
                f"The data do not balance: the integrals of source and neumann add up to "
                f"{excess[cell]:.3g} on the part of the domain at {stars.cell_place(cell)}, which "
                "has no Dirichlet facet and no reaction. So there is no solution. Make them add up "
                "to zero, or give Dirichlet facets."
            )
    surplus = medium.floating_means(integrals) * volume
    load.moments[:, basis.divergence] -= surplus[:, None] * basis.element.means


def applied(
    medium: Medium, basis: FluxMoments, source: LagrangeElement, values: FloatArray
) -> FloatArray:
    """Return what v adds to a residual in ``medium``: the moments of Ā∇v, less those of c̄v."""
    moments = basis.gradients(medium.metric, source, values)
    if medium.reacts:
        weights = medium.reaction * medium.determinant
        moments[:, basis.divergence] -= mass_moments(source, values, basis.element, weights)
    return moments


class Residual:
    """The residual of the nodal ``values`` (cells, nodes) of u_h, tested with P_p.

    Let G be the projection of A∇u_h. A flux σ is equilibrated if G + σ has the divergence of the
    residual's moments, and the jumps and Neumann traces of its ports.

    Attributes
    ----------
    moments : (cells, FluxMoments)
    load : Load
    projection : Projection or None
        G, if A varies.
    """

    @PETSc.Log.EventDecorator("fd_qi.residual")
    def __init__(self, data: Data, element: LagrangeElement, values: FloatArray) -> None:
        self._data, self._values, self.basis = data, values, flux_moments(element)
        basis, medium, self.projection, source = self.basis, data.medium, None, None
        if data.c.varies:
            source = data.source - data.c.nodes.item() * data.field(element, values).item()
        self.load = load_of(data, element, source)

        if data.A.varies:
            self.flow = data.matrix @ data.gradient(data.field(element, values))
            self.projection = data.inside.project(
                "coefficient", self.flow, element.degree, data.cells
            )
            self.moments = self.reference_flow().reshape(-1, len(basis.of_fields)) @ basis.of_fields
        else:
            self.moments = basis.gradients(medium.metric, element, values)
        self.moments += self.load.moments
        if medium.reacts and source is None:
            weights = medium.reaction * medium.determinant
            self.moments[:, basis.divergence] -= mass_moments(element, values, element, weights)

    def reference_flow(self) -> FloatArray:
        """Return G on the reference cell, with shape (cells, d, nodes)."""
        medium, element = self._data.medium, self.basis.element
        if self.projection is None:
            values = self.basis.gradients(medium.metric, element, self._values, moments=False)
            return values.reshape(len(values), element.dim, element.size)
        values = along_last(self.projection.values, self.projection.element.at_nodes_of(element))
        pull_back = medium.determinant[:, None, None] * medium.stars.inverse_jacobian[medium.own]
        return pull_back @ values
