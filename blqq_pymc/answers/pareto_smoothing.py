"""Pareto-smoothed leave-one-out estimates (Vehtari et al., 2024), for a block of rows at once.

ArviZ smooths one row at a time in Python, which holds the GIL and takes several times as long as the
likelihood itself. Here it gets only the rows whose tails its two versions treat in their own ways.
"""

import math

import numpy as np
from scipy.special import log_softmax, logsumexp

from blqq_pymc.stacks import pareto_tail_length, smoothed_log_weights

LEAST_TAIL = 5
PRIOR_SHAPE, PRIOR_DRAWS = 0.5, 10  # the weak prior on k, and how many draws it is worth
LIGHT_TAIL = 0.5  # the k below which the ratios have a variance
CERTAIN = 0.9  # the chance of what a row shows, at the median draw
FACTORS = 6  # multiplied together before each logarithm, which costs far more than a product
EVEN_WEIGHTS = 0.99  # the share of the draws that the weighted ones are worth


def leave_one_out(log_likelihood: np.ndarray, efficiency: float) -> np.ndarray:
    """From (row, draw), each row's log predictive density when left out, the same when left in, and k."""
    length = pareto_tail_length(log_likelihood.shape[1], efficiency)
    found = np.full((len(log_likelihood), 3), np.nan)
    if length >= LEAST_TAIL:
        with np.errstate(all="ignore"):
            found = _estimates(log_likelihood, length)
    odd = ~np.isfinite(found).all(axis=1)
    is_heavy = found[:, -1] > LIGHT_TAIL
    odd[is_heavy] |= _is_all_but_certain(log_likelihood[is_heavy])
    if odd.any():
        values = log_likelihood[odd]
        log_weights, shape = importance_weights(values, efficiency)
        left_in = logsumexp(values, axis=1) - math.log(values.shape[1])
        found[odd] = np.column_stack([logsumexp(values + log_weights, axis=1), left_in, shape])
    return found


def importance_weights(log_likelihood: np.ndarray, efficiency: float) -> tuple[np.ndarray, np.ndarray]:
    """The log weights by (row, draw), and each row's k. They are ArviZ's, wherever there is a tail to fit.

    k measures the shape of the ratios' tail, and not its size. If a row's outcome is all but certain, its
    ratios exceed 1 by amounts that are heavy-tailed and tiny, or lost to rounding. Leaving it out changes
    nothing, so its weights are left as they are, and its k is given as 0.
    """
    log_weights = log_softmax(-log_likelihood, axis=1)
    length = max(pareto_tail_length(log_likelihood.shape[1], efficiency), 1)
    tails = np.partition(log_weights, -length, axis=1)[:, -length:]
    has_tail = np.ptp(tails, axis=1) > 1e-12
    shape = np.where(_are_even(log_likelihood), 0.0, np.inf)
    if has_tail.any():
        with np.errstate(all="ignore"):
            smoothed, fitted = smoothed_log_weights(log_likelihood[has_tail], efficiency)
        is_kept = (fitted <= LIGHT_TAIL) | ~_is_all_but_certain(log_likelihood[has_tail])
        is_kept &= ~np.isnan(smoothed).any(axis=1)  # as from many ties, or ratios beyond a float's range
        rows = np.flatnonzero(has_tail)[is_kept]
        log_weights[rows], shape[rows] = smoothed[is_kept], fitted[is_kept]
    return log_weights, shape


def _is_all_but_certain(log_likelihood: np.ndarray) -> np.ndarray:
    is_chance = log_likelihood.max(axis=1) < 1e-12  # and not a density
    return is_chance & (np.median(log_likelihood, axis=1) > math.log(CERTAIN)) & _are_even(log_likelihood)


def _are_even(log_likelihood: np.ndarray) -> np.ndarray:
    """Whether the weights' effective sample size is nearly the number of draws."""
    squares = np.exp(2 * log_softmax(-log_likelihood, axis=1)).sum(axis=1)
    return 1 / squares > EVEN_WEIGHTS * log_likelihood.shape[1]


def _estimates(log_likelihood: np.ndarray, length: int) -> np.ndarray:
    """Not finite for a row with ties at the foot of its tail, or with ratios beyond a float's range."""
    draws, lowest = log_likelihood.shape[1], log_likelihood.min(axis=1)
    ratios = lowest[:, None] - log_likelihood
    np.exp(ratios, out=ratios)  # the largest is 1
    ratios.partition(draws - length - 1, axis=1)
    body, tail = ratios[:, :-length], np.sort(ratios[:, -length:], axis=1)
    cutoff = body[:, -1:]
    shape, scale = _generalised_pareto(tail - cutoff)
    log_survival = np.log1p(-(np.arange(length) + 0.5) / length)
    smoothed = np.minimum(cutoff + scale * np.expm1(-shape * log_survival) / shape, 1)
    # A raw ratio times its likelihood is the same for every draw, so only the tail's products differ.
    left_out = (draws - length + (smoothed / tail).sum(axis=1)) / (body.sum(axis=1) + smoothed.sum(axis=1))
    left_in = np.reciprocal(ratios, out=ratios).mean(axis=1)
    return np.column_stack([lowest + np.log(left_out), lowest + np.log(left_in), shape])


def _generalised_pareto(excesses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Columns of k and σ for sorted rows: Zhang and Stephens's (2009) posterior mean of θ = −k/σ."""
    length = excesses.shape[1]
    points = 30 + math.isqrt(length)
    quartile, largest = excesses[:, [int(length / 4 + 0.5) - 1]], excesses[:, -1:]
    grid = 1 / largest + (1 - np.sqrt(points / (np.arange(points) + 0.5))) / (3 * quartile)
    shapes = _mean_logarithms(grid, excesses)
    profile = length * (np.log(-grid / shapes) - shapes - 1)
    weights = np.exp(profile - profile.max(axis=1, keepdims=True))
    theta = (weights * grid).sum(axis=1, keepdims=True) / weights.sum(axis=1, keepdims=True)
    shape = np.log1p(-theta * excesses).mean(axis=1, keepdims=True)
    shrunk = (length * shape + PRIOR_DRAWS * PRIOR_SHAPE) / (length + PRIOR_DRAWS)
    least = excesses[:, :1]
    return np.where((least > 0) & (quartile > least), shrunk, np.nan), -shape / theta


def _mean_logarithms(grid: np.ndarray, excesses: np.ndarray) -> np.ndarray:
    """The mean of log(1 − θx) over a row's excesses x, by (row, θ)."""
    rows, length = excesses.shape
    padded = np.zeros((rows, length + -length % FACTORS))
    padded[:, :length] = excesses
    factors = -grid[:, :, None] * padded[:, None]
    factors += 1
    products = factors.reshape(*grid.shape, FACTORS, -1).prod(axis=2)
    return np.log(products).sum(axis=2) / length
