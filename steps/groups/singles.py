"""Groups of one row. Their intercepts only widen that row's errors, so they integrate out in closed form.

They are drawn afterwards, given the row, for the answers and for the other groupings.
"""

import math

import numpy as np

from blqq_pymc.compiler.compilation import helper
from blqq_pymc.compiler.pointers import compiled_once
from blqq_pymc.steps.engine.kernel import Errors
from blqq_pymc.steps.engine.rows import add_run_gradient, evaluate_run, weighted_sum
from blqq_pymc.steps.groups.constants import Constants
from blqq_pymc.steps.groups.effects import Effects, Root, set_effects
from blqq_pymc.steps.groups.passes import GroupedPass, fill_with_offsets, rows_of
from blqq_pymc.steps.numerics.linear_algebra import add_multiple
from blqq_pymc.steps.numerics.variates import signed_normal

FAR_TAIL = -30.0  # erfc underflows soon after


@compiled_once
def sum_singles(own: GroupedPass, constants: Constants, by: Constants, with_gradient: bool) -> float:
    """Their log likelihood. The pass must have the law's widened parameters."""
    chunk, shrinkage, value = own.work.chunk, constants.shrinkage, 0.0
    for run in range(len(own.layout.has_y)):
        size = rows_of(own, run)[1]
        indices, slopes = chunk.predictors[0, :size], chunk.slopes[0, :size]
        fill_with_offsets(own, run, chunk.predictors, 0)
        add_multiple(shrinkage - 1, indices, indices)
        value += evaluate_run(own.work, run, with_gradient)
        if with_gradient:
            by.shrinkage += weighted_sum(slopes, indices, size) / shrinkage
            add_multiple(shrinkage - 1, slopes, slopes)
            add_run_gradient(own.work, run)
    return value


@compiled_once
def draw_singles(
    own: GroupedPass, errors: Errors, c: Constants, effects: Effects, rng: np.random.Generator
) -> None:
    """For each row: its component, then its whole errors, and then the part of those that is its group's."""
    layout, predictors, root = own.layout, own.work.chunk.predictors, Root(c.own, c.shared, c.of_y)
    of_u = 1 + errors.added_to_u
    for batch in range(len(layout.first_runs) - 1):
        for run in range(layout.first_runs[batch], layout.first_runs[batch + 1]):
            (start, size), has_y = rows_of(own, run), layout.has_y[run] > 0
            fill_with_offsets(own, run, predictors, 0)
            for i in range(size):
                if not layout.rows.weights[start + i]:
                    break
                index = predictors[0, i]
                residual = layout.y[start + i] - predictors[1, i]
                sign = layout.signs[start + i]
                k = (
                    _draw_component(errors, index, residual, sign, has_y, rng)
                    if len(errors.shares) > 1
                    else 0
                )
                index += errors.shifts_of_u[k]
                of_y, slope = _regression(errors, k)
                # With y's error known or absent, U's is a further independent measurement of w.
                precision, slope, y_error = (
                    (1 / of_y, slope, residual - errors.shifts_of_y[k]) if has_y else (0.0, 0.0, 0.0)
                )
                left = of_u - slope * slope * of_y
                u_error = (
                    signed_normal(rng, index + slope * y_error, math.sqrt(left), sign)
                    - index
                    - slope * y_error
                )
                on_first, on_second = root.own, root.shared - slope * root.of_y  # its covariances with w
                first_sd = math.sqrt(max(1 - on_first * on_first / left, 1e-300))
                across = -on_first * on_second / (left * first_sd)
                rest = 1 - root.of_y * root.of_y * precision - on_second * on_second / left - across * across
                noise = rng.standard_normal()
                first = on_first * u_error / left + first_sd * noise
                second = root.of_y * y_error * precision + on_second * u_error / left + across * noise
                second += math.sqrt(max(rest, 0.0)) * rng.standard_normal()
                group = layout.groups[layout.first_groups[batch] + layout.members[0, start + i]]
                set_effects(effects, group, root, first, second)


@helper
def _regression(errors: Errors, k: int) -> tuple[float, float]:
    """In one component, with the intercepts: y's variance, and the slope of U on y."""
    of_y = errors.sds[k] * errors.sds[k] + errors.added_to_y
    return of_y, (errors.rhos[k] * errors.sds[k] + errors.added_between) / of_y


@compiled_once
def _draw_component(
    errors: Errors, index: float, residual: float, sign: float, has_y: bool, rng: np.random.Generator
) -> int:
    """The one whose log chance is greatest when Gumbel noise is added."""
    chosen, greatest = 0, -math.inf
    for k in range(len(errors.shares)):
        (of_y, slope), error = _regression(errors, k), residual - errors.shifts_of_y[k]
        if not has_y:
            of_y, slope, error = 1.0, 0.0, 0.0
        t = (
            sign
            * (index + errors.shifts_of_u[k] + slope * error)
            / math.sqrt(1 + errors.added_to_u - slope * slope * of_y)
        )
        if t > FAR_TAIL:
            chance, exponent = math.erfc(-t / math.sqrt(2)), 0.0
        else:
            chance, exponent = math.sqrt(2 / math.pi) / (-t - 1 / (t + 2 / (t + 3 / (t + 4 / t)))), t * t
        noisy = math.log(errors.shares[k] * chance / (math.sqrt(of_y) * rng.standard_exponential()))
        noisy -= 0.5 * (exponent + error * error / of_y)
        if noisy > greatest:
            chosen, greatest = k, noisy
    return chosen
