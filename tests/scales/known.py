"""Problems on a box whose solutions, outputs and eigenvalues are known exactly.

A new feature joins test_scales.py by one function here, under ``@problem``, ``@output`` or
``@spectrum``. All values are those of the data as they are stored in doubles.
"""

from dataclasses import dataclass, replace
from itertools import product

import firedrake as fd
import mpmath
import numpy as np
import sympy
from boxes import OFFSET, SIZE, Box, D, Long, T
from sympy import Piecewise, Rational, UnevaluatedExpr, cos, exp, log, sin

from fd_qi import Derivative, Diffusion, Flow, Integral, Mean, PointValue

PROBLEMS, OUTPUTS, SPECTRA = {}, {}, {}
ROUGH = "step", "root"  # their data take seconds to integrate to rounding, except in 1D
t, PI = T[0], 4 * np.arctan(Long(1))
MIDDLE, FIRST, SECOND = sympy.symbols("middle first second", real=True)


def problem(function):
    """Add a function from a box and a generator of random numbers to a ``Known``."""
    return PROBLEMS.setdefault(function.__name__, function)


def output(function):
    """Add one from a ``Known`` and a generator to an output and its value, or to None."""
    return OUTPUTS.setdefault(function.__name__, function)


def spectrum(function):
    """Add one from a box and a generator to a Diffusion and its least eigenvalues."""
    return SPECTRA.setdefault(function.__name__, function)


@dataclass(frozen=True)
class Known:
    """A ``problem`` with the solution ``u``, the reaction ``c``, and ``k`` times the box's A."""

    box: Box
    problem: Diffusion
    u: sympy.Expr
    k: sympy.Expr
    c: sympy.Expr
    breaks: tuple = ()  # the values of t at which u is not smooth, other than the middle
    pushed: sympy.Expr = 0  # the flux source is A∇t times this
    peclet: float = 0  # and the velocity is A∇t times this

    def outflow(self, side):
        """Return the flow through a ``side``."""
        box, (axis, high) = self.box, divmod(side - 1, 2)
        flux = (1 - 2 * high) * (self.k * self.u.diff(T[axis]) + (0 if axis else self.pushed))
        return box.conductivities[axis] * box.slopes[axis] * self.integral(flux, side)

    @property
    def facet_weights(self):
        """Those of the energy norm by side: α + ½ b·n, off the Dirichlet facets."""
        box, weights = self.box, dict(self.problem.robin or {})
        if self.peclet and 2 not in self.problem.dirichlet:
            weights[2] = weights.get(2, 0) + self.peclet * box.conductivities[0] * box.slopes[0] / 2
        return weights

    def integral(self, expression, side=None):
        return self.box.integral(expression, side, self.breaks)


def _coefficient(box, k):
    A = box.coefficient if np.ndim(box.coefficient) == 0 else fd.as_matrix(box.coefficient.tolist())
    return A if k == 1 else lambda mesh: box.datum(k)(mesh) * A


def _robin(box, rng, axis):
    """Draw an α whose Biot number is between 10⁻³ and 10¹⁰."""
    return float(box.conductivities[axis] * box.slopes[axis] * 10 ** rng.choice([-3, 0.3, 3, 10]))


def manufactured(box, rng, u, k=1, c=0):
    """Derive the data for ``u``, with a condition of a random kind on each side."""
    u, axes = OFFSET + SIZE * u.subs(dict.fromkeys(T[box.dim :], Rational(1, 2))), range(box.dim)
    source = c * u - sum(D[i] * (k * u.diff(T[i])).diff(T[i]) for i in axes)
    fixed, neumann, robin = [], {}, {}
    kinds = [rng.choice(["dirichlet", "robin"]), *rng.choice(["dirichlet", "robin", ""], 5)]
    for (axis, high), kind in zip(product(axes, (0, 1)), kinds, strict=False):
        side = 2 * axis + high + 1
        if kind == "dirichlet":
            fixed.append(side)
            continue
        conductance = Rational(box.conductivities[axis] * box.slopes[axis])
        neumann[side] = box.datum((2 * high - 1) * conductance * k * u.diff(T[axis]))
        if kind == "robin":
            robin[side] = _robin(box, rng, axis)
    stated = Diffusion(
        source=box.datum(source),
        coefficient=_coefficient(box, k),
        reaction=box.datum(c),
        dirichlet=fixed or None,
        boundary_value=box.datum(u) if fixed else 0,
        neumann=neumann or 0,
        robin=robin or 0,
        ambient=dict.fromkeys(robin, box.datum(u)) or 0,
    )
    return Known(box, stated, u, k, c)


