"""A sum of chances over rows, without visiting each row at each draw.

Taylor's series makes a row's chance a quartic in a draw's departure from the posterior mean. The rows'
quartics are added first, and their sum is evaluated once for each draw.
"""

from functools import cache

import numpy as np
from scipy.special import ndtr

from blqq_pymc.answers.row_summaries import BLOCK_CELLS
from blqq_pymc.compiler.special import ROOT_TWO_PI

TOLERANCE = 2e-6  # at every draw, relative to the lesser of the sums of Φ and of 1 − Φ
PRODUCTS_IN_A_CHANCE = 16  # a matrix product's multiplications, in the time that a kernel finds one chance
_pairs = cache(np.triu_indices)


def pooled_chances(
    x: np.ndarray, weights: np.ndarray, beta: np.ndarray, shift: np.ndarray
) -> np.ndarray | None:
    """Σ weight × Φ(x'β + shift) by draw. It is None if the series is too slow or not close enough."""
    pairs = (x.shape[1] + 1) * (x.shape[1] + 2) // 2
    if pairs**2 * (len(x) + len(beta)) > PRODUCTS_IN_A_CHANCE * len(x) * len(beta):
        return None
    # Whitened, so that correlated coefficients neither loosen the bound nor cancel in the fourth powers.
    coefficients = np.column_stack([beta, shift])
    mean = coefficients.mean(axis=0)
    varies = np.ptp(coefficients, axis=0) > 0  # a fixed one would be given an arbitrary direction
    departures, scales = np.linalg.qr((coefficients - mean)[:, varies])
    scales = scales @ np.eye(len(mean))[varies]
    with np.errstate(all="ignore"):
        centres, loadings = x @ mean[:-1] + mean[-1], x @ scales.T[:-1] + scales.T[-1]
        reach = np.linalg.norm(loadings, axis=1) * np.linalg.norm(departures, axis=1).max()
        least = min(weights @ ndtr(sign * centres - reach) for sign in (-1, 1))
        if not weights @ _remainder(centres, reach) < TOLERANCE * least:
            return None
    step = max(1, BLOCK_CELLS // pairs)
    quartic = sum(
        _quartic(centres[own], loadings[own], weights[own])
        for own in (slice(start, start + step) for start in range(0, len(x), step))
    )
    first, second = _pairs(departures.shape[1])
    powers = np.column_stack([departures, _products(departures) * np.where(first == second, 1, 2)])
    linear, higher = np.split(quartic, [1])
    squares = powers[:, departures.shape[1] :]
    rise = powers @ linear[0] + np.einsum("dj,dj->d", squares @ higher, powers)
    return weights @ ndtr(centres) + rise


def _remainder(centres: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """Lagrange's bound. The fifth derivative of Φ is (t⁴ − 6t² + 3) φ(t)."""
    nearest, farthest = np.maximum(abs(centres) - reach, 0), abs(centres) + reach
    hermite = np.maximum((farthest**2 - 3) ** 2 - 6, 6)
    return hermite * np.exp(-(nearest**2) / 2) / ROOT_TWO_PI * reach**5 / 120


def _quartic(centres: np.ndarray, loadings: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Its lines are for 1 and the departures' products, and its columns for the departures and those."""
    t, products = centres[:, None], _products(loadings)
    slope = weights[:, None] * np.exp(-t * t / 2) / ROOT_TWO_PI
    low = np.hstack([slope.T @ loadings, (slope * -t / 2).T @ products])
    high = np.hstack([slope * (t * t - 1) / 6 * loadings, slope * t * (3 - t * t) / 24 * products])
    return np.vstack([low, products.T @ high])


def _products(values: np.ndarray) -> np.ndarray:
    first, second = _pairs(values.shape[1])
    return values[:, first] * values[:, second]
