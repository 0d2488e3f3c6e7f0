"""From each group's standardised effects e to its white variables w, so that e says little of the parameters.

Given the rows' sites, w would be normal. Its precision would be RR' = I + T'WT, and its mean (RR')⁻¹T'h,
where W and h are the sums of the sites' curvatures and slopes. So the sampler moves e, where

    w = R'⁻¹(R⁻¹T'h + e).

e is nearly N(0, I) in small groups and large (Osmundsen, Kleppe and Liesenfeld, 2021). This is only a
change of variables, whose Jacobian is 1 / |R|, so any sites are exact.

The functions here work on a batch's groups, a vector at a time.
"""

from typing import Any

import numpy as np

from blqq_pymc.compiler.compilation import inlined
from blqq_pymc.compiler.lanes import greater, quotient, square_root
from blqq_pymc.compiler.pointers import compiled_once
from blqq_pymc.compiler.simd import LANES, load, store, total, zeros
from blqq_pymc.compiler.special import logarithm
from blqq_pymc.compiler.structs import Matrix, Struct, Vector
from blqq_pymc.steps.groups.constants import Constants
from blqq_pymc.steps.groups.layout import Sites


class Batch(Struct):
    """Working space with an entry for each group of a batch. A matrix has a line for each of a pair."""

    pulls: Matrix  # h in the rows that have y, and later the derivatives in it
    pulls_alone: Matrix  # the same in those that do not
    means: Matrix  # R⁻¹T'h
    whites: Matrix
    intercepts: Matrix
    forces: Matrix  # the log likelihood's derivatives in the intercepts
    log_likelihoods: Vector
    inverse_first: Vector  # R's entries, with those on its diagonal inverted
    across: Vector
    inverse_second: Vector
    first: int = 0  # the batch's first group, and their number
    count: int = 0

    @classmethod
    def blank(cls, size: int) -> "Batch":
        return cls(*np.zeros((6, 2, size)), *np.zeros((4, size)))


@compiled_once
def factorize_groups(batch: Batch, sites: Sites, constants: Constants) -> float:
    """Find R and R⁻¹T'h, and return the log Jacobian."""
    (a, b, c, d, e), logs = _entries_of_t(constants), zeros()
    for g in range(0, batch.count, LANES):
        w11, w12, w22, w0 = _totals(sites, batch.first + g)
        upper, lower = b * w11 + c * w12, b * w12 + c * w22
        one = quotient(1.0, square_root(1.0 + a * a * w11 + d * d * w0))
        across = (a * upper + d * e * w0) * one
        two = quotient(
            1.0, square_root(greater(1.0 + b * upper + c * lower + e * e * w0 - across * across, 1.0))
        )
        (h1, h2), h0 = load_pair(batch.pulls, g), load(batch.pulls_alone, g)
        mean = (a * h1 + d * h0) * one
        store_pair(batch.means, g, mean, (b * h1 + c * h2 + e * h0 - across * mean) * two)
        store(batch.inverse_first, g, one)
        store(batch.across, g, across)
        store(batch.inverse_second, g, two)
        logs += logarithm(one * two)
    return total(logs)


@compiled_once
def place_groups(batch: Batch, constants: Constants, standardised: Matrix, first: int) -> float:
    """Find w and the intercepts from e, whose entries begin at `first`. The result is w's log prior."""
    squares = zeros()
    for g in range(0, batch.count, LANES):
        means, (e1, e2) = load_pair(batch.means, g), load_pair(standardised, first + g)
        w1, w2 = _solved(batch, g, means[0] + e1, means[1] + e2)
        store_pair(batch.whites, g, w1, w2)
        store_pair(batch.intercepts, g, constants.own * w1 + constants.shared * w2, constants.of_y * w2)
        squares += w1 * w1 + w2 * w2
    return -0.5 * total(squares)