def rod(box, rng, particular, basis, source=0, k=1, c=0, breaks=(), pushed=0, peclet=0):
    """Insulate the sides, draw constant data at both ends, and fit the general solution to them."""
    conductance, size = box.conductivities[0] * box.slopes[0], box.numbers[SIZE]
    kinds = [rng.choice(["dirichlet", "robin"]), rng.choice(["dirichlet", "robin", "neumann"])]
    kinds[0] = "dirichlet" if peclet else kinds[0]  # which makes the form coercive
    data, rows = {name: {} for name in ("dirichlet", "neumann", "robin", "ambient")}, []
    for high, kind in enumerate(kinds):
        side, end = high + 1, [high * box.ends[0]]
        level = box.numbers[OFFSET] + size * (rng.uniform(0.1, 1) + 2 * high)
        values = np.array([box.at(v, end) for v in (*basis, particular - OFFSET)])
        values[2] -= Long(level) - box.numbers[OFFSET]
        fluxes = np.array([box.at(k * sympy.diff(v, t), end) for v in (*basis, particular)])
        fluxes[2] += box.at(pushed, end)
        fluxes *= (2 * high - 1) * conductance
        if kind == "dirichlet":
            data[kind][side] = level
            rows.append(values)
        elif kind == "robin":
            data[kind][side], data["ambient"][side] = _robin(box, rng, 0), level
            rows.append(fluxes + data[kind][side] * values)
        else:
            data[kind][side] = conductance * size * rng.uniform(1, 2)
            rows.append(fluxes - [0, 0, data[kind][side]])
    first, second, one = np.cross(*rows)  # orthogonal to both rows
    box.numbers |= {FIRST: first / one, SECOND: second / one}
    stated = Diffusion(
        source=box.datum(source),
        coefficient=_coefficient(box, k),
        reaction=box.datum(c),
        dirichlet=data.pop("dirichlet") or None,
        **{name: values for name, values in data.items() if values},
    )
    if pushed:
        stated.flux_source = box.along(Rational(box.conductivities[0]) * pushed)
    if peclet:
        stated.velocity = box.along(Rational(box.conductivities[0]) * peclet)
    u = particular + FIRST * basis[0] + SECOND * basis[1]
    return Known(box, stated, u, k, c, breaks, pushed, peclet)


@problem
def heated(box, rng):
    """From degree 2 on, u_h is exact."""
    return rod(box, rng, OFFSET - SIZE * t**2, (1, t), source=2 * SIZE * D[0])


@problem
def fin(box, rng):
    c = 4 * D[0]
    return rod(box, rng, OFFSET, (exp(2 * t), exp(-2 * t)), source=c * OFFSET, c=c)


@problem
def graded(box, rng):
    return rod(box, rng, OFFSET, (1, log(1 + t)), k=1 + t)


@problem
def layers(box, rng):
    contrast, box.numbers[MIDDLE] = 2 ** int(rng.integers(1, 20)), box.ends[0] / 2
    box.slides[:] = 0
    k = Piecewise((1, t < MIDDLE), (contrast, True))
    bent = Piecewise((t - MIDDLE, t < MIDDLE), ((t - MIDDLE) / contrast, True))
    known = rod(box, rng, OFFSET, (1, bent), k=k)
    A = _coefficient(box, 1)
    return replace(known, problem=replace(known.problem, coefficient={1: A, 2: contrast * A}))


@problem
def cancelling(box, rng):
    """The source is T − 300, for a T that rises by 1/1024."""
    source = 6 * 1024 * SIZE * D[0] * (UnevaluatedExpr(300 + t / 1024) - 300)
    return rod(box, rng, OFFSET - SIZE * t**3, (1, t), source=source)


@problem
def step(box, rng):
    """The source jumps inside the cells."""
    at = Rational(13, 64)
    source = Piecewise((0, t < at), (2 * SIZE * D[0], True))
    u = OFFSET - SIZE * Piecewise((0, t < at), ((t - at) ** 2, True))
    return rod(box, rng, u, (1, t), source=source, breaks=(float(at),))


@problem
def root(box, rng):
    """The source has no bounded derivative."""
    source = Rational(15, 4) * SIZE * D[0] * abs(t) ** Rational(1, 2)
    return rod(box, rng, OFFSET - SIZE * t ** Rational(5, 2), (1, t), source=source, breaks=(0,))


@problem
def flux_source(box, rng):
    return rod(box, rng, OFFSET - SIZE * sin(t), (1, t), pushed=SIZE * cos(t))


@problem
def velocity(box, rng):
    return rod(box, rng, OFFSET, (1, exp(2 * t)), peclet=2)


@problem
def quadratic(box, rng):
    return manufactured(box, rng, 1 + t * (1 + t + T[1]) - T[1] * T[2])


@problem
def waves(box, rng):
    return manufactured(box, rng, exp(t) * cos(T[1] - T[2]), c=D[0] * 4 ** int(rng.integers(8)))


