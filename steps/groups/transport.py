"""From each group's noise to its intercepts, so that the noise says little about the parameters.

Each row has a fixed *site*, a Gaussian stand-in for its likelihood in its two scores. Given the sites, a
group's white variables w would be normal, with precision RR' = I + T'WT and mean (RR')⁻¹T'h, where T is the
reach and W and h are the sites' totals. So the sampler moves the noise e in w = R'⁻¹(R⁻¹T'h + e), which is
nearly N(0, I) whatever the parameters, in small groups and large. Any sites are exact: this is only a change
of variables, whose Jacobian is 1 / |R|. Rows without y have their own reach and totals, which add to both.

Functions here work on a block's groups, a vector at a time, in the lines of `room`.
"""

from typing import Any

import numpy as np

from blqq_pymc.steps.general.spreads import REACH, REACH_WITHOUT_Y, ROOT
from blqq_pymc.steps.numerics.compilation import Index, helper, inlined
from blqq_pymc.steps.numerics.lanes import greater, quotient, square_root
from blqq_pymc.steps.numerics.simd import LANES, load, store, total, zeros
from blqq_pymc.steps.numerics.special import logarithm

# Pairs of lines. PULL is h, and later the derivative in h. FORCE is the derivative in the intercepts.
PULL, PULL_WITHOUT_Y, MEAN, WHITE, INTERCEPTS, FORCE = range(0, 12, 2)
# A group's log likelihood; and R's entries, with those on its diagonal inverted.
LOG_LIKELIHOOD, FIRST, ACROSS, SECOND = range(12, LINES := 16)
TOTALS = 4  # W's three entries, and its only one in the rows without y


@helper
def factorize_groups(
    constants: np.ndarray, totals: np.ndarray, first: int, count: int, room: np.ndarray
) -> float:
    """Find R and R⁻¹T'h, and return the log Jacobian."""
    a, b, c, logs = constants[REACH], constants[REACH + 1], constants[REACH + 2], zeros()
    d, e = constants[REACH_WITHOUT_Y], constants[REACH_WITHOUT_Y + 1]
    for g in range(0, count, LANES):
        w11, w12, w22 = load(totals[0], first + g), load(totals[1], first + g), load(totals[2], first + g)
        upper, lower, w0 = b * w11 + c * w12, b * w12 + c * w22, load(totals[3], first + g)
        one = quotient(1.0, square_root(1.0 + a * a * w11 + d * d * w0))
        across = (a * upper + d * e * w0) * one
        two = quotient(
            1.0, square_root(greater(1.0 + b * upper + c * lower + e * e * w0 - across * across, 1.0))
        )
        h1, h2, h0 = load(room[PULL], g), load(room[PULL + 1], g), load(room[PULL_WITHOUT_Y], g)
        mean = (a * h1 + d * h0) * one
        store(room[MEAN], g, mean)
        store(room[MEAN + 1], g, (b * h1 + c * h2 + e * h0 - across * mean) * two)
        store(room[FIRST], g, one)
        store(room[ACROSS], g, across)
        store(room[SECOND], g, two)
        logs += logarithm(one * two)
    return total(logs)


@helper
def place_groups(
    constants: np.ndarray, noise: np.ndarray, first: Index, count: int, room: np.ndarray
) -> float:
    """Find the white variables and the intercepts, and return the former's log prior."""
    squares = zeros()
    for g in range(0, count, LANES):
        one, two = _upward(
            room,
            g,
            load(room[MEAN], g) + load(noise[0], first + g),
            load(room[MEAN + 1], g) + load(noise[1], first + g),
        )
        store(room[WHITE], g, one)
        store(room[WHITE + 1], g, two)
        store(room[INTERCEPTS], g, constants[ROOT] * one + constants[ROOT + 1] * two)
        store(room[INTERCEPTS + 1], g, constants[ROOT + 2] * two)
        squares += one * one + two * two
    return -0.5 * total(squares)


@inlined
def by_noise(constants: np.ndarray, room: np.ndarray, g: int) -> tuple[Any, Any]:
    """The log density's derivatives in the noise."""
    of_u, of_y = load(room[FORCE], g), load(room[FORCE + 1], g)
    one = (constants[ROOT] * of_u - load(room[WHITE], g)) * load(room[FIRST], g)
    two = constants[ROOT + 1] * of_u + constants[ROOT + 2] * of_y - load(room[WHITE + 1], g)
    return one, (two - load(room[ACROSS], g) * one) * load(room[SECOND], g)


@helper
def pull_back_groups(
    constants: np.ndarray,
    totals: np.ndarray,
    first: int,
    count: int,
    room: np.ndarray,
    by_constants: np.ndarray,
) -> None:
    """Add the derivatives in the root and the reach, at fixed noise, and leave those in h."""
    a, b, c = constants[REACH], constants[REACH + 1], constants[REACH + 2]
    d, e, by_d, by_e = constants[REACH_WITHOUT_Y], constants[REACH_WITHOUT_Y + 1], zeros(), zeros()
    by_a, by_b, by_c, by_own, by_shared, by_y = zeros(), zeros(), zeros(), zeros(), zeros(), zeros()
    for g in range(0, count, LANES):
        white1, white2, of_u = load(room[WHITE], g), load(room[WHITE + 1], g), load(room[FORCE], g)
        by_own, by_shared = by_own + of_u * white1, by_shared + of_u * white2
        by_y += load(room[FORCE + 1], g) * white2
        e1, e2 = by_noise(constants, room, g)
        q1, q2 = _upward(room, g, e1, e2)  # the derivatives in T'h
        one, across, two, mean = (
            load(room[FIRST], g),
            load(room[ACROSS], g),
            load(room[SECOND], g),
            load(room[MEAN], g),
        )
        # Those in the precision's entries, doubled on the diagonal, through its Cholesky factor.
        p22 = -1.0 * (white2 * e2 + q2 * load(room[MEAN + 1], g) + two) * two
        p21 = -1.0 * (white2 * e1 + q2 * mean + across * p22) * one
        p11 = -1.0 * (white1 * e1 + q1 * mean + one + across * p21) * one
        w11, w12, w22 = load(totals[0], first + g), load(totals[1], first + g), load(totals[2], first + g)
        upper, h1, h2 = b * w11 + c * w12, load(room[PULL], g), load(room[PULL + 1], g)
        by_a += a * w11 * p11 + upper * p21 + q1 * h1
        by_b += a * w11 * p21 + upper * p22 + q2 * h1
        by_c += a * w12 * p21 + (b * w12 + c * w22) * p22 + q2 * h2
        w0, h0 = load(totals[3], first + g), load(room[PULL_WITHOUT_Y], g)
        by_d, by_e = by_d + w0 * (d * p11 + e * p21) + q1 * h0, by_e + w0 * (d * p21 + e * p22) + q2 * h0
        store(room[PULL_WITHOUT_Y], g, d * q1 + e * q2)
        store(room[PULL], g, a * q1 + b * q2)
        store(room[PULL + 1], g, c * q2)
    sums = (
        total(by_own),
        total(by_shared),
        total(by_y),
        total(by_a),
        total(by_b),
        total(by_c),
        total(by_d),
        total(by_e),
    )
    for j in range(len(sums)):
        by_constants[ROOT + j] += sums[j]


@inlined
def _upward(room: np.ndarray, g: int, one: Any, two: Any) -> tuple[Any, Any]:
    """R'⁻¹ times a pair."""
    two = two * load(room[SECOND], g)
    return (one - load(room[ACROSS], g) * two) * load(room[FIRST], g), two
