"""Everything that scoring a method needs of some rows, averaged over its draws."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from blqq_pymc.answers.row_summaries import BLOCK_CELLS, draw_weights
from blqq_pymc.models.laws.parameters import Parameters
from blqq_pymc.models.laws.row_law import Indices, Law

SIGNS = np.array([-1.0, 1.0])[:, None, None]


class Forecast(NamedTuple):
    """Arrays are indexed by (class of z, row), or by row alone."""

    log_chance: np.ndarray  # log P(z | x)
    log_chance_given_y: np.ndarray
    mean: np.ndarray  # E[y | x]
    mean_given_z: np.ndarray
    log_density: np.ndarray  # log p(y | x)
    log_density_given_z: np.ndarray


def forecast(parameters: Parameters[Law], x1: np.ndarray, x2: np.ndarray, y: np.ndarray) -> Forecast:
    """Forecast each row. Only the densities and the chances given y depend on `y`."""
    step = max(1, BLOCK_CELLS // parameters.draws)
    blocks = [
        _forecast_block(parameters.law, parameters.indices(x1[own], x2[own]), y[own, None])
        for own in (slice(start, start + step) for start in range(0, len(y), step))
    ]
    return Forecast(*(np.concatenate(parts, axis=-1) for parts in zip(*blocks, strict=True)))


def _forecast_block(law: Law, indices: Indices, y: np.ndarray) -> Forecast:
    log_chances, means = law.log_chance(indices.binary, SIGNS), law.mean_given_z(indices, SIGNS)
    log_joint = law.log_joint(indices, SIGNS, y)
    log_chance, log_density = _log_mean(log_chances), _log_mean(np.logaddexp(*log_joint))
    log_both, mean = _log_mean(log_joint), (np.exp(log_chances) * means).sum(axis=0).mean(axis=-1)
    y_tells, z_tells = law.telling("continuous"), law.telling("binary")
    return Forecast(
        log_chance=log_chance,
        log_chance_given_y=log_both - log_density if y_tells else log_chance,
        mean=mean,
        mean_given_z=(draw_weights(log_chances) * means).sum(axis=-1) if z_tells else np.stack([mean] * 2),
        log_density=log_density,
        log_density_given_z=log_both - log_chance if z_tells else np.stack([log_density] * 2),
    )


def _log_mean(logs: np.ndarray) -> np.ndarray:
    return logsumexp(logs, axis=-1) - math.log(logs.shape[-1])
