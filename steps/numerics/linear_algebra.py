"""Small dense linear algebra, where a call to LAPACK would cost more than the work.

Matrices are square and row-major, and sizes are multiples of four. A factor U is upper triangular,
with U'U the matrix; what lies left of its diagonal blocks is never read.
"""

import math

import numpy as np

from blqq_pymc.compiler.compilation import helper
from blqq_pymc.compiler.simd import LANES, load, store, total, zeros

PIVOT_FLOOR = 1e-15  # relative to the diagonal; below it, a pivot is only rounding error


@helper
def dot(left: np.ndarray, right: np.ndarray) -> float:
    sums = zeros()
    for j in range(0, len(left), LANES):
        sums += load(left, j) * load(right, j)
    return total(sums)


@helper
def copy(source: np.ndarray, target: np.ndarray) -> None:
    for j in range(0, len(source), LANES):
        store(target, j, load(source, j))


@helper
def clear(vector: np.ndarray) -> None:
    for j in range(len(vector)):
        vector[j] = 0.0


@helper
def add_multiple(factor: float, source: np.ndarray, target: np.ndarray) -> None:
    for j in range(0, len(target), LANES):
        store(target, j, load(target, j) + factor * load(source, j))


@helper
def multiply(matrix: np.ndarray, vector: np.ndarray, out: np.ndarray) -> None:
    """out = matrix @ vector."""
    for i in range(0, len(matrix), LANES):
        out[i], out[i + 1], out[i + 2], out[i + 3] = _four_dots(matrix, i, vector, 0)


@helper
def multiply_factor(factor: np.ndarray, vector: np.ndarray, out: np.ndarray) -> None:
    """out = U @ vector."""
    for i in range(0, len(factor), LANES):
        out[i], out[i + 1], out[i + 2], out[i + 3] = _four_dots(factor, i, vector, i)


@helper
def _four_dots(
    matrix: np.ndarray, row: int, vector: np.ndarray, start: int
) -> tuple[float, float, float, float]:
    n = len(matrix)
    a, b, c, d = zeros(), zeros(), zeros(), zeros()
    for j in range(start, n, LANES):
        at, v = row * n + j, load(vector, j)
        a += load(matrix, at) * v
        b += load(matrix, at + n) * v
        c += load(matrix, at + 2 * n) * v
        d += load(matrix, at + 3 * n) * v
    return total(a), total(b), total(c), total(d)


@helper
def cholesky(matrix: np.ndarray) -> None:
    """Overwrite the upper triangle with U, four rows at a time."""
    n = len(matrix)
    for i in range(0, n, LANES):
        diagonal = matrix[i, i], matrix[i + 1, i + 1], matrix[i + 2, i + 2], matrix[i + 3, i + 3]
        for j in range(i, n, LANES):
            at = i * n + j
            a, b = load(matrix, at), load(matrix, at + n)
            c, d = load(matrix, at + 2 * n), load(matrix, at + 3 * n)
            for k in range(i):
                above = load(matrix, k * n + j)
                a -= matrix[k, i] * above
                b -= matrix[k, i + 1] * above
                c -= matrix[k, i + 2] * above
                d -= matrix[k, i + 3] * above
            store(matrix, at, a)
            store(matrix, at + n, b)
            store(matrix, at + 2 * n, c)
            store(matrix, at + 3 * n, d)
        _factor_four_rows(matrix, i, diagonal)