@inlined
def by_standardised(batch: Batch, constants: Constants, g: int) -> tuple[Any, Any]:
    """The log density's derivatives in e."""
    (of_u, of_y), (w1, w2) = load_pair(batch.forces, g), load_pair(batch.whites, g)
    one = (constants.own * of_u - w1) * load(batch.inverse_first, g)
    two = constants.shared * of_u + constants.of_y * of_y - w2
    return one, (two - load(batch.across, g) * one) * load(batch.inverse_second, g)


@compiled_once
def pull_back_groups(batch: Batch, sites: Sites, constants: Constants, by: Constants, by_e: Matrix) -> None:
    """Add the derivatives in L and T at fixed e, write those in e, and leave those in h."""
    a, b, c, d, e = _entries_of_t(constants)
    by_a = by_b = by_c = by_d = by_last = by_own = by_shared = by_y = zeros()
    for g in range(0, batch.count, LANES):
        (w1, w2), (of_u, of_y) = load_pair(batch.whites, g), load_pair(batch.forces, g)
        by_own += of_u * w1
        by_shared += of_u * w2
        by_y += of_y * w2
        e1, e2 = by_standardised(batch, constants, g)
        store_pair(by_e, batch.first + g, e1, e2)
        q1, q2 = _solved(batch, g, e1, e2)  # the derivatives in T'h
        one, across, two = load(batch.inverse_first, g), load(batch.across, g), load(batch.inverse_second, g)
        # Those in the precision's entries, doubled on the diagonal, through its Cholesky factor.
        m1, m2 = load_pair(batch.means, g)
        p22 = -1.0 * (w2 * e2 + q2 * m2 + two) * two
        p21 = -1.0 * (w2 * e1 + q2 * m1 + across * p22) * one
        p11 = -1.0 * (w1 * e1 + q1 * m1 + one + across * p21) * one
        w11, w12, w22, w0 = _totals(sites, batch.first + g)
        upper, (h1, h2), h0 = b * w11 + c * w12, load_pair(batch.pulls, g), load(batch.pulls_alone, g)
        by_a += a * w11 * p11 + upper * p21 + q1 * h1
        by_b += a * w11 * p21 + upper * p22 + q2 * h1
        by_c += a * w12 * p21 + (b * w12 + c * w22) * p22 + q2 * h2
        by_d += w0 * (d * p11 + e * p21) + q1 * h0
        by_last += w0 * (d * p21 + e * p22) + q2 * h0
        store_pair(batch.pulls, g, a * q1 + b * q2, c * q2)
        store(batch.pulls_alone, g, d * q1 + e * q2)
    by.own += total(by_own)
    by.shared += total(by_shared)
    by.of_y += total(by_y)
    by.t_by_first += total(by_a)
    by.t_by_second += total(by_b)
    by.r_by_second += total(by_c)
    by.alone_by_first += total(by_d)
    by.alone_by_second += total(by_last)


@inlined
def load_pair(lines: np.ndarray, g: int) -> tuple[Any, Any]:
    return load(lines, g), load(lines, lines.shape[1] + g)


@inlined
def store_pair(lines: np.ndarray, g: int, first: Any, second: Any) -> None:
    store(lines, g, first)
    store(lines, lines.shape[1] + g, second)


@inlined
def _entries_of_t(c: Constants) -> tuple[float, float, float, float, float]:
    return c.t_by_first, c.t_by_second, c.r_by_second, c.alone_by_first, c.alone_by_second


@inlined
def _totals(sites: Sites, g: int) -> tuple[Any, Any, Any, Any]:
    return (
        load(sites.total_tt, g),
        load(sites.total_tr, g),
        load(sites.total_rr, g),
        load(sites.total_alone, g),
    )


@inlined
def _solved(batch: Batch, g: int, one: Any, two: Any) -> tuple[Any, Any]:
    """R'⁻¹ times a pair."""
    two = two * load(batch.inverse_second, g)
    return (one - load(batch.across, g) * two) * load(batch.inverse_first, g), two
