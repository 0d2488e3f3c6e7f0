"""From each group's standardised effects e to its effects b, so that e says little of the parameters.

Given the rows' sites, b would be normal. Its precision would be P = Q + A, where Q is the prior's and A is
the sum of the sites' curvatures. Its mean would be P⁻¹h, where h is the sum of their slopes. With S the
inverse of P's Cholesky factor, the sampler moves e, where

    b = S'(Sh + e).

This is only a change of variables, whose Jacobian is |S|, so any sites are exact. Here b has its effects on y
in units of σ, so that A need not change with σ.

Arrays have the groups along their last axis, and each step of the algebra is done for a whole batch of them.
"""

from typing import Any

import numpy as np

from blqq_pymc.compiler.compilation import helper
from blqq_pymc.compiler.lanes import greater, quotient, square_root
from blqq_pymc.compiler.pointers import compiled_once
from blqq_pymc.compiler.simd import LANES, load, store, total, zeros
from blqq_pymc.compiler.special import logarithm
from blqq_pymc.compiler.structs import Matrices, Matrix, Struct, Vector
from blqq_pymc.steps.numerics.linear_algebra import add_multiple, clear, copy, dot


class Batch(Struct):
    """Working space for some groups."""

    inverse_factor: Matrices  # S, which is lower triangular
    first_square: Matrices  # spare
    second_square: Matrices
    pulls: Matrix  # h, and later the derivatives in it
    means: Matrix  # Sh
    places: Matrix  # Sh + e
    effects: Matrix  # b
    prior_pulls: Matrix  # −Qb
    forces: Matrix  # the log likelihood's derivatives in b
    by_standardised: Matrix
    log_densities: Vector  # each group's, of its rows and of b
    first: int = 0  # the batch's first group, and their number
    count: int = 0

    @classmethod
    def blank(cls, effects: int, groups: int) -> "Batch":
        arrays: list[Any] = [*np.zeros((3, effects, effects, groups)), *np.zeros((7, effects, groups))]
        arrays.append(np.zeros(groups))
        return cls(*arrays)


@compiled_once
def factorize_groups(batch: Batch, precision: Matrix, curvatures: Matrices) -> float:
    """Find S and Sh, and return the log Jacobian."""
    size, count = len(precision), batch.count
    factor, inverse, logs = batch.first_square, batch.inverse_factor, zeros()
    for i in range(size):
        for j in range(i + 1):
            entry, of_sites = factor[i, j, :count], curvatures[i, j, batch.first :]
            for g in range(0, count, LANES):
                store(entry, g, precision[i, j] + load(of_sites, g))
            for k in range(j):
                _add_products(-1.0, factor[i, k], factor[j, k], entry)
            if j < i:
                _multiply(1.0, inverse[j, j], entry)
        for g in range(0, count, LANES):
            pivot = quotient(1.0, square_root(greater(load(factor[i, i], g), 1e-15 * precision[i, i])))
            store(inverse[i, i], g, pivot)
            logs += logarithm(pivot)
        for j in range(i):
            entry = inverse[i, j, :count]
            clear(entry)
            for k in range(j, i):
                _add_products(1.0, factor[i, k], inverse[k, j], entry)
            _multiply(-1.0, inverse[i, i], entry)
    _times_factor(batch, batch.pulls, batch.means)
    return total(logs)


@compiled_once
def place_groups(batch: Batch, precision: Matrix, standardised: Matrix, first: int) -> None:
    """Find b from e, whose entries begin at `first`. Each group's log density starts as its prior's."""
    size, count = len(precision), batch.count
    for i in range(size):
        copy(batch.means[i, :count], batch.places[i])
        add_multiple(1.0, standardised[i, first:], batch.places[i, :count])
    _times_transposed(batch, batch.places, batch.effects)
    clear(batch.log_densities[:count])
    for i in range(size):
        pull = batch.prior_pulls[i, :count]
        clear(pull)
        for j in range(size):
            add_multiple(-precision[i, j], batch.effects[j], pull)
        _add_products(0.5, batch.effects[i], pull, batch.log_densities[:count])


@compiled_once
def fill_by_standardised(batch: Batch) -> None:
    """The log density's derivatives in e. The forces then include the prior's."""
    for i in range(len(batch.forces)):
        add_multiple(1.0, batch.prior_pulls[i], batch.forces[i, : batch.count])
    _times_factor(batch, batch.forces, batch.by_standardised)


@compiled_once
def pull_back_groups(batch: Batch, by_precision: Matrix) -> None:
    """Add the derivatives in Q at fixed e, but for its determinant's, and leave those in h.

    The derivative through Cholesky's factorisation is Murray's (2016). A change dP acts through X = S dP S'.
    """
    size, count, inverse, by_e = len(by_precision), batch.count, batch.inverse_factor, batch.by_standardised
    by_x, product = batch.first_square, batch.second_square
    _times_transposed(batch, by_e, batch.pulls)
    for i in range(size):
        for j in range(i + 1):
            entry = by_x[i, j, :count]
            clear(entry)
            _add_products(-1.0, by_e[i], batch.means[j], entry)
            _add_products(-1.0, batch.places[i], by_e[j], entry)
        for g in range(0, count, LANES):
            store(by_x[i, i], g, 0.5 * (load(by_x[i, i], g) - 1.0))
        for j in range(i + 1):
            entry = product[i, j, :count]
            clear(entry)
            for k in range(j, i + 1):
                _add_products(1.0, by_x[i, k], inverse[k, j], entry)
    for i in range(size):
        for j in range(size):
            by_precision[i, j] -= 0.5 * dot(batch.effects[i, :count], batch.effects[j])
            for k in range(max(i, j), size):
                by_precision[i, j] += dot(inverse[k, i, :count], product[k, j])


@compiled_once
def standardise_groups(batch: Batch, standardised: Matrix) -> None:
    """Find e from b, by solving with S'."""
    count, inverse = batch.count, batch.inverse_factor
    for i in range(len(standardised) - 1, -1, -1):
        place = batch.places[i, :count]
        copy(batch.effects[i, :count], place)
        for k in range(i + 1, len(standardised)):
            _add_products(-1.0, inverse[k, i], batch.places[k], place)
        for g in range(count):
            place[g] /= inverse[i, i, g]
            standardised[i, batch.first + g] = place[g] - batch.means[i, g]


@compiled_once
def _times_factor(batch: Batch, vectors: Matrix, out: Matrix) -> None:
    for i in range(len(out)):
        line = out[i, : batch.count]
        clear(line)
        for k in range(i + 1):
            _add_products(1.0, batch.inverse_factor[i, k], vectors[k], line)


@compiled_once
def _times_transposed(batch: Batch, vectors: Matrix, out: Matrix) -> None:
    for i in range(len(out)):
        line = out[i, : batch.count]
        clear(line)
        for k in range(i, len(out)):
            _add_products(1.0, batch.inverse_factor[k, i], vectors[k], line)


@helper
def _add_products(factor: float, first: np.ndarray, second: np.ndarray, out: np.ndarray) -> None:
    for g in range(0, len(out), LANES):
        store(out, g, load(out, g) + factor * load(first, g) * load(second, g))


@helper
def _multiply(factor: float, values: np.ndarray, out: np.ndarray) -> None:
    for g in range(0, len(out), LANES):
        store(out, g, factor * load(values, g) * load(out, g))
