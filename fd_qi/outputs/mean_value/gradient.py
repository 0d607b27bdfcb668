"""The mean value formula for m·∇u(x₀), at a point inside a material.

Let A = a A₀ to first order at the point, and let G₀ be the radial function of radial.py. Its
derivative by the pole gives m·∇v(x₀) for constant data. Two linear factors μ and ν and a multiple
of G₀ then cancel the strongest singularities that ∇a and b would leave in ℓ*:

    P = λ G₀ − m·∇G₀,    G = μ P / a(x₀),    λ = −m·∇ν,    2 a A₀∇ν = A₀∇a − b,    ∇μ = ∇ν − ∇a / a.
"""

import numpy as np

from fd_qi.arithmetic.rounding import EPS
from fd_qi.diffusion.data.domains import FacetDomain
from fd_qi.diffusion.forms.load import Density, FluxSource, Load
from fd_qi.errors import TargetError
from fd_qi.expressions.graph import Node
from fd_qi.outputs.location import Location
from fd_qi.outputs.mean_value.ball import Frame
from fd_qi.outputs.mean_value.dipole import WAY_OUT, Averaged, Expansion, true_velocity
from fd_qi.outputs.mean_value.formula import NAME, Ball, PointLoad
from fd_qi.outputs.mean_value.limits import Neighbourhood, gradient_of
from fd_qi.outputs.mean_value.materials import root_of, scalars_of, varying_cells
from fd_qi.outputs.mean_value.radial import Radial
from fd_qi.outputs.nearest import neighbours
from fd_qi.runtime.parallel import global_any, global_max
from fd_qi.runtime.types import FloatArray

_REACH = 2.0**-12  # of the ball and of the cells at the point: there the data must be smooth
_JUMP = 1e-3  # a jump of the coefficient by this share ends the ball


def gradient_formula(
    load: Load, location: Location, direction: FloatArray, degree: int
) -> tuple[PointLoad, Ball]:
    """Return ℓ* and G for ``direction``·∇u at a ``location``, or refuse it. Collective."""
    form, A = load.form, load.form.energy.diffusion.coefficient.true
    holding = np.flatnonzero(location.cells)
    guess = np.concatenate(form.comm.allgather(A.mean[holding]))[0]
    walls = _walls(Frame(form, location, root_of(guess, form.stars.dim)), load)
    plain = Frame(form, location, np.eye(form.stars.dim))
    gap = plain.distance(walls)
    plain.check_radius(gap, "the boundary or another material", WAY_OUT)
    size = 1 / global_max(form.comm, 1 / form.stars.least_height[holding])
    reach = max(_REACH * min(size, gap), 2**12 * EPS * np.abs(location.point).max())
    near = Neighbourhood(form, location, reach, whole=True)

    steepness = near.slope(A.name, A.nodes, WAY_OUT)
    tensor = near.limit(A.name, A.nodes, WAY_OUT)
    frame = Frame(form, location, root_of(tensor, form.stars.dim))
    radius = frame.distance(walls)
    cells = frame.cells_within(radius)
    data = _expansion(frame, near, frame.radial(radius, degree), direction, tensor, steepness)
    differs = varying_cells(form) | ~(A.mean == tensor).reshape(len(cells), tensor.size).all(axis=1)
    density, flux = _adjoint_data(frame, data, global_any(form.comm, differs & cells))
    discrete = Averaged(load, frame, near, reach, data, steepness)
    ball = Ball(frame, radius, cells, discrete)
    densities = {form.cells: Density(NAME, density, finite=not form.mass_terms, cells=cells)}
    radial = {} if form.cells in form.mass_terms else {form.cells: 0.0}
    return PointLoad(ball, densities, flux, radial, degree), ball


