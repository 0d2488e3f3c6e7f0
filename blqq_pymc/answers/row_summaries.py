"""For a block of new rows, the means and intervals over the posterior's draws."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri, ndtri_exp

from blqq_pymc.fitted.posterior import Parameters
from blqq_pymc.models.laws import normal as predictive

LEAST_NOISE_POINTS = 2000
PREDICTION_COLUMNS = [
    *(name + suffix for name in ("probability", "mean") for suffix in ("", "_lower", "_upper")),
    "predictive_lower",
    "predictive_upper",
]
RISK_COLUMNS = ["risk", "risk_lower", "risk_upper"]
Levels = tuple[float, float]


class Block(NamedTuple):
    """For some rows: x'β₁ and x'β₂ as (row, draw) arrays, and the given response as a column."""

    index_u: np.ndarray
    mean_y: np.ndarray
    known: np.ndarray


def even_noise(draws: int) -> np.ndarray:
    """Evenly spread pairs of uniforms, shaped (2, repeat, draw). They are the same for every row and run."""
    points = np.arange(draws * math.ceil(LEAST_NOISE_POINTS / draws))
    golden = (points * (math.sqrt(5) - 1) / 2 % 1).argsort().argsort()
    return (np.stack([golden, points]).reshape(2, -1, draws) + 0.5) / len(points)


def predictions(
    parameters: Parameters, noise: np.ndarray, given: str | None, levels: Levels, block: Block
) -> list[np.ndarray]:
    if given == "continuous":
        of_z = _z_given_y(parameters, levels, block)
    else:
        of_z = _summary(ndtr(block.index_u), levels)
    if given == "binary":
        return [*of_z, *_y_given_z(parameters, noise, levels, block)]
    outcomes = block.mean_y[:, None] + parameters.sigma * ndtri(noise[0])
    return [*of_z, *_summary(block.mean_y, levels), *_quantiles(outcomes.reshape(len(outcomes), -1), levels)]


def risks(
    parameters: Parameters, limits: tuple[float, float], event: bool | None, levels: Levels, block: Block
) -> list[np.ndarray]:
    lowest, highest = (_chance_below(parameters, block, limit, event) for limit in limits)
    return _summary(np.maximum(highest - lowest, 0), levels)


def _z_given_y(parameters: Parameters, levels: Levels, block: Block) -> list[np.ndarray]:
    residual = (block.known - block.mean_y) / parameters.sigma
    weights = predictive.draw_weights(predictive.log_density_of_y(residual, parameters.sigma))
    chance = ndtr(predictive.index_given_y(block.index_u, residual, parameters.rho, parameters.s))
    resampled = np.take_along_axis(chance, _resample(weights), axis=1)
    return [np.minimum((weights * chance).sum(axis=1), 1), *_quantiles(resampled, levels)]


def _y_given_z(parameters: Parameters, noise: np.ndarray, levels: Levels, block: Block) -> list[np.ndarray]:
    sign = 2 * block.known - 1
    log_chance = log_ndtr(sign * block.index_u)
    weights = predictive.draw_weights(log_chance)
    shared, own = parameters.sigma * parameters.rho, parameters.sigma * parameters.s
    mean = block.mean_y + shared * predictive.mean_error_given_z(block.index_u, sign)

    picks = _resample(weights)
    log_chance, centre, resampled = (
        np.take_along_axis(v, picks, 1) for v in (log_chance, block.mean_y, mean)
    )
    of_u = -sign[..., None] * ndtri_exp(np.log(noise[0]) + log_chance[:, None])
    outcomes = centre[:, None] + shared[picks][:, None] * of_u + own[picks][:, None] * ndtri(noise[1])
    return [
        (weights * mean).sum(axis=1),
        *_quantiles(resampled, levels),
        *_quantiles(outcomes.reshape(len(outcomes), -1), levels),
    ]


def _resample(weights: np.ndarray) -> np.ndarray:
    """Systematic resampling: in each row, as many draw numbers again, repeated in proportion to weight."""
    rows, draws = weights.shape
    counts = np.diff(np.rint(draws * weights.cumsum(axis=1)).astype(np.intp), prepend=0)
    return np.tile(np.arange(draws), rows).repeat(counts.ravel()).reshape(rows, draws)


def _chance_below(parameters: Parameters, block: Block, limit: float, event: bool | None) -> np.ndarray:
    """P(y < limit, and z as asked)."""
    sign = 1 if event else -1
    if limit == -math.inf:
        return np.zeros_like(block.mean_y)
    if limit == math.inf:
        return np.ones_like(block.mean_y) if event is None else ndtr(sign * block.index_u)
    reach = (limit - block.mean_y) / parameters.sigma
    if event is None:
        return ndtr(reach)
    return predictive.bivariate_normal_cdf(sign * block.index_u, reach, -sign * parameters.rho, parameters.s)


def _summary(values: np.ndarray, levels: Levels) -> list[np.ndarray]:
    return [values.mean(axis=1), *_quantiles(values, levels)]


def _quantiles(values: np.ndarray, levels: Levels) -> list[np.ndarray]:
    """NumPy's default quantiles along rows, reordering `values`. Single partitions are far quicker."""
    found = []
    for level in levels:
        position = level * (values.shape[1] - 1)
        below = min(int(position), max(values.shape[1] - 2, 0))
        values.partition(below, axis=1)
        lower = values[:, below].copy()
        upper = values[:, below + 1 :].min(axis=1) if values.shape[1] > 1 else lower
        found.append(lower + (position - below) * (upper - lower))
    return found
