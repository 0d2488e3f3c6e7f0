"""Mixture errors: most rows follow the paper's law, and the rest a wider, shifted one."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.special import expit

from blqq_pymc.models.laws.covariance import Covariance
from blqq_pymc.models.laws.normal import NormalLaw
from blqq_pymc.models.laws.row_law import Indices, Limit, Noise, NormalComponents, RowLaw, Sign
from blqq_pymc.models.priors import Priors, families
from blqq_pymc.models.priors.entries import LawSettings, Parameter, Quantity, Values

# The prior, on the scale that the prior applies to.
SHARE_SHAPES = 2.0, 8.0  # of a beta
SHIFT_SD = 2.0
LOG_RATIO_SD = 1.0  # of the half-normal on log(σ₂/σ)
LOG_RATIO_KNEE = 0.04  # of the coordinate in which a draw holds it


class Component(NamedTuple):
    share: np.ndarray
    law: NormalLaw
    binary_shift: np.ndarray | float
    continuous_shift: np.ndarray | float

    @property
    def log_share(self) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return np.log(self.share)

    def moved(self, indices: Indices) -> Indices:
        return Indices(indices.binary + self.binary_shift, indices.continuous + self.continuous_shift)


@dataclass(frozen=True, eq=False)
class MixtureLaw(RowLaw):
    """`sigma` and `rho` are the predominant component's. U's variance is 1 in both."""

    rho: np.ndarray
    share: np.ndarray
    binary_shift: np.ndarray
    continuous_shift: np.ndarray
    wider_sigma: np.ndarray
    wider_rho: np.ndarray

    @classmethod
    def parameters(cls, priors: Priors, settings: LawSettings) -> list[Parameter]:
        joint = settings.joint
        return [
            *NormalLaw.parameters(priors, settings),
            Parameter("mixture_share", families.Beta(*SHARE_SHAPES)),
            Parameter("mixture_shift_binary", families.Normal(SHIFT_SD), is_free=joint),
            Parameter("mixture_shift_continuous_scaled", families.Normal(SHIFT_SD)),
            Parameter("mixture_log_ratio", families.HalfNormal(LOG_RATIO_SD, LOG_RATIO_KNEE)),
            Parameter("mixture_rho", families.Correlation(), is_free=joint),
        ]

    @classmethod
    def quantities(cls, settings: LawSettings) -> list[Quantity]:
        joint = settings.joint
        sigma, rho = NormalLaw.quantities(settings)
        return [
            sigma,
            Quantity("mixture_sigma", _wider_sigma),
            Quantity("mixture_share"),
            Quantity("mixture_shift", _shifts, ("response",), np.array([joint, True])),
            Quantity("mixture_rho", is_free=joint),
            rho,
        ]

    @classmethod
    def of(cls, variables: Mapping[str, np.ndarray]) -> Self:
        sigma, shift = variables["sigma"], variables["mixture_shift"]
        rho, wider_rho = (variables.get(name, np.zeros_like(sigma)) for name in ("rho", "mixture_rho"))
        return cls(
            sigma,
            rho,
            variables["mixture_share"],
            shift[..., 0],
            shift[..., 1],
            variables["mixture_sigma"],
            wider_rho,
        )

    @property
    def is_separate(self) -> bool:
        return not (self.rho.any() or self.wider_rho.any() or self.binary_shift.any())

    @cached_property
    def components(self) -> tuple[Component, Component]:
        wider = NormalLaw(self.wider_sigma, self.wider_rho)
        return (
            Component(1 - self.share, NormalLaw(self.sigma, self.rho), 0.0, 0.0),
            Component(self.share, wider, self.binary_shift, self.continuous_shift),
        )

    def widened(self, added: Covariance) -> Self:
        main, wider = (own.law.widened(added) for own in self.components)
        shifts = self.binary_shift / added.scale_of_u, self.continuous_shift
        return type(self)(main.sigma, main.rho, self.share, *shifts, wider.sigma, wider.rho)

    def normal_components(self) -> NormalComponents:
        none = np.zeros_like(self.sigma)
        return NormalComponents(
            np.stack([1 - self.share, self.share]),
            np.stack([none, self.binary_shift]),
            np.stack([none, self.continuous_shift]),
            np.stack([self.sigma, self.wider_sigma]),
            np.stack([self.rho, self.wider_rho]),
        )

    def is_plain_given(self, given: str | None) -> bool:
        return given != "binary"  # it has its own way to turn noise into y given z

    def chance(self, index: np.ndarray) -> np.ndarray:
        return self._average(lambda own: own.law.chance(index + own.binary_shift))

    def log_chance(self, index: np.ndarray, sign: Sign) -> np.ndarray:
        return np.logaddexp(*self._logs_with_z(index, sign))

    def chance_slope(self, index: np.ndarray) -> np.ndarray:
        return self._average(lambda own: own.law.chance_slope(index + own.binary_shift))

    def chance_given_y(self, indices: Indices, y: np.ndarray) -> np.ndarray:
        chances = [own.law.chance_given_y(own.moved(indices), y) for own in self.components]
        return np.minimum(_weighted(chances, self._logs_with_y(indices, y)), 1)

    def chance_below(self, indices: Indices, limit: Limit, sign: Sign | None) -> np.ndarray:
        return self._average(lambda own: own.law.chance_below(own.moved(indices), limit, sign))

    def mean(self, indices: Indices) -> np.ndarray:
        return indices.continuous + self.share * self.continuous_shift

    def mean_given_z(self, indices: Indices, sign: Sign) -> np.ndarray:
        means = [own.law.mean_given_z(own.moved(indices), sign) for own in self.components]
        return _weighted(means, self._logs_with_z(indices.binary, sign))

    def log_density_of_y(self, indices: Indices, y: np.ndarray) -> np.ndarray:
        return np.logaddexp(*self._logs_with_y(indices, y))

    def log_joint(self, indices: Indices, sign: Sign, y: np.ndarray) -> np.ndarray:
        return np.logaddexp(
            *(own.log_share + own.law.log_joint(own.moved(indices), sign, y) for own in self.components)
        )

    def draw(self, indices: Indices, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        law, moved = self._chosen(indices, rng.random(indices.binary.shape) < self.share)
        return law.draw(moved, rng)

    def y_from(self, indices: Indices, noise: Noise) -> np.ndarray:
        law, moved = self._chosen(indices, noise.log_uniform < self.components[1].log_share)
        return law.y_from(moved, noise)

    def y_given_z_from(self, indices: Indices, sign: Sign, noise: Noise) -> np.ndarray:
        """The uniform variate picks a component, and its place within that one's share is uniform again."""
        main, wider = self._logs_with_z(indices.binary, sign)
        log_share, uniform = -np.logaddexp(0, main - wider), np.exp(noise.log_uniform)
        is_wider = noise.log_uniform < log_share
        with np.errstate(all="ignore"):
            within_main = np.log(np.clip((1 - uniform) / expit(main - wider), 1e-300, 1 - 1e-16))
        log_uniform = np.where(is_wider, noise.log_uniform - log_share, within_main)
        law, moved = self._chosen(indices, is_wider)
        return law.y_given_z_from(moved, sign, Noise(log_uniform, noise.normal))

    def _average(self, of_component: Callable[[Component], np.ndarray]) -> np.ndarray:
        main, wider = (own.share * of_component(own) for own in self.components)
        return main + wider

    def _logs_with_z(self, index: np.ndarray, sign: Sign) -> list[np.ndarray]:
        """log P(component, z | x)."""
        return [own.log_share + own.law.log_chance(index + own.binary_shift, sign) for own in self.components]

    def _logs_with_y(self, indices: Indices, y: np.ndarray) -> list[np.ndarray]:
        return [own.log_share + own.law.log_density_of_y(own.moved(indices), y) for own in self.components]

    def _chosen(self, indices: Indices, is_wider: np.ndarray) -> tuple[NormalLaw, Indices]:
        """The law and the indices of each cell's own component."""
        law = NormalLaw(
            np.where(is_wider, self.wider_sigma, self.sigma), np.where(is_wider, self.wider_rho, self.rho)
        )
        return law, Indices(
            indices.binary + is_wider * self.binary_shift,
            indices.continuous + is_wider * self.continuous_shift,
        )


def _wider_sigma(values: Values) -> Any:
    return values["sigma"] * values.math.exp(values["mixture_log_ratio"])


def _shifts(values: Values) -> Any:
    of_y = values.y_scale * values["mixture_shift_continuous_scaled"]
    return values.math.stack([values["mixture_shift_binary"], of_y], axis=-1)


def _weighted(values: list[np.ndarray], log_weights: list[np.ndarray]) -> np.ndarray:
    with np.errstate(invalid="ignore"):  # beyond the reach of both, the wider one has the row
        log_odds = np.nan_to_num(log_weights[1] - log_weights[0], nan=np.inf)
    return expit(-log_odds) * values[0] + expit(log_odds) * values[1]