def _walls(frame: Frame, load: Load) -> np.ndarray:
    """Flag the facets that end the ball, and refuse a point on one."""
    form, location = frame.form, frame.location
    a = scalars_of(form.energy.diffusion.coefficient.true.mean)
    constant = np.where(varying_cells(form), np.nan, a)
    behind = neighbours(form.stars, np.nan_to_num(constant, nan=-1.0))
    gaps = np.abs(behind - constant[:, None]) * (behind > 0)
    walls = form.is_natural | form.frozen.dirichlet | (gaps > _JUMP * a[:, None])
    for domain in load.densities:
        if isinstance(domain, FacetDomain):
            walls.flat[domain.region.sides] = True
    if global_any(form.comm, walls & location.facets):
        raise TargetError(
            f"{location.name.capitalize()} lies on the boundary, on an interface or on a sheet of "
            f"sources, where the gradient may jump or be unbounded. {WAY_OUT}"
        )
    return walls


def _expansion(
    frame: Frame,
    near: Neighbourhood,
    radial: Radial,
    m: FloatArray,
    tensor: FloatArray,
    steepness: float,
) -> Expansion:
    """Read ∇a, b and c at the point, and refuse data that are too rough for the formula."""
    form, T, dim = frame.form, frame.to_round, frame.form.stars.dim
    A, a = form.energy.diffusion.coefficient.true, float(scalars_of(tensor[None])[0])
    slope, b, c = np.zeros(dim), np.zeros(dim), 0.0
    if steepness:
        name, nodes = f"The gradient of {A.name}", [gradient_of(form, x) for x in A.nodes.flat]
        near.slope(name, nodes, WAY_OUT)
        slope = near.limit(name, nodes, WAY_OUT, 1e3 * a / radial.radius).T
        if A.nodes.shape:
            turned = T.T @ slope.reshape(dim, dim, dim) @ T
            slope = np.trace(turned, axis1=1, axis2=2) / dim
            if (
                np.abs(turned - slope[:, None, None] * np.eye(dim)).max()
                > 1e-10 * a / radial.radius
            ):
                raise TargetError(
                    f"The axes or the anisotropy of {A.name} change at {frame.location.name}, so "
                    f"the gradient there has no formula. {WAY_OUT}"
                )
    if (velocity := true_velocity(form)) is not None:
        near.slope("velocity", velocity, WAY_OUT)
        b = near.limit("velocity", velocity, WAY_OUT, 1e3 * a / radial.radius)
    if reaction := form.mass_terms.get(form.cells):
        near.slope("reaction", reaction.coefficient.true.nodes, WAY_OUT)
        c = float(near.limit("reaction", reaction.coefficient.true.nodes, WAY_OUT))
    nu = (slope.ravel() - T @ T.T @ b) / (2 * a)
    return Expansion(radial, m, a, nu - slope.ravel() / a, nu, c)


def _adjoint_data(frame: Frame, data: Expansion, varies: bool) -> tuple[Node, FluxSource | None]:
    """Return f* and F*. The term c(x₀) m·∇G₀ is not in L², so it is integrated by parts."""
    form, radial, T = frame.form, data.radial, frame.to_round
    shape, P, mu, nu = np.linalg.inv(T @ T.T), data.dipole(), *map(data.linear, (data.mu, data.nu))
    share, velocity = -float(data.m @ data.nu), true_velocity(form)
    bump = data.along(radial.bump_slope())
    density, parts = nu * (bump + radial.bump() * share if share else bump), []
    if varies or velocity is not None:
        A = form.energy.diffusion.coefficient.true.nodes
        A = A if A.shape else np.eye(len(T)).astype(object) * A
        A = A * (1 / data.a)
        parts.append((A * np.asarray(mu) - shape * np.asarray(nu)) @ gradient_of(form, P))
        drift = A @ data.mu + shape @ data.nu
        drift = drift if velocity is None else drift + velocity * np.asarray(mu * (1 / data.a))
        parts.append(drift * np.asarray(P))
    if reaction := form.mass_terms.get(form.cells):
        c = reaction.coefficient.true.nodes.item()
        density -= (c * mu - data.c) * P * (1 / data.a)
        if share:
            density -= radial.green() * (share * data.c / data.a)
        parts.append(data.m * np.asarray(radial.green() * (data.c / data.a)))
    flux = FluxSource(NAME, form.geometry.flux(sum(parts[1:], parts[0]))) if parts else None
    return form.geometry.density(density, form.cells.region), flux
