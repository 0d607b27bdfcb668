"""The energy error of a u_h, in long doubles, so that it is known far below their rounding."""

from functools import cache
from itertools import product
from math import factorial

import numpy as np
from boxes import D, Long, T, gauss

from fd_qi.elements.lagrange import polynomials


def _inverse(matrices):
    """Invert in long doubles, by Newton's iteration."""
    inverse = Long(np.linalg.inv(matrices.astype(float)))
    for _ in range(2):
        inverse = inverse + inverse @ (np.eye(matrices.shape[-1]) - matrices @ inverse)
    return inverse


@cache
def _rule(dim, count):
    """Return barycentric points, and weights with the sum one, from a collapsed Gauss rule."""
    points, weights = np.ones((1, 1), Long), np.ones(1, Long)
    x, w = gauss(count)
    for d in range(1, dim + 1):
        inner = (x[:, None, None] * points).reshape(-1, d)
        points = np.column_stack([inner, np.repeat(1 - x, len(points))])
        weights = np.outer(d * w * x ** (d - 1), weights).ravel()
    return points, weights


@cache
def _tables(dim, degree, opposite, count):
    """Return the basis (points, nodes) and its reference gradient, on a cell or on a facet."""
    points = _rule(dim - (opposite is not None), count)[0]
    points = points if opposite is None else np.insert(points, opposite, 0, axis=1)
    powers = np.array([p for p in product(range(degree + 1), repeat=dim + 1) if sum(p) == degree])

    def monomials(at, powers=powers):
        return (at[:, None] ** np.maximum(powers, 0)).prod(axis=2)

    nodes = Long(polynomials(dim, degree).hat)
    nodes[:, 0] = 1 - nodes[:, 1:].sum(axis=1)
    to_monomials, unit = _inverse(monomials(nodes)), np.eye(dim + 1, dtype=int)
    slopes = np.array([powers[:, i] * monomials(points, powers - unit[i]) for i in range(dim + 1)])
    return monomials(points) @ to_monomials, (slopes[1:] - slopes[0]) @ to_monomials


def _sampled(function, values, opposite, count):
    """Return polynomials with nodal ``values`` (..., nodes), and their reference gradients."""
    V = function.function_space()
    dim, degree = V.mesh().geometric_dimension, V.ufl_element().degree()
    (basis, slopes), rises = _tables(dim, degree, opposite, count), values - values[..., :1]
    return values[..., :1] + rises @ basis.T, np.einsum("...n,rqn->...qr", rises, slopes)


def true_error(known, u_h):
    """Return |||u − u_h|||, for a u that is smooth on each cell."""
    box, V = known.box, u_h.function_space()
    dim, x = box.dim, V.mesh().coordinates
    count = V.ufl_element().degree() + (9 if dim < 3 else 6)
    nodes = box.coordinates(x.dat.data_ro.reshape(-1, dim)[x.function_space().cell_node_list])
    values = Long(u_h.dat.data_ro[V.cell_node_list])

    def on(opposite):
        """Return t, u − u_h, ∂u_h/∂t, ∂λ/∂t and the weights of volume, at the points of a rule."""
        t, jacobians = _sampled(x, nodes, opposite, count)
        discrete, slopes = _sampled(u_h, values, opposite, count)
        jacobians = np.moveaxis(jacobians, 0, 2)  # (cells, points, t, reference)
        inverse, weights = _inverse(jacobians), _rule(dim - (opposite is not None), count)[1]
        weights = weights * np.abs(np.linalg.det(jacobians.astype(float)))
        hats = np.concatenate([-inverse.sum(axis=2, keepdims=True), inverse], axis=2)
        gradient = np.einsum("kqr,kqri->ikq", slopes, inverse)
        volumes = weights / (factorial(dim) * box.slopes.prod())
        return t, box.at(known.u, t) - discrete, gradient, hats, volumes

    t, error, gradient, _, volumes = on(None)
    density = box.at(known.c, t) * error**2
    for i in range(dim):
        diffusivity = box.numbers[D[i]] * box.at(known.k, t)
        density += diffusivity * (box.at(known.u.diff(T[i]), t) - gradient[i]) ** 2
    total = (volumes * density).sum()

    rounding = 8 * np.spacing(np.abs(x.dat.data_ro).max())
    for opposite in range(dim + 1):
        t, error, _, hats, volumes = on(opposite)
        areas = dim * volumes * np.sqrt(((hats[:, :, opposite] * box.slopes) ** 2).sum(axis=2))
        for side, weight in known.facet_weights.items():
            axis, high = divmod(side - 1, 2)
            distances = np.abs(t[axis] - high * box.ends[axis]).max(axis=1) / box.slopes[axis]
            total += weight * (areas * error**2)[distances < rounding].sum()
    return np.sqrt(total)
