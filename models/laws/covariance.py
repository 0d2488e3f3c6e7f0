"""The covariance that groups' effects add to U and y."""

from typing import NamedTuple

import numpy as np


class Covariance(NamedTuple):
    """Its parts broadcast against a law's parameters."""

    of_u: np.ndarray
    between: np.ndarray
    of_y: np.ndarray

    @property
    def scale_of_u(self) -> np.ndarray:
        """U's standard deviation, with a row's own error."""
        return np.sqrt(1 + self.of_u)

    @property
    def root(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The upper triangle of L, where this is LL'."""
        of_y = np.sqrt(self.of_y)
        shared = self.between / np.where(of_y > 0, of_y, 1)
        return np.sqrt(np.maximum(self.of_u - shared**2, 0)), shared, of_y

    def of_sum(self, on_u: np.ndarray | float, on_y: np.ndarray | float) -> np.ndarray:
        """The variance of a weighted sum of the two."""
        return np.maximum(on_u**2 * self.of_u + 2 * on_u * on_y * self.between + on_y**2 * self.of_y, 0)