@helper
def _factor_four_rows(u: np.ndarray, i: int, diagonal: tuple[float, float, float, float]) -> None:
    n = len(u)
    u00 = _pivot_root(u[i, i], diagonal[0])
    r0 = 1 / u00
    u01, u02, u03 = u[i, i + 1] * r0, u[i, i + 2] * r0, u[i, i + 3] * r0
    u11 = _pivot_root(u[i + 1, i + 1] - u01 * u01, diagonal[1])
    r1 = 1 / u11
    u12, u13 = (u[i + 1, i + 2] - u01 * u02) * r1, (u[i + 1, i + 3] - u01 * u03) * r1
    u22 = _pivot_root(u[i + 2, i + 2] - u02 * u02 - u12 * u12, diagonal[2])
    r2 = 1 / u22
    u23 = (u[i + 2, i + 3] - u02 * u03 - u12 * u13) * r2
    u33 = _pivot_root(u[i + 3, i + 3] - u03 * u03 - u13 * u13 - u23 * u23, diagonal[3])
    r3 = 1 / u33
    for j in range(i + LANES, n, LANES):
        at = i * n + j
        a = load(u, at) * r0
        b = (load(u, at + n) - u01 * a) * r1
        c = (load(u, at + 2 * n) - u02 * a - u12 * b) * r2
        store(u, at + 3 * n, (load(u, at + 3 * n) - u03 * a - u13 * b - u23 * c) * r3)
        store(u, at + 2 * n, c)
        store(u, at + n, b)
        store(u, at, a)
    for row in range(i, i + LANES):
        store(u, row * n + i, zeros())
    u[i, i], u[i, i + 1], u[i, i + 2], u[i, i + 3] = u00, u01, u02, u03
    u[i + 1, i + 1], u[i + 1, i + 2], u[i + 1, i + 3] = u11, u12, u13
    u[i + 2, i + 2], u[i + 2, i + 3], u[i + 3, i + 3] = u22, u23, u33


@helper
def _pivot_root(pivot: float, diagonal: float) -> float:
    floor = PIVOT_FLOOR * diagonal + 1e-300
    return math.sqrt(pivot if pivot > floor else floor)


@helper
def solve_transposed(u: np.ndarray, x: np.ndarray) -> None:
    """x = U'⁻¹ x."""
    n = len(u)
    for i in range(0, n, LANES):
        a, b, c, d = load(x, i), zeros(), zeros(), zeros()
        for k in range(0, i, LANES):
            at = k * n + i
            a -= x[k] * load(u, at)
            b -= x[k + 1] * load(u, at + n)
            c -= x[k + 2] * load(u, at + 2 * n)
            d -= x[k + 3] * load(u, at + 3 * n)
        store(x, i, (a + b) + (c + d))
        r0, r1, r2, r3 = 1 / u[i, i], 1 / u[i + 1, i + 1], 1 / u[i + 2, i + 2], 1 / u[i + 3, i + 3]
        x0 = x[i] * r0
        x1 = (x[i + 1] - u[i, i + 1] * x0) * r1
        x2 = (x[i + 2] - u[i, i + 2] * x0 - u[i + 1, i + 2] * x1) * r2
        x3 = (x[i + 3] - u[i, i + 3] * x0 - u[i + 1, i + 3] * x1 - u[i + 2, i + 3] * x2) * r3
        x[i], x[i + 1], x[i + 2], x[i + 3] = x0, x1, x2, x3


@helper
def solve(u: np.ndarray, x: np.ndarray) -> None:
    """x = U⁻¹ x."""
    for i in range(len(u) - LANES, -1, -LANES):
        r0, r1, r2, r3 = 1 / u[i, i], 1 / u[i + 1, i + 1], 1 / u[i + 2, i + 2], 1 / u[i + 3, i + 3]
        a, b, c, d = _four_dots(u, i, x, i + LANES)
        x3 = (x[i + 3] - d) * r3
        x2 = (x[i + 2] - c - u[i + 2, i + 3] * x3) * r2
        x1 = (x[i + 1] - b - u[i + 1, i + 3] * x3 - u[i + 1, i + 2] * x2) * r1
        x0 = (x[i] - a - u[i, i + 3] * x3 - u[i, i + 2] * x2 - u[i, i + 1] * x1) * r0
        x[i], x[i + 1], x[i + 2], x[i + 3] = x0, x1, x2, x3


@helper
def log_determinant(u: np.ndarray) -> float:
    """log |U|, with as few logarithms as overflow allows."""
    logarithm, product = 0.0, 1.0
    for i in range(len(u)):
        product *= u[i, i]
        if not 1e-100 < product < 1e100:
            logarithm, product = logarithm + math.log(product), 1.0
    return logarithm + math.log(product)
