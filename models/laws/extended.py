"""The paper's law with its extensions: σ and ρ that differ by row, an ordinal z, and a censored y.

An ordinal z says between which two thresholds U lies, and a censored y that y lies beyond its limit. Means,
risks and draws are of y before any censoring.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Self

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from blqq_pymc.models.laws.bivariate import NUMPY, UNBOUNDED, log_interval, log_rectangle
from blqq_pymc.models.laws.covariance import Covariance
from blqq_pymc.models.laws.normal import LOG_ROOT_TWO_PI, NormalLaw, bivariate_normal_cdf, mean_error_given_z
from blqq_pymc.models.laws.row_law import Indices, Limit, Noise, Sign
from blqq_pymc.models.priors import Priors
from blqq_pymc.models.priors.entries import LawSettings, Parameter
from blqq_pymc.models.priors.thresholds import gap_parameter

SMALL_CHANCE = 1e-5  # below this, Owen's formula has too few digits for a logarithm
BISECTIONS, LEAST_S = 45, 1e-6

Interval = tuple[np.ndarray | float, np.ndarray | float]


@dataclass(frozen=True, eq=False)
class ExtendedLaw(NormalLaw):
    """The event is still U ≥ 0, so the binary index is measured from the event's threshold."""

    cuts: tuple[np.ndarray, ...] = ()  # an ordinal z's thresholds, less the event's
    bounds: tuple[np.ndarray, ...] = ()  # on U, which `in_level` puts in place of the class that a sign names
    beyond: np.ndarray | None = None  # which `censored` sets

    @classmethod
    def parameters(cls, priors: Priors, settings: LawSettings) -> list[Parameter]:
        gaps = [gap_parameter(settings.levels)] if settings.levels > 2 else []
        return [*super().parameters(priors, settings), *gaps]

    @classmethod
    def of(cls, variables: Mapping[str, np.ndarray]) -> Self:
        cuts = np.moveaxis(variables["cuts"], -1, 0) if "cuts" in variables else ()
        return replace(super().of(variables), cuts=tuple(cuts))

    @property
    def is_ordinal(self) -> bool:
        return bool(self.cuts)

    def is_plain_given(self, given: str | None) -> bool:
        return not self.cuts and given != "continuous"

    def in_level(self, level: np.ndarray) -> tuple[Self, Sign]:
        if len(self.cuts) < 2:
            return super().in_level(level)
        low, high = np.array(-UNBOUNDED), np.array(UNBOUNDED)
        for below, cut in enumerate(self.cuts):
            low, high = np.where(level == below + 1, cut, low), np.where(level == below, cut, high)
        return replace(self, bounds=(low, high)), np.ones_like(level)

    def censored(self, beyond: np.ndarray) -> Self:
        return replace(self, beyond=beyond if beyond.any() else None)

    def widened(self, added: Covariance) -> Self:
        return replace(super().widened(added), cuts=tuple(cut / added.scale_of_u for cut in self.cuts))

    def log_chance(self, index: np.ndarray, sign: Sign) -> np.ndarray:
        if not self.bounds:
            return super().log_chance(index, sign)
        return log_interval(NUMPY, *self._errors_between(index, sign))

    def chances_of_levels(self, indices: Indices, y: np.ndarray | None = None) -> np.ndarray:
        if not self.cuts:
            return super().chances_of_levels(indices, y)
        ends = [cut - indices.binary for cut in (-UNBOUNDED, *self.cuts, UNBOUNDED)]
        if y is None:
            return np.exp([log_interval(NUMPY, *own) for own in pairwise(ends)])
        return np.exp([self._log_chance_given_y(indices, own, y) for own in pairwise(ends)])

    def chance_given_y(self, indices: Indices, y: np.ndarray) -> np.ndarray:
        if self.beyond is None:
            return super().chance_given_y(indices, y)
        return np.minimum(np.exp(self._log_chance_given_y(indices, (-indices.binary, UNBOUNDED), y)), 1)

    def chance_below(self, indices: Indices, limit: Limit, sign: Sign | None) -> np.ndarray:
        if not self.bounds or sign is None:
            return super().chance_below(indices, limit, sign)
        reach = self._residual(indices, limit)
        return _rectangle(*self._errors_between(indices.binary, sign), reach, self.rho, self.s)

    def mean_error_of_u(self, index: np.ndarray, sign: Sign) -> np.ndarray:
        if not self.bounds:
            return super().mean_error_of_u(index, sign)
        low, high = self._errors_between(index, sign)
        constant = log_interval(NUMPY, low, high) + LOG_ROOT_TWO_PI
        return np.exp(-0.5 * low**2 - constant) - np.exp(-0.5 * high**2 - constant)

    def log_density_of_y(self, indices: Indices, y: np.ndarray) -> np.ndarray:
        density = super().log_density_of_y(indices, y)
        if self.beyond is None:
            return density
        return np.where(self.beyond == 0, density, log_ndtr(-self.beyond * self._residual(indices, y)))

    def log_joint(self, indices: Indices, sign: Sign, y: np.ndarray) -> np.ndarray:
        given_y = self._log_chance_given_y(indices, self._errors_between(indices.binary, sign), y)
        return self.log_density_of_y(indices, y) + given_y

    def draw(self, indices: Indices, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        of_u, own = rng.standard_normal((2, *indices.binary.shape))
        level = np.sum([indices.binary + of_u >= cut for cut in self.cuts or (0,)], axis=0)
        return level, self._y(indices, of_u, own)

    def y_given_z_from(self, indices: Indices, sign: Sign, noise: Noise) -> np.ndarray:
        if not self.bounds:
            return super().y_given_z_from(indices, sign, noise)
        of_u = normal_between(*self._errors_between(indices.binary, sign), noise.log_uniform)
        return self._y(indices, of_u, noise.normal)

    def draw_errors_of_u(
        self, indices: Indices, sign: Sign, y: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Given z and what was seen of y, for rows along one axis. y may be NaN."""
        low, high = self._errors_between(indices.binary, sign)
        residual, beyond = self._residual(indices, y), 0 if self.beyond is None else self.beyond
        low, high, beyond, rho, s = np.broadcast_arrays(low, high, beyond, self.rho, self.s)
        is_exact = ~np.isnan(y) & (beyond == 0)
        mean, sd = np.where(is_exact, rho * residual, 0), np.where(is_exact, s, 1)
        log_uniform = -rng.standard_exponential(len(y))
        errors = mean + sd * normal_between((low - mean) / sd, (high - mean) / sd, log_uniform)
        if (at := beyond != 0).any():
            inverse_s = -beyond[at] / np.maximum(s[at], LEAST_S)
            errors[at] = _skewed_between(
                low[at], high[at], inverse_s * residual[at], -inverse_s * rho[at], rng
            )
        return errors

    def _errors_between(self, index: np.ndarray, sign: Sign) -> tuple[np.ndarray, np.ndarray]:
        """The interval in which U's error lies."""
        low, high = self.bounds or (np.where(sign > 0, 0, -UNBOUNDED), np.where(sign > 0, UNBOUNDED, 0))
        return low - index, high - index

    def _log_chance_given_y(self, indices: Indices, interval: Interval, y: np.ndarray) -> np.ndarray:
        """That U's error lies in the interval."""
        residual = self._residual(indices, y)
        found = log_interval(NUMPY, *((end - self.rho * residual) / self.s for end in interval))
        if self.beyond is None:
            return found
        at = np.broadcast_to(self.beyond != 0, found.shape)
        parts = *interval, -self.beyond * residual, -self.beyond * self.rho, self.s
        low, high, k, rho, s = (np.broadcast_to(part, found.shape)[at] for part in parts)
        chances = _rectangle(low, high, k, rho, s)
        logs, far = np.log(np.maximum(chances, SMALL_CHANCE)), chances < SMALL_CHANCE
        logs[far] = log_rectangle(NUMPY, low[far], high[far], k[far], rho[far], s[far])
        found[at] = logs - log_ndtr(k)
        return found


def normal_between(low: np.ndarray, high: np.ndarray, log_uniform: np.ndarray) -> np.ndarray:
    """The quantile of a standard normal that lies in this interval, found in the nearer tail."""
    is_upper = low + high > 0
    log_share = np.where(is_upper, np.log(np.maximum(-np.expm1(log_uniform), 1e-300)), log_uniform)
    below = log_ndtr(np.where(is_upper, -high, low))
    quantile = ndtri_exp(np.minimum(np.logaddexp(below, log_share + log_interval(NUMPY, low, high)), -1e-300))
    return np.clip(np.where(is_upper, -quantile, quantile), low, high)


def _rectangle(
    low: np.ndarray, high: np.ndarray, k: np.ndarray, rho: np.ndarray, s: np.ndarray
) -> np.ndarray:
    return np.maximum(bivariate_normal_cdf(high, k, rho, s) - bivariate_normal_cdf(low, k, rho, s), 0)


def _skewed_between(
    low: np.ndarray, high: np.ndarray, start: np.ndarray, slope: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Draws from φ(x) Φ(start + slope x) on an interval, by rejection.

    log Φ is concave, so its tangent bounds it. The tangent at the mode gives a normal proposal.
    """

    def pull_at(x: np.ndarray) -> np.ndarray:
        return slope * mean_error_given_z(start + slope * x, 1.0)  # φ / Φ

    # The search is on the scale of asinh, since an end may be all but infinite.
    left, right = np.arcsinh(low), np.arcsinh(high)
    for _ in range(BISECTIONS):
        middle = (left + right) / 2
        is_rising = pull_at(np.sinh(middle)) > np.sinh(middle)
        left, right = np.where(is_rising, middle, left), np.where(is_rising, right, middle)
    mode = np.sinh(left)
    pull, height = pull_at(mode), log_ndtr(start + slope * mode)
    draws, waiting = np.empty(len(low)), np.arange(len(low))
    while len(waiting):
        at, noise = waiting, rng.standard_exponential((2, len(waiting)))
        draws[at] = pull[at] + normal_between(low[at] - pull[at], high[at] - pull[at], -noise[0])
        tangent = height[at] + pull[at] * (draws[at] - mode[at])
        waiting = at[log_ndtr(start[at] + slope[at] * draws[at]) - tangent < -noise[1]]
    return draws
