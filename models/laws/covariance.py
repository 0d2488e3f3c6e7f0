"""The covariance that groups' intercepts add to U and y."""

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


def covariances(sds: np.ndarray, rhos: np.ndarray) -> np.ndarray:
    """From (draw, grouping, response) and (draw, grouping), the parts by (part, grouping, draw)."""
    of_u, of_y = sds.T
    return np.stack([of_u**2, of_u * of_y * rhos.T, of_y**2])
