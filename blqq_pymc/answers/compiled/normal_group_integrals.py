"""p(row | the rest of its group, parameters) with normal errors, where every row of the group has y.

`group_integrals` sums over both of a group's intercepts, b₁ and b₂. Here one dimension is enough:

- The y's alone follow a linear mixed model, so p(y | the other y's) has a closed form.
- Given its y, a row's probit index depends on the intercepts only through v = b₁ − ρ b₂ / σ.
- Given any of the y's, v is normal.

So the chance of the z's given the y's is an integral over v. It is needed for the whole group, and for the
group without each row. The trapezoidal rule finds them all on one grid, and so evaluates each probit once.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from blqq_pymc.answers.compiled.group_integrals import (
    LEAST_DENSITY,
    MOST_NODES,
    NEGLIGIBLE,
    PROBIT_SPACING,
    SPACING,
    Block,
)
from blqq_pymc.answers.compiled.layout import by_draw, room
from blqq_pymc.answers.compiled.vectors import STRIP, load_strip, strip_of
from blqq_pymc.compiler.compilation import inlined, kernel
from blqq_pymc.compiler.lanes import count_less, greater, lesser, quotient, square_root, where_less
from blqq_pymc.compiler.simd import store
from blqq_pymc.compiler.special import ROOT_TWO_PI, bell, cdf, logarithm
from blqq_pymc.models.laws.row_law import NormalComponents

LEAST_VARIANCE = 1e-30  # of v, which is constant if the grouping is only in y's formula and ρ is 0
LEAST_LOG_DENSITY = math.log(LEAST_DENSITY)


class Draws(NamedTuple):
    """The parameters, by draw. For a standard normal w, b₂ / σ is `y_loading` w."""

    size: int
    inverse_sigma: np.ndarray
    rho: np.ndarray
    inverse_s: np.ndarray  # 1 / √(1 − ρ²)
    y_loading: np.ndarray
    v_loading: np.ndarray  # the slope of v on w
    v_variance: np.ndarray  # given w


class Work(NamedTuple):
    """Working space for one group at a strip of draws, by (row, lane).

    The grid is in t, which is v less its mean given all the y's, over its sd given all but one.
    """

    probit_start: np.ndarray  # the chance of the row's z is Φ(start + slope t)
    probit_slope: np.ndarray
    centre: np.ndarray  # the mean of t given the other rows' y
    y_score: np.ndarray  # the row's y, standardised by its mean and sd given the others
    chance: np.ndarray  # of the row's z, at the latest node
    earlier_chances: np.ndarray  # the product of the earlier rows'
    integral: np.ndarray  # without the row


def left_out_densities(law: NormalComponents, root: np.ndarray, block: Block) -> np.ndarray:
    """Their logarithms, by (row, draw), or NaN where the grid would be too large, or floats too small.

    The law has one component, without shifts. `root` is as in `group_integrals.left_out_densities`.
    """
    (sigma,), (rho,), (own, shared, of_y) = law.sigma, law.rho, root
    inverse_s = np.maximum((1 - rho) * (1 + rho), 1e-300) ** -0.5
    y_loading = of_y / sigma
    parameters = 1 / sigma, rho, inverse_s, y_loading, shared - rho * y_loading, own**2 + LEAST_VARIANCE
    draws = Draws(len(rho), *map(by_draw, parameters))
    padded = block._replace(probit=by_draw(block.probit), residual=by_draw(block.residual))
    work = Work(*room(len(Work._fields), np.diff(block.starts).max(), STRIP))
    out = np.empty_like(padded.probit)
    _integrate(draws, padded, work, out)
    return out[:, : draws.size]


@kernel
def _integrate(draws: Draws, block: Block, work: Work, out: np.ndarray) -> None:
    for group in range(len(block.starts) - 1):
        first = block.starts[group]
        rows = block.starts[group + 1] - first
        for at in range(0, draws.size, STRIP):
            spacing, root_precision, y_height = _condition_on_y(draws, block, first, rows, at, work)
            whole = _sum_over_grid(work, rows, spacing, root_precision)
            for i in range(rows):
                without = load_strip(work.integral, i * STRIP)
                score = load_strip(work.y_score, i * STRIP)
                value = logarithm(y_height * quotient(whole, without)) - 0.5 * score * score
                value = where_less(LEAST_DENSITY, lesser(without, whole), value, math.nan)
                value = where_less(LEAST_LOG_DENSITY, value, value, math.nan)
                store(out, (first + i) * out.shape[1] + at, value)


@inlined
def _condition_on_y(
    draws: Draws, block: Block, first: int, rows: int, at: int, work: Work
) -> tuple[Any, Any, Any]:
    """Set each row's probit, centre and score.

    It returns the grid's spacing, the inverse of t's sd given all the y's, and the greatest density of one y
    given the others.
    """
    inverse_sigma = load_strip(draws.inverse_sigma, at)
    inverse_s = load_strip(draws.inverse_s, at)
    y_loading = load_strip(draws.y_loading, at)
    v_loading = load_strip(draws.v_loading, at)
    stride = block.residual.shape[1]

    # The variances of w and v, given all the y's, and given all but one.
    w_variance = quotient(1.0, 1.0 + float(rows) * y_loading * y_loading)
    w_variance_without = quotient(1.0, 1.0 + float(rows - 1) * y_loading * y_loading)
    v_variance = load_strip(draws.v_variance, at) + v_loading * v_loading * w_variance
    v_variance_without = load_strip(draws.v_variance, at) + v_loading * v_loading * w_variance_without
    v_sd = square_root(v_variance_without)
    t_loading = quotient(v_loading, v_sd)
    inverse_y_sd = quotient(1.0, square_root(1.0 + y_loading * y_loading * w_variance_without))

    total = strip_of(0.0)
    for i in range(first, first + rows):
        total += load_strip(block.residual, i * stride + at) * inverse_sigma
    w_mean = y_loading * total * w_variance

    with_z = 0.0
    for i in range(rows):
        sign = block.signs[first + i]
        error = load_strip(block.residual, (first + i) * stride + at) * inverse_sigma
        index = load_strip(block.probit, (first + i) * stride + at) + load_strip(draws.rho, at) * error
        w_mean_without = y_loading * (total - error) * w_variance_without
        start = sign * inverse_s * (index + v_loading * w_mean)
        store(work.probit_start, i * STRIP, start if sign else strip_of(math.inf))  # without z, Φ is 1
        store(work.probit_slope, i * STRIP, sign * inverse_s * v_sd)
        store(work.centre, i * STRIP, t_loading * (w_mean_without - w_mean))
        store(work.y_score, i * STRIP, (error - y_loading * w_mean_without) * inverse_y_sd)
        with_z += abs(sign)

    # The spacing follows the sharpest curvature that the integrand's logarithm can have.
    precision = quotient(v_variance_without, v_variance)
    of_probits = with_z * v_variance_without * inverse_s * inverse_s
    spacing = quotient(1.0, square_root(precision * SPACING**-2 + of_probits * PROBIT_SPACING**-2))
    return spacing, square_root(precision), inverse_y_sd * inverse_sigma * (1 / ROOT_TWO_PI)


@inlined
def _sum_over_grid(work: Work, rows: int, spacing: Any, root_precision: Any) -> Any:
    """Fill `work.integral`, and return the whole group's, or NaN. All lack the factor spacing / √(2π).

    Each integrand is log-concave. So once its terms are negligible beside its sum, they can only fall.
    """
    whole = strip_of(0.0)
    for i in range(rows):
        store(work.integral, i * STRIP, strip_of(0.0))
    nodes = 0
    for direction in (1.0, -1.0):
        t = strip_of(0.0) if direction > 0 else direction * spacing
        while True:
            product = strip_of(1.0)
            for place in range(0, rows * STRIP, STRIP):
                chance = cdf(load_strip(work.probit_start, place) + load_strip(work.probit_slope, place) * t)
                store(work.chance, place, chance)
                store(work.earlier_chances, place, product)
                product = product * chance
            term = product * root_precision * bell(root_precision * t)
            whole += term
            excess = term - NEGLIGIBLE * whole

            later_chances = strip_of(1.0)
            for place in range((rows - 1) * STRIP, -1, -STRIP):
                others = load_strip(work.earlier_chances, place) * later_chances
                term = others * bell(t - load_strip(work.centre, place))
                integral = load_strip(work.integral, place) + term
                store(work.integral, place, integral)
                excess = greater(term - NEGLIGIBLE * integral, excess)
                later_chances = later_chances * load_strip(work.chance, place)

            if count_less(0.0, excess) == 0:
                break
            nodes += 1
            if nodes > MOST_NODES:
                return strip_of(math.nan)
            t += direction * spacing
    return whole
