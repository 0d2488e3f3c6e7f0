"""Updates of the regularised horseshoe's scales (Piironen and Vehtari, 2017), for either sampler.

τ² is the slab's variance, and r / (1 − r) is the global variance over the slab's.
"""

import math

import numpy as np

from blqq_pymc.steps.numerics.compilation import helper
from blqq_pymc.steps.numerics.variates import accepts, chi_square
from blqq_pymc.steps.parameters import Prior, block_of, local_share, log_sigmoid, logit_r_density

MOST_SHRINKS = 100
TRIES = 3  # of each random walk
GLOBAL_STEP = 1.5  # in logit r
TRADE_STEP = 7.0  # in logit r, for one coefficient; 2.4 standard deviations of log λ²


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
def draw_global(
    prior: Prior,
    response: int,
    coefficients: np.ndarray,
    local: np.ndarray,
    logit_r: float,
    tau_scale: float,
    rng: np.random.Generator,
) -> tuple[float, float]:
    """log τ² and logit r at fixed coefficients, which also rescales the response's λ."""
    start, stop = block_of(prior, response)
    degrees, shrunk = prior.nu, 0
    for j in range(start, stop):
        degrees, shrunk = degrees + (prior.own_sds[j] == 0), shrunk + prior.orders[j]
    # With τ² integrated out, r can fall as τ² rises, which the small coefficients do not feel.
    density = squares = 0.0
    for tried in range(TRIES + 1):
        new = logit_r + (GLOBAL_STEP * rng.standard_normal() if tried else 0.0)
        odds, new_squares, log_shares = math.exp(new), tau_scale, 0.0
        for j in range(start, stop):
            if prior.own_sds[j] == 0:
                share = local_share(odds, local[j]) if prior.orders[j] else 1.0
                new_squares += coefficients[j] * coefficients[j] / share
                log_shares += math.log(share)
        new_density = logit_r_density(prior, new, log_sigmoid(new))
        new_density -= 0.5 * (log_shares + degrees * math.log(new_squares))
        if not tried or accepts(rng, new_density - density):
            logit_r, density, squares = new, new_density, new_squares
    log_tau2 = math.log(squares / chi_square(rng, degrees))
    return log_tau2, _trade_with_locals(prior, response, local, logit_r, shrunk, rng)


@helper
def _trade_with_locals(
    prior: Prior, response: int, local: np.ndarray, logit_r: float, shrunk: int, rng: np.random.Generator
) -> float:
    """Raise the global scale and lower every λ to match, which changes no coefficient's variance."""
    start, stop = block_of(prior, response)
    change = density = 0.0
    for tried in range(TRIES + 1):
        new = change + (TRADE_STEP / math.sqrt(shrunk + 1) * rng.standard_normal() if tried else 0.0)
        factor = math.exp(-0.5 * new)
        new_density = logit_r_density(prior, logit_r + new, log_sigmoid(logit_r + new))
        for j in range(start, stop):
            if prior.orders[j]:
                new_density -= math.log(factor * local[j] + 1 / (factor * local[j]))
        if not tried or accepts(rng, new_density - density):
            change, density = new, new_density
    factor = math.exp(-0.5 * change)
    for j in range(start, stop):
        if prior.orders[j]:
            local[j] *= factor
    return logit_r + change
