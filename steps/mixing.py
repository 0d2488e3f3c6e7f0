"""Rank-normalised split R-hat and bulk ESS (Vehtari et al., 2021), equal to ArviZ's.

Every fit and every warm-up needs them, and ArviZ would take longer over them than the sampler took.
"""

import math
from functools import lru_cache

import numpy as np
from scipy.special import ndtri

from blqq_pymc.steps.compilation import helper, kernel
from blqq_pymc.steps.simd import TILE, load_tile, total, zero_tile

LEAST_DRAWS = 4
DIRECT_LAGS = 256  # beyond which an FFT is quicker


def bulk_ess_and_rhat(draws: np.ndarray) -> tuple[float, float]:
    """For one quantity's (chain, draw) array. With one chain, R-hat compares its two halves."""
    if draws.shape[1] < LEAST_DRAWS or not np.isfinite(draws).all():
        return math.nan, math.nan
    halves = _split(draws)
    order = np.argsort(halves, axis=None)
    bulk, folded = np.empty_like(halves), np.empty_like(halves)
    _normal_scores(halves.ravel(), order, _scores_by_rank(halves.size), bulk.ravel(), folded.ravel())
    if halves.flat[order[0]] == halves.flat[order[-1]]:
        return float(halves.size), math.nan
    return _ess(bulk), max(_rhat(bulk), _rhat(folded))


def tail_ess(draws: np.ndarray) -> float:
    """The smaller ESS of the 5% and 95% quantiles."""
    if draws.shape[1] < LEAST_DRAWS or not np.isfinite(draws).all():
        return math.nan
    return min(_ess(_split(draws <= quantile)) for quantile in np.quantile(draws, (0.05, 0.95)))


def _split(draws: np.ndarray) -> np.ndarray:
    half = draws.shape[1] // 2
    return np.ascontiguousarray(np.concatenate([draws[:, :half], draws[:, -half:]]), dtype=float)


@lru_cache(maxsize=4)
def _scores_by_rank(count: int) -> np.ndarray:
    """Normal scores for the ranks 1, 1.5, 2, ..., since ties share their average rank."""
    return ndtri((np.arange(2 * count - 1) / 2 + 0.625) / (count + 0.25))


@kernel
def _normal_scores(
    values: np.ndarray, order: np.ndarray, scores: np.ndarray, bulk: np.ndarray, folded: np.ndarray
) -> None:
    """Scores of the values and of their distances from the median, from one sort. `order` has even length."""
    count = len(values)
    _assign_scores(values, order, scores, bulk)
    below = count // 2 - 1
    above = below + 1
    median = (values[order[below]] + values[order[above]]) / 2
    outward = np.empty(count, np.int64)
    for i in range(count):
        folded[i] = abs(values[i] - median)
    for rank in range(count):
        if above == count or (below >= 0 and folded[order[below]] <= folded[order[above]]):
            outward[rank], below = order[below], below - 1
        else:
            outward[rank], above = order[above], above + 1
    _assign_scores(folded, outward, scores, folded)


@helper
def _assign_scores(values: np.ndarray, order: np.ndarray, scores: np.ndarray, out: np.ndarray) -> None:
    first = 0
    for last in range(len(order)):
        if last + 1 == len(order) or values[order[last + 1]] != values[order[first]]:
            for tied in range(first, last + 1):
                out[order[tied]] = scores[first + last]
            first = last + 1


def _rhat(halves: np.ndarray) -> float:
    within, between = _variances(halves)
    length = halves.shape[1]
    return math.sqrt((length - 1) / length + between / within) if within > 0 else math.inf


@kernel
def _variances(halves: np.ndarray) -> tuple[float, float]:
    """The mean variance within chains, and the variance of their means."""
    chains, length = halves.shape
    squares = means = squared_means = 0.0
    for chain in halves:
        mean = 0.0
        for value in chain:
            mean += value / length
        for value in chain:
            squares += (value - mean) * (value - mean)
        means, squared_means = means + mean, squared_means + mean * mean
    return squares / (chains * (length - 1)), (squared_means - means * means / chains) / (chains - 1)


def _ess(halves: np.ndarray) -> float:
    length = halves.shape[1]
    within, between = _variances(halves)
    if within == 0 and between <= 0:
        return float(halves.size)
    centred = np.zeros((len(halves), length + TILE))
    np.subtract(halves, halves.mean(axis=1, keepdims=True), out=centred[:, :length])
    time = _autocorrelation_time(centred, np.empty(0), within, between)
    if math.isnan(time):
        size = 1 << (2 * length).bit_length()
        power = np.square(np.abs(np.fft.rfft(centred, size))).sum(axis=0)
        time = _autocorrelation_time(centred, np.fft.irfft(power)[:length].copy(), within, between)
    return halves.size / max(time, 1 / math.log10(halves.size))


@kernel
def _autocorrelation_time(centred: np.ndarray, products: np.ndarray, within: float, between: float) -> float:
    """Geyer's initial monotone sequence; NaN if it needs more lags than it pays to sum directly."""
    chains, length = len(centred), centred.shape[1] - TILE
    pooled = within * (length - 1) / length + between
    time, bound, lag = -1.0, math.inf, 0
    while True:
        if lag > DIRECT_LAGS and not len(products):
            return math.nan
        even = 1 - (within - _lagged_product(centred, products, lag) / (chains * length)) / pooled if lag else 1.0
        odd = 1 - (within - _lagged_product(centred, products, lag + 1) / (chains * length)) / pooled
        if lag + 1 >= length - 3 or even + odd <= 0:
            return time + (even if even > 0 or even + odd >= 0 else 0.0)
        bound = min(bound, even + odd)
        time, lag = time + 2 * bound, lag + 2


@helper
def _lagged_product(centred: np.ndarray, products: np.ndarray, lag: int) -> float:
    if len(products):
        return products[lag]
    stride, sums = centred.shape[1], zero_tile()
    for chain in range(len(centred)):
        for at in range(chain * stride, (chain + 1) * stride - TILE - lag, TILE):
            sums += load_tile(centred, at) * load_tile(centred, at + lag)
    return total(sums)
