"""The law of BHQQ and SM(F): z is logistic, and y is normal about a regression for each class of z."""

from dataclasses import dataclass

import numpy as np
from scipy.special import log_expit

from blqq_pymc.models.laws.normal import log_normal_density
from blqq_pymc.models.laws.row_law import Indices, Law, Sign


@dataclass(frozen=True, eq=False)
class ClassLaw(Law):
    """The continuous index has a leading axis for the class."""

    def log_chance(self, index: np.ndarray, sign: Sign) -> np.ndarray:
        return log_expit(sign * index)

    def mean_given_z(self, indices: Indices, sign: Sign) -> np.ndarray:
        return np.where(sign > 0, indices.continuous[1], indices.continuous[0])

    def log_joint(self, indices: Indices, sign: Sign, y: np.ndarray) -> np.ndarray:
        residual = (y - self.mean_given_z(indices, sign)) / self.sigma
        return self.log_chance(indices.binary, sign) + log_normal_density(residual, self.sigma)
