"""λ_a straight from the paper's definition, in 120-digit arithmetic. It shares no code with fd_qi.

A polynomial is a dict from exponents to coefficients, in the coordinates ξ of a cell whose corner
0 is the patch's vertex. The Lagrange nodes are equispaced.
"""

from collections import defaultdict
from decimal import Decimal, localcontext
from itertools import product
from math import factorial, prod

import numpy as np


def exponents(dim, degree):
    return [e for e in product(range(degree + 1), repeat=dim) if sum(e) <= degree]


def times(f, g):
    result = defaultdict(Decimal)
    for (a, x), (b, y) in product(f.items(), g.items()):
        result[tuple(np.add(a, b).tolist())] += x * y
    return result


def derivative(f, i):
    return {(*e[:i], e[i] - 1, *e[i + 1 :]): c * e[i] for e, c in f.items() if e[i]}


def integral(f):
    terms = (c * prod(map(factorial, e)) / factorial(sum(e) + len(e)) for e, c in f.items())
    return sum(terms, Decimal(0))


def value(f, point):
    terms = (c * prod(x**k for x, k in zip(point, e, strict=True) if k) for e, c in f.items())
    return sum(terms, Decimal(0))


def zeros(*shape):
    return np.full(shape, Decimal(0))


def identity(n):
    return zeros(n, n) + np.eye(n, dtype=int).astype(object)


def eliminate(A, B):
    """Return A⁻¹B and |det A|."""
    n, work, determinant = len(A), np.hstack([A, B]), Decimal(1)
    for k in range(n):
        pivot = k + np.argmax(np.abs(work[k:, k]))
        work[[k, pivot]] = work[[pivot, k]]
        determinant *= abs(work[k, k])
        work[k] = work[k] / work[k, k]
        for i in np.flatnonzero(work[:, k] != 0):
            if i != k:
                work[i, k:] -= work[i, k] * work[k, k:]
    return work[:, n:], determinant


def solve(A, B):
    return eliminate(A, B)[0]


def gram(left, right):
    """Return the integrals of all products of components, indexed by (i, j, row, column)."""
    dim = len(left[0])
    return np.array(
        [
            [[[integral(times(f[i], g[j])) for g in right] for f in left] for j in range(dim)]
            for i in range(dim)
        ]
    )


def exact_lambda(points, cells, degree, dirichlet=True):
    """Return λ_a for vertex 0, which must be the first corner of each of ``cells``."""
    with localcontext(prec=120):
        points = np.vectorize(Decimal, otypes=[object])(np.asarray(points, float))
        return float(largest_eigenvalue(*pencil(points, cells, degree, dirichlet)).sqrt())


def pencil(points, cells, p, dirichlet):
    d, one = points.shape[1], Decimal(1)
    lattice, unit = exponents(d, p), np.eye(d, dtype=int).tolist()
    nodes = [[Decimal(k) / p for k in e] for e in lattice]
    inverse = solve(
        np.array([[value({e: one}, x) for e in lattice] for x in nodes]), identity(len(nodes))
    )
    basis = [dict(zip(lattice, column, strict=True)) for column in inverse.T]
    hat = {(0,) * d: one} | {tuple(e): -one for e in unit}
    rt = [[{e: one} if i == j else {} for j in range(d)] for e in lattice for i in range(d)]
    rt += [[times({e: one}, {tuple(u): one}) for u in unit] for e in lattice if sum(e) == p]

    gradients = [[derivative(f, i) for i in range(d)] for f in basis]
    stiffness, mass = gram(gradients, gradients), gram(rt, rt)
    load = np.trace(gram(rt, [[derivative(times(hat, f), i) for i in range(d)] for f in basis]))
    divergence = [[sum(value(derivative(w[i], i), x) for i in range(d)) for w in rt] for x in nodes]

    n, m, count = len(basis), len(rt), len(cells)
    K, M, G = zeros(count * n, count * n), zeros(count * m, count * m), zeros(count * m, count * n)
    constraints, traces, slots = [], defaultdict(list), defaultdict(list)
    for k, cell in enumerate(cells):
        edges = points[list(cell[1:])] - points[0]
        inverse, volume = eliminate(edges, identity(d))
        v, w = slice(k * n, (k + 1) * n), slice(k * m, (k + 1) * m)
        K[v, v] = np.tensordot(inverse.T @ inverse * volume, stiffness, 2)
        M[w, w] = np.tensordot(edges @ edges.T / volume, mass, 2)
        G[w, v] = load
        for row in divergence:
            constraints.append(zeros(count * m))
            constraints[-1][w] = row
        for index, (e, x) in enumerate(zip(lattice, nodes, strict=True)):
            node = frozenset((vertex, a) for vertex, a in zip(cell[1:], e, strict=True) if a)
            if sum(e) < p:
                slots[node].append(k * n + index)
            for i in np.flatnonzero(np.array(e) == 0):
                traces[frozenset(cell) - {cell[1 + i]}, node].append(zeros(count * m))
                traces[frozenset(cell) - {cell[1 + i]}, node][-1][w] = [value(f[i], x) for f in rt]

    for (_, node), sides in traces.items():
        if len(sides) == 1 and dirichlet:
            slots.pop(node, None)
        else:
            constraints.append(sum(sides))

    C = zeros(count * n, len(slots))
    for column, rows in enumerate(slots.values()):
        C[rows, column] = one
    D = identity(count * n) * np.tile([value(hat, x) for x in nodes], count)
    if slots:
        D = D - C @ solve(C.T @ K @ C, C.T @ K @ D)
    B = np.array(constraints)
    saddle = np.block([[M, B.T], [B, zeros(len(B), len(B))]])
    R = solve(saddle, np.vstack([G, zeros(len(B), count * n)]))[: count * m]
    return D.T @ K @ D, G.T @ R


def largest_eigenvalue(A, B):
    """The shift is far below any true eigenvalue of B, and far above the rounding in A."""
    X, logarithm = solve(B + Decimal("1e-50") * identity(len(B)), A), Decimal(0)
    for k in range(42):
        trace = np.trace(X)
        logarithm += trace.ln() / 2**k
        X = (X / trace) @ (X / trace)
    return logarithm.exp()
