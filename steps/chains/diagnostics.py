"""Rank-normalised split R-hat, bulk ESS and tail ESS (Vehtari et al., 2021).

Tail ESS is the lesser of the ESS at the 5% and 95% quantiles: `az.ess(method="tail", prob=(0.05, 0.95))`.
That is ArviZ 0's default, but not ArviZ 1's.

Every fit and every warm-up needs them, and ArviZ would take longer over them than the sampler took.
"""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy.special import ndtri

from blqq_pymc.compiler.compilation import helper
from blqq_pymc.compiler.pointers import compiled_once
from blqq_pymc.compiler.simd import TILE, load_tile, store, total, zero_tile
from blqq_pymc.compiler.structs import Integers, Matrices, Matrix, Vector

LEAST_DRAWS = 4
BULK_ESS, TAIL_ESS, RHAT = range(3)
BULK, LOW, HIGH, FOLDED = range(4)  # the series derived from one quantity
DIRECT_LAGS = 400  # beyond which an FFT is quicker


def mixing(quantities: Sequence[np.ndarray]) -> np.ndarray:
    """One row of (BULK_ESS, TAIL_ESS, RHAT) for each (chain, draw) array, all of one shape.

    With one chain, R-hat compares its two halves.
    """
    table = np.full((len(quantities), 3), math.nan)
    chains, draws = quantities[0].shape
    if draws < LEAST_DRAWS:
        return table
    half = draws // 2
    halves, series = np.empty((2 * chains, half)), np.zeros((4, 2 * chains, half + TILE))
    flat, outward = halves.ravel(), np.empty(halves.size, np.int64)
    variances, times = np.empty((4, 2)), np.empty(3)
    for row, values in zip(table, quantities, strict=True):
        halves[:chains], halves[chains:] = values[:, :half], values[:, -half:]
        order = flat.argsort()
        if not math.isfinite(flat[order[0]] + flat[order[-1]]):
            continue
        _derive_series(flat, order, _scores_by_rank(flat.size), outward, series, variances)
        _autocorrelation_times(series, np.empty((0, 0)), variances, times)
        if math.isnan(times.sum()):
            power = np.square(np.abs(np.fft.rfft(series[:FOLDED], 1 << (2 * half).bit_length()))).sum(axis=1)
            _autocorrelation_times(series, np.fft.irfft(power), variances, times)
        ratios = [between / within for within, between in variances[[BULK, FOLDED]].tolist() if within > 0]
        rhat = math.sqrt(1 - 1 / half + max(ratios)) if ratios else math.nan
        row[:] = flat.size / times[BULK], flat.size / max(times[LOW], times[HIGH]), rhat
    return table


@lru_cache(maxsize=4)
def _scores_by_rank(count: int) -> np.ndarray:
    """Normal scores for the ranks 1, 1.5, 2, ..., since ties share their average rank."""
    lower = ndtri((np.arange(count) / 2 + 0.625) / (count + 0.25))
    return np.concatenate([lower, -lower[-2::-1]])


@compiled_once
def _derive_series(
    values: Vector, order: Integers, scores: Vector, outward: Integers, series: Matrices, variances: Matrix
) -> None:
    """From one sort, fill each series, centred by chain, and its variances. Overwrites `values`."""
    count = len(values)
    low, high = values[order[int(0.05 * (count - 1))]], values[order[int(0.95 * (count - 1))]]
    length = series.shape[2] - TILE
    for chain in range(series.shape[1]):
        for i in range(length):
            series[LOW, chain, i] = values[chain * length + i] <= low
            series[HIGH, chain, i] = values[chain * length + i] <= high
    _assign_scores(values, order, scores, series[BULK])

    below, above = count // 2 - 1, count // 2
    median = (values[order[below]] + values[order[above]]) / 2
    for i in range(count):
        values[i] = abs(values[i] - median)
    for rank in range(count):
        downward = above == count or (below >= 0 and values[order[below]] <= values[order[above]])
        outward[rank] = order[below if downward else above]
        below, above = below - downward, above + 1 - downward
    _assign_scores(values, outward, scores, series[FOLDED])
    for kind in range(len(series)):
        variances[kind, 0], variances[kind, 1] = _centre(series[kind])


@helper
def _assign_scores(values: np.ndarray, order: np.ndarray, scores: np.ndarray, out: np.ndarray) -> None:
    length = out.shape[1] - TILE
    first, inverse_length = 0, 1 / length
    for last in range(len(order)):
        if last + 1 == len(order) or values[order[last + 1]] != values[order[first]]:
            for tied in range(first, last + 1):
                chain = int((order[tied] + 0.5) * inverse_length)
                out[chain, order[tied] - chain * length] = scores[first + last]
            first = last + 1


@helper
def _centre(chains: np.ndarray) -> tuple[float, float]:
    """Centre each chain. Returns the mean variance within chains, and the variance of their means."""
    count, stride = chains.shape
    length, means, squared_means = stride - TILE, 0.0, 0.0
    for chain in range(count):
        sums = zero_tile()
        for at in range(chain * stride, chain * stride + length, TILE):
            sums += load_tile(chains, at)
        mean = total(sums) / length
        for at in range(chain * stride, chain * stride + length, TILE):
            store(chains, at, load_tile(chains, at) - mean)
        store(chains, chain * stride + length, zero_tile())
        means, squared_means = means + mean, squared_means + mean * mean
    within = _lagged_product(chains, 0) / (count * (length - 1))
    return within, (squared_means - means * means / count) / (count - 1)


@compiled_once
def _autocorrelation_times(series: Matrices, products: Matrix, variances: Matrix, out: Vector) -> None:
    """Geyer's initial monotone sequence; NaN if that needs lagged `products` and none were given."""
    length = series.shape[2] - TILE
    count = series.shape[1] * length
    for kind in range(len(out)):
        within = variances[kind, 0]
        pooled = within * (length - 1) / length + variances[kind, 1]
        time, bound, even = -1.0, math.inf, 1.0
        for lag in range(1, length + 1):
            product = products[kind, lag] if len(products) else _lagged_product(series[kind], lag)
            correlation = 1 - (within - product / count) / pooled
            if lag % 2 == 0:
                even = correlation
            elif lag >= length - 3 or not even + correlation > 0:
                time += even if even > 0 or even + correlation >= 0 else 0.0
                break
            elif lag > DIRECT_LAGS and not len(products):
                time = math.nan
                break
            else:
                bound = min(bound, even + correlation)
                time += 2 * bound
        least = 1 / math.log10(count)
        out[kind] = 1.0 if not pooled > 0 else least if time < least else time


@helper
def _lagged_product(centred: np.ndarray, lag: int) -> float:
    stride, sums = centred.shape[1], zero_tile()
    for chain in range(len(centred)):
        for at in range(chain * stride, (chain + 1) * stride - TILE - lag, TILE):
            sums += load_tile(centred, at) * load_tile(centred, at + lag)
    return total(sums)


KERNELS = _derive_series, _autocorrelation_times
