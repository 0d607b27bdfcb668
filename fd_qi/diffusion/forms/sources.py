"""From the user's sources and Neumann data to a ``Load``. A new term of the load starts here.

``load_of`` does three things with each datum:

1. ``form.binding`` reads it as an expression on the *true* cells, which may be curved.
2. ``cell_density``, ``facet_densities`` or ``flux_source`` pulls it back to the straight cells.
3. It becomes the density on its integration domain, or the flux source F, of the ``Load``.

A load has one density on each domain, so two terms on the same domain are added up, as neumann and
robin · ambient are. The Galerkin solution and all bounds then follow with no further change.
"""

import numpy as np

from fd_qi.diffusion.data.binding import FacetDatum, FacetKind
from fd_qi.diffusion.data.domains import FacetDomain, IntegrationDomain
from fd_qi.diffusion.forms.bilinear import BilinearForm, Statement
from fd_qi.diffusion.forms.load import Density, FluxSource, Load
from fd_qi.errors import keyword
from fd_qi.expressions.graph import Node
from fd_qi.runtime.parallel import global_any


def cell_density(form: BilinearForm, name: str, node: Node) -> dict[IntegrationDomain, Density]:
    """Return the term (f, v) on the straight cells, for an f that is given per true volume.

    ``node`` is the expression for f, and ``name`` is what messages call it.
    """
    return {form.cells: Density(name, form.geometry.density(node, form.cells.region))}


def flux_source(form: BilinearForm, name: str, vector: np.ndarray | None) -> FluxSource | None:
    """Return the flux source of a ``vector`` that is given on the true cells."""
    return None if vector is None else FluxSource(name, form.geometry.flux(vector))


def facet_data(
    form: BilinearForm, name: str, parts: list[FacetDatum]
) -> dict[IntegrationDomain, Density]:
    """Sort the ``parts`` of a datum on facets into those on the boundary and on inner facets.

    An inner facet is listed once from each of its cells, and each side gets half of the datum.
    Nothing is pulled back; ``facet_densities`` does that too. Collective.
    """
    binding, inner, outer = form.binding, [], []
    for part in parts:
        natural = form.is_natural.flat[part.facets]
        outer.append(FacetDatum(part.facets[natural], part.node))
        if global_any(form.comm, ~natural):
            inner.append(FacetDatum(part.facets[~natural], 0.5 * part.node))
            binding.check_no_normal(name, inner[-1])
    densities: dict[IntegrationDomain, Density] = {}
    densities[form.boundary] = Density(name, binding.joined(name, outer))
    if inner:
        sheets = FacetDomain(form.stars, np.sort(np.concatenate([p.facets for p in inner])))
        densities[sheets] = Density(name, binding.joined(name, inner))
    return densities


def facet_densities(
    form: BilinearForm, name: str, parts: list[FacetDatum]
) -> dict[IntegrationDomain, Density]:
    """Return the term (h, v)_facets on the straight facets, for an h given per true area."""
    data, pulled = facet_data(form, name, parts), form.geometry.density
    return {domain: Density(name, pulled(x.node, domain.region)) for domain, x in data.items()}


def _ambient(form: BilinearForm, problem: Statement) -> Node:
    """Return the density α u_∞ on the natural facets. The Robin term has pulled α back already."""
    binding, robin = form.binding, form.mass_terms.get(form.boundary)
    parts = binding.parts("ambient", problem.ambient, form.natural_facets)
    has_robin = np.zeros(form.is_natural.size, bool)
    if robin:
        alpha = robin.coefficient
        has_robin[form.boundary.region.sides] = alpha.mean + alpha.spread > 0
    for part in parts:
        if not part.node.equals(0) and not global_any(form.comm, has_robin[part.facets]):
            binding.notes.append("ambient has no effect where robin is zero. Give robin there too.")
    parts = [FacetDatum(part.facets[has_robin[part.facets]], part.node) for part in parts]
    ambient = binding.joined("ambient", parts)
    return robin.node * ambient if robin and not ambient.equals(0) else binding.zero


def load_of(form: BilinearForm, problem: Statement) -> Load:
    """Read the load of a problem: f is its source, and h is neumann + robin · ambient."""
    binding, kind = form.binding, FacetKind("Neumann", form.is_natural, ~form.frozen.dirichlet)
    source = binding.on_cells("source", problem.source).item()
    parts = binding.parts("neumann", problem.neumann, kind)
    densities = cell_density(form, "source", source) | facet_densities(form, "neumann", parts)
    if not (ambient := _ambient(form, problem)).equals(0):
        h = densities[form.boundary].node
        name = "ambient" if h.equals(0) else "neumann or ambient"
        densities[form.boundary] = Density(name, h + ambient)
    name = keyword("flux_source")
    return Load(form, densities, flux_source(form, name, binding.vector(name, problem.flux_source)))