@problem
def varying(box, rng):
    return manufactured(box, rng, sin(t + T[1]) + t * T[2], k=2 + cos(t), c=D[0] * (1 + t))


def _flow(known, side):
    """Return the flow through a side, unless it is held and touches another that is held."""
    fixed = known.problem.dirichlet or []
    if side in fixed and any((other - 1) // 2 != (side - 1) // 2 for other in fixed):
        return Flow(fixed), sum(map(known.outflow, fixed))
    return Flow(side), known.outflow(side)


@output
def inlet(known, rng):
    return _flow(known, 1)


@output
def outlet(known, rng):
    return _flow(known, 2)


@output
def mean(known, rng):
    return Mean(), known.integral(known.u) / known.integral(1)


@output
def side_mean(known, rng):
    side = int(rng.integers(2 * known.box.dim)) + 1
    return Mean(facets=side), known.integral(known.u, side) / known.integral(1, side)


@output
def moment(known, rng):
    weight, on_end = cos(4 * t), 1 + T[known.box.dim - 1]
    value = known.integral(weight * known.u) + known.integral(on_end * known.u, 2)
    return Integral(known.box.datum(weight), {2: known.box.datum(on_end)}), value


@output
def slope(known, rng):
    value = known.box.slopes[0] ** 2 * known.integral(exp(t) * known.u.diff(t))
    return Integral(0, gradient_weight=known.box.along(exp(t))), value


@output
def point(known, rng):
    box = known.box
    if box.dim > 1 and (box.scales.stretch > 4 or box.scales.anisotropy > 8):
        return None  # A ball that is far smaller than its cell takes seconds.
    if box.scales.distance * 2**box.scales.stretch > 2e7:
        return None  # It would be refused as too near to the boundary.
    if box.dim == 3 and sympy.sympify(known.k).has(t) and not isinstance(known.k, Piecewise):
        return None  # Integrating to rounding around the point takes minutes.
    indices = rng.uniform(0.2, 0.8, box.dim)
    if rng.random() < 0.3:  # a vertex, which in 3D would be on the boundary
        indices[:2] = 1 if box.dim < 3 else (1, 0.5)
    x = box.point(indices)
    return PointValue(x), box.at(known.u, box.coordinates(x))


@output
def derivative(known, rng):
    box = known.box
    if box.dim == 3:
        return None  # Integrating to rounding around the point takes minutes.
    if box.dim > 1 and (box.scales.stretch > 4 or box.scales.anisotropy > 8):
        return None  # A ball that is far smaller than its cell takes seconds.
    if box.scales.distance * 2**box.scales.stretch > 2e7:
        return None  # It would be refused as too near to the boundary.
    x = box.point(rng.uniform(0.2, 0.8, box.dim))
    direction = box.point(np.eye(box.dim)[0]) - box.point(np.zeros(box.dim))
    rates, at = box.rates(direction), box.coordinates(x)
    value = sum(rate * box.at(known.u.diff(s), at) for rate, s in zip(rates, T, strict=False))
    return Derivative(x, direction), value


@spectrum
def membrane(box, rng):
    """Each side is held or insulated."""
    held, c = rng.integers(2, size=(box.dim, 2)), float(box.numbers[D[0]] * rng.integers(2))
    waves = [np.arange(3) + Long(ends.sum()) / 2 for ends in held]
    each = [box.numbers[D[i]] * (PI * waves[i] / box.ends[i]) ** 2 for i in range(box.dim)]
    fixed = (np.flatnonzero(held) + 1).tolist() or None
    stated = Diffusion(coefficient=_coefficient(box, 1), reaction=c, dirichlet=fixed)
    return stated, np.sort(c + sum(np.ix_(*each)), axis=None)[:2]


@spectrum
def euler(box, rng):
    """Euler's equation, whose first mode does not vary across the box."""
    stated = Diffusion(coefficient=_coefficient(box, (1 + t) ** 2), dirichlet=[1, 2])
    rate = PI / np.log1p(box.ends[0])
    return stated, [box.numbers[D[0]] * (0.25 + rate**2)]


@spectrum
def cooled(box, rng):
    """One end is cooled, so that μ tan μ is the Biot number."""
    alpha = _robin(box, rng, 0)
    biot = alpha * box.ends[0] / (box.conductivities[0] * box.slopes[0])
    with mpmath.workdps(30):
        biot = mpmath.mpf(str(biot))
        mu = mpmath.findroot(lambda x: x - mpmath.atan2(biot, x), (0, 2), solver="anderson")
        mu = Long(str(mu))
    stated = Diffusion(coefficient=_coefficient(box, 1), dirichlet=None, robin={2: alpha})
    return stated, [box.numbers[D[0]] * (mu / box.ends[0]) ** 2]
