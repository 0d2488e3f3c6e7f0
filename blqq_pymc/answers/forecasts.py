"""The two forms that a fitted method gives to p(z, y | x), and the forecasts that follow from either.

Parameters have a leading axis of draws, which has length one for a point estimate. The laws return
arrays indexed by (class of z, row, draw).
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import log_expit, log_ndtr, logsumexp

from blqq_pymc.models.design.scaling import Scaling
from blqq_pymc.models.laws import normal as predictive

SIGNS = np.array([-1.0, 1.0])[:, None, None]
BLOCK_CELLS = 1 << 16  # rows times draws


class LatentLaw(NamedTuple):
    """z is the sign of a latent normal whose error has correlation rho with y's."""

    beta_binary: np.ndarray  # (draw, term)
    beta_continuous: np.ndarray
    sigma: np.ndarray
    rho: np.ndarray

    def log_chances(self, x1: np.ndarray) -> np.ndarray:
        return log_ndtr(SIGNS * (x1 @ self.beta_binary.T))

    def class_means(self, x1: np.ndarray, x2: np.ndarray) -> np.ndarray:
        error = predictive.mean_error_given_z(x1 @ self.beta_binary.T, SIGNS)
        return x2 @ self.beta_continuous.T + self.sigma * self.rho * error

    def log_joint(self, x1: np.ndarray, x2: np.ndarray, y: np.ndarray) -> np.ndarray:
        residual = (y[:, None] - x2 @ self.beta_continuous.T) / self.sigma
        s = np.sqrt(np.maximum((1 - self.rho) * (1 + self.rho), 1e-300))
        index = predictive.index_given_y(x1 @ self.beta_binary.T, residual, self.rho, s)
        return predictive.log_density_of_y(residual, self.sigma) + log_ndtr(SIGNS * index)

    def in_units(self, binary: Scaling, continuous: Scaling) -> "LatentLaw":
        return LatentLaw(
            binary.to_units(self.beta_binary),
            continuous.to_units(self.beta_continuous),
            continuous.response_scale * self.sigma,
            self.rho,
        )


class ClassLaw(NamedTuple):
    """z is logistic, and y is normal about a regression for each class of z."""

    beta_binary: np.ndarray  # (draw, term)
    beta_by_class: np.ndarray  # (class, draw, term)
    sigma: np.ndarray

    def log_chances(self, x1: np.ndarray) -> np.ndarray:
        return log_expit(SIGNS * (x1 @ self.beta_binary.T))

    def class_means(self, x1: np.ndarray, x2: np.ndarray) -> np.ndarray:
        return x2 @ self.beta_by_class.mT

    def log_joint(self, x1: np.ndarray, x2: np.ndarray, y: np.ndarray) -> np.ndarray:
        residual = (y[:, None] - self.class_means(x1, x2)) / self.sigma
        return self.log_chances(x1) + predictive.log_density_of_y(residual, self.sigma)

    def in_units(self, binary: Scaling, continuous: Scaling) -> "ClassLaw":
        return ClassLaw(
            binary.to_units(self.beta_binary),
            continuous.to_units(self.beta_by_class),
            continuous.response_scale * self.sigma,
        )


Law = LatentLaw | ClassLaw


class Forecast(NamedTuple):
    """Averages over the draws. Arrays are indexed by (class of z, row), or by row alone."""

    log_chance: np.ndarray  # log P(z | x)
    log_chance_given_y: np.ndarray
    mean: np.ndarray  # E[y | x]
    mean_given_z: np.ndarray
    log_density: np.ndarray  # log p(y | x)
    log_density_given_z: np.ndarray


def forecast(law: Law, x1: np.ndarray, x2: np.ndarray, y: np.ndarray) -> Forecast:
    """Forecast each row. Only the densities and the chances given y depend on `y`."""
    step = max(1, BLOCK_CELLS // len(law.sigma))
    blocks = [
        _forecast_block(law, *(array[start : start + step] for array in (x1, x2, y)))
        for start in range(0, len(y), step)
    ]
    return Forecast(*(np.concatenate(parts, axis=-1) for parts in zip(*blocks, strict=True)))


def _forecast_block(law: Law, x1: np.ndarray, x2: np.ndarray, y: np.ndarray) -> Forecast:
    log_chances, means, log_joint = law.log_chances(x1), law.class_means(x1, x2), law.log_joint(x1, x2, y)
    log_chance, log_density = _log_mean(log_chances), _log_mean(np.logaddexp(*log_joint))
    mean = (np.exp(log_chances) * means).sum(axis=0).mean(axis=-1)
    if isinstance(law, LatentLaw) and not law.rho.any():  # weights would add nothing but noise
        return Forecast(
            log_chance, log_chance, mean, np.stack([mean] * 2), log_density, np.stack([log_density] * 2)
        )
    log_both = _log_mean(log_joint)
    return Forecast(
        log_chance=log_chance,
        log_chance_given_y=log_both - log_density,
        mean=mean,
        mean_given_z=(predictive.draw_weights(log_chances) * means).sum(axis=-1),
        log_density=log_density,
        log_density_given_z=log_both - log_chance,
    )


def _log_mean(logs: np.ndarray) -> np.ndarray:
    return logsumexp(logs, axis=-1) - math.log(logs.shape[-1])
