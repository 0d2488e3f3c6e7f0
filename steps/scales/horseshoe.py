"""Updating the scales of the regularised horseshoe (Piironen and Vehtari, 2017).

τ² is the slab's variance, and r / (1 − r) is the global variance over the slab's.
"""

import math

import numpy as np

from blqq_pymc.compiler.compilation import helper
from blqq_pymc.compiler.pointers import compiled_once
from blqq_pymc.steps.numerics.variates import accepts, chi_square
from blqq_pymc.steps.scales.blocks import (
    Prior,
    Scaled,
    fill_deviations,
    local_share,
    log_sigmoid,
    logit_r_density,
    rescale,
)

MOST_SHRINKS = 100
TRIES = 3  # of each random walk
GLOBAL_STEP = 1.5  # in logit r
TRADE_STEP = 7.0  # in logit r, for one coefficient; 2.4 standard deviations of log λ²
LEAST_INFORMATION = 1e-9  # over the slab's precision; a column of zeros has none


@helper
def draw_local(
    local: float, tau2: float, odds: float, estimate: float, variance: float, rng: np.random.Generator
) -> float:
    """A slice step in λ / (1 + λ), given an `estimate` of the coefficient with this error `variance`."""
    current = level = local / (1 + local)
    left, right, floor, new = 0.0, 1.0, 0.0, local
    for shrinks in range(MOST_SHRINKS):
        spread = variance + tau2 * local_share(odds, new)
        stretch = (1 + new * new) / ((1 + new) * (1 + new))
        density = -0.5 * (math.log(spread * stretch * stretch) + estimate * estimate / spread)
        if shrinks == 0:
            floor = density - rng.standard_exponential()
        elif density > floor:
            return new
        elif level < current:
            left = level
        else:
            right = level
        level = left + (right - left) * rng.random()
        new = level / (1 - level)
    return local


@helper
def move_local(
    state: Scaled, j: int, tau2: float, odds: float, pull: float, information: float, rng: np.random.Generator
) -> float:
    """Move one λ with its coefficient θ integrated out of a surrogate, pull × θ − information × θ² / 2.

    The coefficient keeps its standardised position, so it stays put if the data pin it down, and is scaled
    with λ if not. The result is the log correction that the exact posterior's decision needs.
    """
    information = max(information, LEAST_INFORMATION / tau2)
    state.local[j] = draw_local(state.local[j], tau2, odds, pull / information, 1 / information, rng)
    old_sd, sd = state.scale[j], math.sqrt(tau2 * local_share(odds, state.local[j]))
    old_root, root = math.sqrt(1 + information * old_sd * old_sd), math.sqrt(1 + information * sd * sd)
    old_white = state.white[j]
    white = (old_white * old_root - pull * old_sd / old_root + pull * sd / root) / root
    state.white[j] = white
    state.scale[j] = sd
    old, new = old_white * old_sd, white * sd
    of_likelihood = (old - new) * (pull - 0.5 * information * (old + new))
    return of_likelihood + 0.5 * (white - old_white) * (white + old_white)


@compiled_once
def draw_horseshoe(
    prior: Prior, state: Scaled, block: int, tau_scale: float, rng: np.random.Generator
) -> None:
    """τ² and r at fixed coefficients, which also rescales the block's λ."""
    start, stop, coefficients = prior.blocks[block].start, prior.blocks[block].stop, state.spare
    fill_deviations(state, coefficients)
    degrees, logit_r = prior.nu, state.logit_r[block]
    for j in range(start, stop):
        degrees += prior.own_sds[j] == 0
    # With τ² integrated out, r can fall as τ² rises, which the small coefficients do not feel.
    density = squares = 0.0
    for tried in range(TRIES + 1):
        new = logit_r + (GLOBAL_STEP * rng.standard_normal() if tried else 0.0)
        odds, new_squares, log_shares, shares = math.exp(new), tau_scale, 0.0, 1.0
        for j in range(start, stop):
            if prior.own_sds[j] == 0:
                share = local_share(odds, state.local[j]) if prior.orders[j] else 1.0
                new_squares += coefficients[j] * coefficients[j] / share
                log_shares, shares = _times(log_shares, shares, share)
        new_density = logit_r_density(prior, new, log_sigmoid(new))
        new_density -= 0.5 * (log_shares + math.log(shares) + degrees * math.log(new_squares))
        if not tried or accepts(rng, new_density - density):
            logit_r, density, squares = new, new_density, new_squares
    state.log_tau2[block] = math.log(squares / chi_square(rng, degrees))
    state.logit_r[block] = _trade_with_locals(prior, start, stop, state.local, logit_r, rng)
    rescale(prior, state, block)
    for j in range(start, stop):
        state.white[j] = coefficients[j] / state.scale[j]


@helper
def _trade_with_locals(
    prior: Prior, start: int, stop: int, local: np.ndarray, logit_r: float, rng: np.random.Generator
) -> float:
    """Raise the global scale and lower every λ to match, which changes no coefficient's variance."""
    shrunk = 0
    for j in range(start, stop):
        shrunk += prior.orders[j]
    change = density = 0.0
    for tried in range(TRIES + 1):
        new = change + (TRADE_STEP / math.sqrt(shrunk + 1) * rng.standard_normal() if tried else 0.0)
        factor, logarithm, product = math.exp(-0.5 * new), 0.0, 1.0
        new_density = logit_r_density(prior, logit_r + new, log_sigmoid(logit_r + new))
        for j in range(start, stop):
            if prior.orders[j]:
                logarithm, product = _times(logarithm, product, factor * local[j] + 1 / (factor * local[j]))
        new_density -= logarithm + math.log(product)
        if not tried or accepts(rng, new_density - density):
            change, density = new, new_density
    factor = math.exp(-0.5 * change)
    for j in range(start, stop):
        if prior.orders[j]:
            local[j] *= factor
    return logit_r + change


@helper
def _times(logarithm: float, product: float, factor: float) -> tuple[float, float]:
    """Multiply exp(logarithm) × product by a factor. Logarithms are slow, so few are taken."""
    product *= factor
    return (logarithm, product) if 1e-30 < product < 1e30 else (logarithm + math.log(product), 1.0)
