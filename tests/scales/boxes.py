"""Boxes that are stretched, turned and moved, and yet are stored without any rounding.

The axes of a box are integer vectors of one length, and its vertices lie on a grid of doubles. So
the stored mesh is exactly a box, while the midpoints that refinement adds are rounded. Solutions
are SymPy expressions in the box's own coordinates, which run from 0 to a little below 1.
"""

from dataclasses import dataclass, replace
from functools import cache, reduce
from itertools import combinations, permutations, product
from operator import add, mul

import firedrake as fd
import mpmath
import numpy as np
import sympy
from curved_meshes import mapped

from fd_qi.meshes.arrays import MeshArrays, build_mesh

Long = np.longdouble  # the type of all exact values, with eleven more bits than a double
T = sympy.symbols("t:3", real=True)  # the coordinates of a box
D = sympy.symbols("D:3", positive=True)  # ∇·(A∇u) = Σ D_i ∂²u/∂t_i², for the box's constant A
SIZE, OFFSET = sympy.symbols("size offset", positive=True)  # of u

_FUNCTIONS = {
    sympy.exp: (np.exp, fd.exp),
    sympy.log: (np.log, fd.ln),
    sympy.sin: (np.sin, fd.sin),
    sympy.cos: (np.cos, fd.cos),
    sympy.Abs: (np.abs, abs),
    sympy.sign: (np.sign, fd.sign),
    sympy.Add: (lambda *x: reduce(add, x),) * 2,
    sympy.Mul: (lambda *x: reduce(mul, x),) * 2,
    sympy.Pow: (pow, pow),
    sympy.UnevaluatedExpr: (lambda x: x,) * 2,
    sympy.StrictLessThan: (np.less, fd.lt),
    sympy.StrictGreaterThan: (np.greater, fd.gt),
}


def evaluate(expression, values, in_ufl=False):
    """Return an ``expression`` in long doubles or in UFL, for the ``values`` of its symbols."""
    expression = sympy.sympify(expression)
    if expression.is_Symbol:
        return values[expression]
    if expression.is_Rational:
        if not in_ufl:
            return Long(expression.p) / Long(expression.q)
        assert sympy.Rational(float(expression)) == expression, "A datum would be rounded."
        return float(expression)
    if isinstance(expression, sympy.Piecewise):
        (first, condition), (second, _) = expression.args
        parts = (evaluate(x, values, in_ufl) for x in (condition, first, second))
        return (fd.conditional if in_ufl else np.where)(*parts)
    parts = (evaluate(x, values, in_ufl) for x in expression.args)
    return _FUNCTIONS[expression.func][in_ufl](*parts)


@cache
def gauss(count):
    """Return the points and weights of Gauss's rule on (0, 1), in long doubles."""
    with mpmath.workdps(25):
        rule = mpmath.gauss_quadrature(count, "legendre01")
        return tuple(np.array([Long(str(x)) for x in part]) for part in rule)


@dataclass(frozen=True)
class Scales:
    """What is done to a problem on the unit box."""

    stretch: int = 0  # log₂ of the ratio of the sides
    thin: tuple = (1,)  # the axes that are short
    turned: bool = False
    distance: float = 0.0  # from the origin
    offset: float = 0.0  # added to u, in units of its variation
    size: int = 0  # log₂ of the variation of u
    conductivity: int = 0  # log₂ of a factor of all coefficients
    anisotropy: int = 0  # log₂ of the ratio of A's eigenvalues
    skew: float = 0.0  # how far the middle vertices may slide towards the ends, as a share
    curved: bool = False  # whether the cells are quadratic, with bent facets inside the box

    @classmethod
    def drawn(cls, rng, dim):
        """Draw scales, each of which is ordinary about half of the time."""

        def sometimes(value, share=0.5):
            return value * bool(rng.random() < share)

        scales = cls(
            stretch=sometimes(int(rng.integers(3, 21))),
            thin=tuple(rng.permutation(dim)[: rng.integers(1, max(dim, 2))].tolist()),
            turned=bool(rng.integers(2)),
            distance=sometimes(float(rng.choice([1e3, 1e5, 1e7]))),
            offset=sometimes(300.0),
            size=int(rng.choice([-40, 0, 40])),
            conductivity=int(rng.choice([-40, 0, 40])),
            anisotropy=sometimes(int(rng.integers(1, 21)), 0.25 * (dim > 1)),
            skew=sometimes(float(rng.choice([0.5, 0.999])), 0.4),
        )
        return replace(scales, skew=0.0, curved=True) if rng.random() < 0.2 else scales

    def digits_lost(self, dim):
        """Return about how many digits the cells' condition or their coordinates cost."""
        stretch, skew = 2.0**self.stretch, 1 / (1 - self.skew)
        condition = (stretch * skew) ** 2 * 2.0**self.anisotropy if dim > 1 else 1
        return np.log10(max(condition, self.distance * stretch * skew * 2 ** (self.anisotropy / 2)))


