"""The paper's law: z = 1[U ≥ 0], and the errors of U and y are bivariate normal."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.special import erfcx, log_ndtr, ndtr, ndtri_exp, owens_t

from blqq_pymc.models.laws.covariance import Covariance
from blqq_pymc.models.laws.row_law import Indices, Limit, Noise, NormalComponents, RowLaw, Sign
from blqq_pymc.models.priors import Priors, families
from blqq_pymc.models.priors.entries import LawSettings, Parameter, Quantity, Values

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


@dataclass(frozen=True, eq=False)
class NormalLaw(RowLaw):
    """U's error has variance 1, y's has standard deviation `sigma`, and their correlation is `rho`."""

    rho: np.ndarray

    @classmethod
    def parameters(cls, priors: Priors, settings: LawSettings) -> list[Parameter]:
        held = None if settings.fixed_rho is None else math.atanh(settings.fixed_rho)
        return [
            Parameter("log_sigma_scaled", families.LogScale(priors.sigma_nu, priors.sigma_delta2)),
            Parameter("rho", families.Correlation(), is_free=settings.estimates_rho, held=held),
        ]

    @classmethod
    def quantities(cls, settings: LawSettings) -> list[Quantity]:
        return [Quantity("sigma", _sigma), Quantity("rho", is_free=settings.estimates_rho)]

    @classmethod
    def of(cls, variables: Mapping[str, np.ndarray]) -> Self:
        sigma = variables["sigma"]
        return cls(sigma, variables.get("rho", np.zeros_like(sigma)))  # a separate model has no rho

    @property
    def is_separate(self) -> bool:
        return not self.rho.any()

    @cached_property
    def s(self) -> np.ndarray:
        """√(1 − ρ²), the standard deviation of U given y."""
        return np.sqrt(np.maximum((1 - self.rho) * (1 + self.rho), 1e-300))

    def widened(self, added: Covariance) -> Self:
        sigma = np.sqrt(self.sigma**2 + added.of_y)
        return replace(
            self, sigma=sigma, rho=(self.rho * self.sigma + added.between) / (sigma * added.scale_of_u)
        )

    def normal_components(self) -> NormalComponents:
        none = np.zeros_like(self.sigma[None])
        return NormalComponents(none + 1, none, none, self.sigma[None], self.rho[None])

    def chance(self, index: np.ndarray) -> np.ndarray:
        return ndtr(index)

    def log_chance(self, index: np.ndarray, sign: Sign) -> np.ndarray:
        return log_ndtr(sign * index)

    def chance_slope(self, index: np.ndarray) -> np.ndarray:
        return np.exp(-0.5 * index**2 - LOG_ROOT_TWO_PI)

    def chance_given_y(self, indices: Indices, y: np.ndarray) -> np.ndarray:
        return ndtr(self._index_given(indices, self._residual(indices, y)))

    def chance_below(self, indices: Indices, limit: Limit, sign: Sign | None) -> np.ndarray:
        reach = self._residual(indices, limit)
        if sign is None:
            return ndtr(reach)
        return bivariate_normal_cdf(sign * indices.binary, reach, -sign * self.rho, self.s)

    def mean(self, indices: Indices) -> np.ndarray:
        return indices.continuous

    def mean_given_z(self, indices: Indices, sign: Sign) -> np.ndarray:
        return indices.continuous + self.sigma * self.rho * self.mean_error_of_u(indices.binary, sign)

    def mean_error_of_u(self, index: np.ndarray, sign: Sign) -> np.ndarray:
        """Given z."""
        return mean_error_given_z(index, sign)

    def log_density_of_y(self, indices: Indices, y: np.ndarray) -> np.ndarray:
        return log_normal_density(self._residual(indices, y), self.sigma)

    def log_joint(self, indices: Indices, sign: Sign, y: np.ndarray) -> np.ndarray:
        residual = self._residual(indices, y)
        return log_normal_density(residual, self.sigma) + log_ndtr(
            sign * self._index_given(indices, residual)
        )

    def draw(self, indices: Indices, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        of_u, own = rng.standard_normal((2, *indices.binary.shape))
        return indices.binary + of_u >= 0, self._y(indices, of_u, own)

    def y_from(self, indices: Indices, noise: Noise) -> np.ndarray:
        return indices.continuous + self.sigma * noise.normal

    def y_given_z_from(self, indices: Indices, sign: Sign, noise: Noise) -> np.ndarray:
        of_u = -sign * ndtri_exp(noise.log_uniform + log_ndtr(sign * indices.binary))
        return self._y(indices, of_u, noise.normal)

    def _residual(self, indices: Indices, y: np.ndarray | float) -> np.ndarray:
        return (y - indices.continuous) / self.sigma

    def _index_given(self, indices: Indices, residual: np.ndarray) -> np.ndarray:
        """t such that P(z = 1 | x, y) = Φ(t)."""
        return (indices.binary + self.rho * residual) / self.s

    def _y(self, indices: Indices, of_u: np.ndarray, own: np.ndarray) -> np.ndarray:
        return indices.continuous + self.sigma * (self.rho * of_u + self.s * own)


def _sigma(values: Values) -> Any:
    return values.y_scale * values.math.exp(values["log_sigma_scaled"])


def mean_error_given_z(index: np.ndarray, sign: Sign) -> np.ndarray:
    """E[U − x'β₁ | z], where sign = 2z − 1."""
    return sign * math.sqrt(2 / math.pi) / erfcx(-sign * index / math.sqrt(2))


def log_normal_density(residual: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    return -0.5 * residual**2 - np.log(sigma) - LOG_ROOT_TWO_PI


def bivariate_normal_cdf(h: np.ndarray, k: np.ndarray, rho: np.ndarray, s: np.ndarray) -> np.ndarray:
    """P(A ≤ h, B ≤ k) for standard normals of correlation rho, by Owen's (1956) formula."""
    h, k = np.where(h == 0, 1e-100, h), np.where(k == 0, 1e-100, k)
    with np.errstate(over="ignore"):
        wedges = owens_t(h, (k / h - rho) / s) + owens_t(k, (h / k - rho) / s)
    return np.clip((ndtr(h) + ndtr(k) - ((h < 0) != (k < 0))) / 2 - wedges, 0, 1)
