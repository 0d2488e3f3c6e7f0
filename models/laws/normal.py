"""What the model says of a row, given the parameters. Everything here broadcasts.

`index` is x'β₁, `residual` is (y − x'β₂)/σ, and `s` is √(1 − ρ²).
"""

import math

import numpy as np
from scipy.special import erfcx, log_ndtr, ndtr, owens_t, softmax

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


def index_given_y(index: np.ndarray, residual: np.ndarray, rho: np.ndarray, s: np.ndarray) -> np.ndarray:
    """t such that P(z = 1 | x, y) = Φ(t)."""
    return (index + rho * residual) / s


def mean_error_given_z(index: np.ndarray, sign: np.ndarray | float) -> np.ndarray:
    """E[U − x'β₁ | z], where sign = 2z − 1."""
    return sign * math.sqrt(2 / math.pi) / erfcx(-sign * index / math.sqrt(2))


def log_density_of_y(residual: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    return -0.5 * residual**2 - np.log(sigma) - LOG_ROOT_TWO_PI


def draw_weights(log_likelihood: np.ndarray) -> np.ndarray:
    """Bayes' rule over the last axis: what each draw counts for once a new row's response is known."""
    return softmax(np.maximum(log_likelihood, -np.finfo(float).max), axis=-1)


def log_sampling_chance(index: np.ndarray, rates: tuple[float, float]) -> np.ndarray:
    """log[π₀ (1 − Φ) + π₁ Φ]."""
    return np.log(rates[0] * ndtr(-index) + rates[1] * ndtr(index))


def log_density(
    index: np.ndarray,
    residual: np.ndarray,
    z: np.ndarray,
    sigma: np.ndarray,
    rho: np.ndarray,
    s: np.ndarray,
    rates: tuple[float, float] | None,
) -> np.ndarray:
    """The log likelihood of whatever is not NaN among z and the residual, given that the row was sampled."""
    has_y, has_z = ~np.isnan(residual), ~np.isnan(z)
    conditional = np.where(has_y, index_given_y(index, residual, rho, s), index)
    value = np.where(has_y, log_density_of_y(residual, sigma), 0)
    value += np.where(has_z, log_ndtr((2 * z - 1) * conditional), 0)
    if rates is not None:
        seen = np.where(
            has_z, np.log(np.where(z == 1, rates[1], rates[0])), log_sampling_chance(conditional, rates)
        )
        value += seen - log_sampling_chance(index, rates)
    return value


def bivariate_normal_cdf(h: np.ndarray, k: np.ndarray, rho: np.ndarray, s: np.ndarray) -> np.ndarray:
    """P(A ≤ h, B ≤ k) for standard normals of correlation rho, by Owen's (1956) formula."""
    h, k = np.where(h == 0, 1e-100, h), np.where(k == 0, 1e-100, k)
    with np.errstate(over="ignore"):
        wedges = owens_t(h, (k / h - rho) / s) + owens_t(k, (h / k - rho) / s)
    return np.clip((ndtr(h) + ndtr(k) - ((h < 0) != (k < 0))) / 2 - wedges, 0, 1)
