"""Vectors of two numbers and their matrices, as tuples, since compiled helpers cannot allocate."""

import math

from blqq_pymc.steps.numerics.compilation import inlined

Pair = tuple[float, float]
Matrix = tuple[float, float, float, float]  # row by row
IDENTITY, ZERO = (1.0, 0.0, 0.0, 1.0), (0.0, 0.0, 0.0, 0.0)


@inlined
def plus(v: Pair, factor: float, w: Pair) -> Pair:
    return v[0] + factor * w[0], v[1] + factor * w[1]


@inlined
def added(a: Matrix, factor: float, b: Matrix) -> Matrix:
    return a[0] + factor * b[0], a[1] + factor * b[1], a[2] + factor * b[2], a[3] + factor * b[3]


@inlined
def applied(a: Matrix, v: Pair) -> Pair:
    return a[0] * v[0] + a[1] * v[1], a[2] * v[0] + a[3] * v[1]


@inlined
def product(a: Matrix, b: Matrix) -> Matrix:
    left, right = applied(a, (b[0], b[2])), applied(a, (b[1], b[3]))
    return left[0], right[0], left[1], right[1]


@inlined
def transposed(a: Matrix) -> Matrix:
    return a[0], a[2], a[1], a[3]


@inlined
def congruent(a: Matrix, b: Matrix) -> Matrix:
    """A'BA."""
    return product(transposed(a), product(b, a))


@inlined
def outer(v: Pair) -> Matrix:
    return v[0] * v[0], v[0] * v[1], v[0] * v[1], v[1] * v[1]


@inlined
def inverse(a: Matrix) -> Matrix:
    factor = 1 / (a[0] * a[3] - a[1] * a[2])
    return factor * a[3], -factor * a[1], -factor * a[2], factor * a[0]


@inlined
def positive_part(a: Matrix) -> Matrix:
    """Of a symmetric matrix: the same without its negative eigenvalues."""
    middle, radius = (a[0] + a[3]) / 2, math.sqrt((a[0] - a[3]) ** 2 / 4 + a[1] * a[1])
    if not middle < radius:
        return a
    factor = (middle + radius) / (2 * radius) if middle + radius > 0 else 0.0
    return added(ZERO, factor, added(a, radius - middle, IDENTITY))
