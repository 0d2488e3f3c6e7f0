"""The posterior as plain arrays: what the PyMC graph and every sampler are built from."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from blqq_pymc.models.priors import Priors


@dataclass(frozen=True, eq=False)
class Problem:
    """Data and prior on the scale that the prior applies to.

    `x` holds each distinct design column once: the binary formula's first, then any others.
    """

    x: np.ndarray
    y: np.ndarray  # NaN where missing
    z: np.ndarray  # 0, 1 or NaN
    continuous_columns: np.ndarray  # positions in x
    binary_orders: np.ndarray
    continuous_orders: np.ndarray
    priors: Priors
    joint: bool = True  # False fixes rho at 0
    sampling_rates: tuple[float, float] | None = None  # of z = 0 and z = 1, up to a constant

    @property
    def binary_size(self) -> int:
        return len(self.binary_orders)

    @property
    def continuous_size(self) -> int:
        return len(self.continuous_orders)

    @property
    def x_binary(self) -> np.ndarray:
        return self.x[:, : self.binary_size]

    @property
    def x_continuous(self) -> np.ndarray:
        return self.x[:, self.continuous_columns]

    @cached_property
    def has_y(self) -> np.ndarray:
        return ~np.isnan(self.y)

    @cached_property
    def has_z(self) -> np.ndarray:
        return ~np.isnan(self.z)

    @cached_property
    def gram(self) -> np.ndarray:
        return self.x.T @ self.x

    @cached_property
    def continuous_gram(self) -> np.ndarray:
        """X₂'X₂ over the rows that have y."""
        gram = self.gram if self.has_y.all() else (rows := self.x[self.has_y]).T @ rows
        return gram[np.ix_(self.continuous_columns, self.continuous_columns)]

    def continuous_mean(self, beta: np.ndarray) -> np.ndarray:
        """X₂β, without copying X₂ out of x."""
        padded = np.zeros(self.x.shape[1])
        padded[self.continuous_columns] = beta
        return self.x @ padded


def sampling_rates(events: int, others: int, prevalence: float) -> tuple[float, float]:
    """(π₀, π₁), scaled so that the larger is 1."""
    rates = others / (1 - prevalence), events / prevalence
    return rates[0] / max(rates), rates[1] / max(rates)