def _frame(rng, dim):
    """Return orthogonal integer rows of one length, and that length, which is below 256."""
    a, b, c, d = rng.permutation(7)[:4] + 1
    if dim == 1:
        return np.array([[-a]]), a
    if dim == 2:
        return np.array([[a * a - b * b, 2 * a * b], [-2 * a * b, a * a - b * b]]), a * a + b * b
    v = np.array([b, c, d])  # the rotation by a quaternion
    rows = (a * a - v @ v) * np.eye(3, dtype=int) + 2 * np.outer(v, v)
    return rows + 2 * a * np.cross(np.eye(3, dtype=int), v), a * a + v @ v


class Box:
    """A box with two cells along its first axis, which have the markers 1 and 2.

    The facets at the low and the high end of axis i have the markers 2 i + 1 and 2 i + 2.

    Attributes
    ----------
    ends, slopes
        The range of each coordinate t_i, and the length of its gradient.
    conductivities, coefficient
        The eigenvalues of a constant A along the axes, and A.
    slides
        What is added to each vertex between those cells, which makes them obtuse.
    numbers
        The values of the symbols D, SIZE and OFFSET.
    """

    def __init__(self, rng, dim, scales):
        self.dim, self.scales = dim, scales
        frame, n = _frame(rng, dim) if scales.turned else (np.eye(dim, dtype=int), 1)
        grid = 4 * np.spacing(scales.distance + 4)
        sides = rng.uniform(0.6, 1, dim) * 2.0 ** (
            -scales.stretch * np.isin(range(dim), scales.thin)
        )
        self._counts = np.array([2, 1 + (dim == 2), 1][:dim])
        steps = np.ceil(sides / (n * self._counts * grid)) * grid
        self._edges = frame * steps[:, None]
        self._origin = np.round(scales.distance * rng.uniform(0.5, 1, dim) / grid) * grid
        skew = min(scales.skew, max(1 - 256 * grid / (n * steps[0]), 0))  # so that no cell is flat
        shares = skew * rng.choice([-1, 0.3, 1], np.prod(self._counts[1:] + 1))
        self.slides = np.outer(np.trunc(shares * steps[0] / grid) * grid, frame[0])
        self._bulge = np.trunc(0.1 * steps[0] / grid) * grid * frame[0]

        ranges = Long(n * n) * steps * self._counts
        powers = 2.0 ** -np.ceil(np.log2(ranges.astype(float)))
        self._gradients, self.slopes, self.ends = (
            frame * powers[:, None],
            n * powers,
            ranges * powers,
        )

        a = 25 * 2.0**scales.conductivity
        self.conductivities, self.coefficient = np.full(dim, a), a
        if scales.anisotropy:
            weights = a * 2.0 ** (-scales.anisotropy * (rng.permutation(dim) > 0)) / 4096
            self.conductivities, self.coefficient = n * n * weights, (frame.T * weights) @ frame
        size = 2.0**scales.size
        self.numbers = dict(zip(D, self.conductivities * self.slopes**2, strict=False))
        self.numbers |= {SIZE: size, OFFSET: size * scales.offset}

    def mesh(self):
        """Return Kuhn's triangulation."""
        dim, shape = self.dim, self._counts + 1
        indices = np.array([*np.ndindex(*shape)])
        paths = [
            np.cumsum([corner, *np.eye(dim, dtype=int)[list(order)]], axis=0)
            for corner, order in product(np.ndindex(*self._counts), permutations(range(dim)))
        ]
        cells = np.ravel_multi_index(np.moveaxis(paths, -1, 0), shape)
        facets = np.concatenate([cells[:, some] for some in combinations(range(dim + 1), dim)])
        sides = {
            2 * axis + high + 1: facets[(indices[facets, axis] == high * count).all(axis=1)]
            for axis, count in enumerate(self._counts)
            for high in (0, 1)
        }
        halves = {k + 1: np.flatnonzero(indices[cells[:, 0], 0] == k) for k in (0, 1)}
        points = self.point(indices)
        points[indices[:, 0] == 1] += self.slides
        mesh = build_mesh(MeshArrays(points, cells, sides, halves))
        return mapped(mesh, self._bent, 2) if self.scales.curved else mesh

    def _bent(self, *x):
        """Move the midpoints of the edges that cross a half of the box along its first axis."""
        x = np.stack(x, axis=-1)
        crossing = np.round(4 * self.coordinates(x)[0] / self.ends[0]) % 2 == 1
        return np.moveaxis(x + crossing[..., None] * self._bulge, -1, 0)

    def point(self, indices):
        """Return the vertices with these ``indices``, or doubles near the points between them."""
        return self._origin + np.asarray(indices) @ self._edges

    def coordinates(self, points):
        """Return t for ``points`` (..., d), with the axes first."""
        return np.moveaxis((Long(points) - self._origin) @ self._gradients.T, -1, 0)

    def rates(self, direction):
        """Return the derivatives of t in a ``direction``."""
        return self._gradients @ Long(direction)

    def along(self, expression):
        """Return an ``expression`` times ∇t_0, as a function from a mesh to UFL."""
        return lambda mesh: self.datum(expression)(mesh) * fd.as_vector(self._gradients[0].tolist())

    def datum(self, expression):
        """Return an ``expression`` as a function from a mesh to UFL."""

        def on(mesh):
            x = [x - x0 for x, x0 in zip(fd.SpatialCoordinate(mesh), self._origin, strict=True)]
            t = [sum(float(g) * y for g, y in zip(row, x, strict=True)) for row in self._gradients]
            numbers = {symbol: fd.Constant(float(x)) for symbol, x in self.numbers.items()}
            return evaluate(expression, numbers | dict(zip(T, t, strict=False)), in_ufl=True)

        return on

    def at(self, expression, t):
        """Return an ``expression`` at the coordinates ``t``."""
        numbers = {symbol: Long(x) for symbol, x in self.numbers.items()}
        return evaluate(expression, numbers | dict(zip(T, t, strict=False)))

    def integral(self, expression, side=None, breaks=()):
        """Integrate over the box, or over the ``side`` with that marker.

        Along the first axis, the integrand may have jumps at ``breaks`` and roots just after them.
        """
        x, w = gauss(32)
        cuts = np.unique([0, self.ends[0] / 2, *breaks, self.ends[0]])
        lengths = np.diff(cuts)[:, None]
        rules = [((cuts[:-1, None] + lengths * x**2).ravel(), (2 * lengths * x * w).ravel())]
        rules += [end * np.array(gauss(16)) for end in self.ends[1:]]
        rules = [
            (t, weights / slope) for (t, weights), slope in zip(rules, self.slopes, strict=True)
        ]
        if side is not None:
            axis, high = divmod(side - 1, 2)
            rules[axis] = self.ends[axis, None] * high, np.ones(1, Long)
        points, weights = (np.ix_(*part) for part in zip(*rules, strict=True))
        return (self.at(expression, points) * reduce(mul, weights)).sum()
