"""Updating τ² and r under the paper's prior, β ~ N(0, τ² rᵏ).

r is slice sampled (Neal, 2003) on a scale, its level, on which its prior is nearly flat between 0 and 1.
Shrinking from the whole interval then reaches either of the prior's long tails in one step.
"""

import math

import numpy as np

from blqq_pymc.compiler.compilation import helper
from blqq_pymc.compiler.pointers import compiled_once
from blqq_pymc.steps.numerics.variates import chi_square
from blqq_pymc.steps.scales.blocks import Prior, Scaled, log_sigmoid, logit_r_density, rescale

MOST_SHRINKS = 60


@compiled_once
def draw_hierarchy(
    prior: Prior, state: Scaled, block: int, tau_scale: float, rng: np.random.Generator
) -> None:
    """At fixed coefficients: r with τ² integrated out, and then τ² exactly."""
    start, stop = prior.blocks[block].start, prior.blocks[block].stop
    tau2, by_order = math.exp(state.log_tau2[block]), state.spare
    for order in range(len(by_order)):
        by_order[order] = 0.0
    by_order[0] = tau_scale
    highest, all_orders, degrees = 0, 0, prior.nu
    for j in range(start, stop):
        if not prior.own_sds[j]:
            by_order[prior.orders[j]] += tau2 * state.white[j] * state.white[j]
            highest = prior.orders[j] if prior.orders[j] > highest else highest
            all_orders += prior.orders[j]
            degrees += 1

    current = logit_r = state.logit_r[block]
    left, right, level, floor = 0.0, 1.0, 0.0, 0.0
    for shrinks in range(MOST_SHRINKS + 1):
        log_r = log_sigmoid(logit_r)
        ratio, squares = math.exp(state.log_r[block] - log_r), 0.0
        for order in range(highest, -1, -1):
            squares = (squares * ratio if squares else 0.0) + by_order[order]
        density = logit_r_density(prior, logit_r, log_r) + log_stretch(prior, logit_r)
        density -= 0.5 * (all_orders * log_r + degrees * math.log(squares))
        if shrinks == 0:
            floor = density - rng.standard_exponential()
        elif density > floor:
            break
        elif logit_r < current:
            left = level
        else:
            right = level
        level = left + (right - left) * rng.random()
        logit_r = logit_r_at(prior, level)
    else:
        return

    new_tau2 = squares / chi_square(rng, degrees)
    stretch, root = math.sqrt(tau2 / new_tau2), math.sqrt(ratio)
    for j in range(start, stop):
        state.white[j] *= 1.0 if prior.own_sds[j] else stretch
        for _ in range(prior.orders[j]):
            state.white[j] *= root
    state.log_tau2[block] = math.log(new_tau2)
    state.logit_r[block] = logit_r
    rescale(prior, state, block)


@helper
def _rates(prior: Prior) -> tuple[float, float]:
    """Of the two exponential tails; below the prior's own, so that the density on this scale is bounded."""
    return 0.8 * prior.a / (1 + prior.a), 0.8 * prior.b / (1 + prior.b)


@helper
def logit_r_at(prior: Prior, level: float) -> float:
    left, right = _rates(prior)
    if level * (left + right) < right:
        return math.log(level * (left + right) / right) / left
    return -math.log((1 - level) * (left + right) / left) / right


@helper
def log_stretch(prior: Prior, logit_r: float) -> float:
    """log(d logit r / d level), up to a constant."""
    left, right = _rates(prior)
    return -left * logit_r if logit_r < 0 else right * logit_r
