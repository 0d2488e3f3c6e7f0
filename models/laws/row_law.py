"""What a law must say of a row, and what follows from that for any law.

A law holds its own parameters, each an array of draws. Its methods broadcast them against the rows'
indices, so the draws lie along the last axis unless `at` has put them elsewhere. A parameter
that differs between rows is by (row, draw). `sign` is 2z − 1.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple, Self

import numpy as np

from blqq_pymc.models.design.responses import Outcomes
from blqq_pymc.models.laws.covariance import Covariance
from blqq_pymc.models.priors import Priors
from blqq_pymc.models.priors.entries import LawSettings, Parameter, Quantity

Sign = np.ndarray | float
Limit = np.ndarray | float  # on y
Rates = tuple[float, float] | np.ndarray  # at which rows with z = 0 and z = 1 were sampled


class Indices(NamedTuple):
    """The two linear predictors, x'β₁ and x'β₂."""

    binary: np.ndarray
    continuous: np.ndarray

    def at(self, where: Any) -> "Indices":
        return Indices(self.binary[where], self.continuous[where])


class Noise(NamedTuple):
    """Independent variates, which a law turns into values of y."""

    log_uniform: np.ndarray
    normal: np.ndarray


class NormalComponents(NamedTuple):
    """A law as a weighted sum of the paper's, each with its indices shifted. Arrays are (component, draw)."""

    share: np.ndarray
    binary_shift: np.ndarray
    continuous_shift: np.ndarray
    sigma: np.ndarray
    rho: np.ndarray

    @property
    def covariance(self) -> Covariance:
        """Of the errors as a whole."""
        of_u, of_y = (
            own - (self.share * own).sum(axis=0) for own in (self.binary_shift, self.continuous_shift)
        )
        parts = 1 + of_u**2, self.rho * self.sigma + of_u * of_y, self.sigma**2 + of_y**2
        return Covariance(*((self.share * part).sum(axis=0) for part in parts))


@dataclass(frozen=True, eq=False)
class Law(ABC):
    """Enough of p(z, y | x) to forecast rows and score them. The rivals' laws stop here."""

    sigma: np.ndarray

    @abstractmethod
    def log_chance(self, index: np.ndarray, sign: Sign) -> np.ndarray:
        """log P(z | x), which depends on the binary index alone."""

    @abstractmethod
    def log_joint(self, indices: Indices, sign: Sign, y: np.ndarray) -> np.ndarray:
        """log p(z, y | x)."""

    @abstractmethod
    def mean_given_z(self, indices: Indices, sign: Sign) -> np.ndarray:
        """E[y | x, z]."""

    @property
    def is_separate(self) -> bool:
        """Whether z and y are independent given x, and share no parameter."""
        return False

    def telling(self, given: str | None) -> str | None:
        """The response to condition on, when the one named is known.

        In a separate model that is none. One response says nothing of the other or of its parameters, so
        weighting the draws by it would add only noise.
        """
        return None if self.is_separate else given

    def at(self, draws: Any) -> Self:
        """The law at some of its draws, in the shape that this index gives them."""
        return self._changed(lambda values: values[draws])

    def mapped(self, change: Callable[[np.ndarray], np.ndarray]) -> Self:
        """With each parameter changed alike. Each is given by (row, draw), with one row if they share it."""
        return self._changed(lambda values: change(np.atleast_2d(values)))

    def _changed(self, change: Callable[[np.ndarray], np.ndarray]) -> Self:
        """A field may also be a tuple of arrays, another law, or None."""

        def changed(value: Any) -> Any:
            if isinstance(value, Law):
                return value._changed(change)  # noqa: SLF001
            return tuple(map(change, value)) if isinstance(value, tuple) else change(value)

        held = {own.name: value for own in fields(self) if (value := getattr(self, own.name)) is not None}
        changes = {name: changed(value) for name, value in held.items()}
        return replace(self, **changes)

    def in_rows(self, is_chosen: np.ndarray) -> Self:
        return self.mapped(lambda values: values[is_chosen] if len(values) > 1 else values)


@dataclass(frozen=True, eq=False)
class PredictiveLaw(Law):
    """A law that every answer and check can ask."""

    @abstractmethod
    def chance(self, index: np.ndarray) -> np.ndarray:
        """P(z = 1 | x)."""

    @abstractmethod
    def chance_given_y(self, indices: Indices, y: np.ndarray) -> np.ndarray:
        """P(z = 1 | x, y)."""

    @abstractmethod
    def chance_below(self, indices: Indices, limit: Limit, sign: Sign | None) -> np.ndarray:
        """P(z, y < limit | x) for a finite limit, or without a sign P(y < limit | x)."""

    @abstractmethod
    def mean(self, indices: Indices) -> np.ndarray:
        """E[y | x]."""

    @abstractmethod
    def log_density_of_y(self, indices: Indices, y: np.ndarray) -> np.ndarray:
        """log p(y | x)."""

    @abstractmethod
    def draw(self, indices: Indices, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """One level of z and one y, for each pair of indices."""

    @abstractmethod
    def y_from(self, indices: Indices, noise: Noise) -> np.ndarray:
        """Values distributed as y given x."""

    @abstractmethod
    def y_given_z_from(self, indices: Indices, sign: Sign, noise: Noise) -> np.ndarray:
        """Values distributed as y given x and z."""

    @property
    def is_ordinal(self) -> bool:
        return False

    def in_level(self, level: np.ndarray) -> tuple[Self, Sign]:
        """A law, and the sign that it takes for each row's own level of z."""
        return self, 2 * level - 1

    def censored(self, beyond: np.ndarray) -> Self:
        """The law for values of y that are only limits, where `Outcomes.beyond` says so."""
        assert not beyond.any()
        return self

    def chances_of_levels(self, indices: Indices, y: np.ndarray | None = None) -> np.ndarray:
        """P(z | x), or P(z | x, y), with the levels along a new first axis."""
        chance = self.chance(indices.binary) if y is None else self.chance_given_y(indices, y)
        return np.array([1 - chance, chance])

    def chance_of_class(self, index: np.ndarray, sign: Sign) -> np.ndarray:
        """P(z | x), which stays accurate where the other class is all but certain."""
        return np.exp(self.log_chance(index, sign))

    def chance_between(self, indices: Indices, limits: tuple[Limit, Limit], sign: Sign | None) -> np.ndarray:
        """P(z, lowest < y < highest | x). Each limit is finite in every row, or in none."""
        lowest, highest = limits
        if np.isfinite(highest).all():
            chance = self.chance_below(indices, highest, sign)
        elif sign is None:
            chance = np.ones_like(indices.binary)
        else:
            chance = self.chance_of_class(indices.binary, sign)
        if np.isfinite(lowest).all():
            return np.maximum(chance - self.chance_below(indices, lowest, sign), 0)
        return chance


@dataclass(frozen=True, eq=False)
class RowLaw(PredictiveLaw):
    """A law of the errors, which a model can be fitted with. E[y | x] must be x'β₂ plus a constant."""

    @classmethod
    @abstractmethod
    def parameters(cls, priors: Priors, settings: LawSettings) -> Sequence[Parameter]:
        """Its entries in the table of parameters, in the order in which its compiled kernel takes them."""

    @classmethod
    @abstractmethod
    def quantities(cls, settings: LawSettings) -> Sequence[Quantity]:
        """What is reported of them, in the summary's order."""

    @classmethod
    def error_variances(cls, values: Mapping[str, np.ndarray]) -> np.ndarray:
        """Of U's error and of y's, along the last axis."""
        components = cls.of(values).normal_components()
        assert components is not None
        return np.stack([components.covariance.of_u, components.covariance.of_y], axis=-1)

    @classmethod
    @abstractmethod
    def of(cls, variables: Mapping[str, np.ndarray]) -> Self:
        """From a posterior's variables, with the chains end to end."""

    @abstractmethod
    def widened(self, added: Covariance) -> Self:
        """The law with these normal intercepts averaged over. Its binary index is over `added.scale_of_u`."""

    @abstractmethod
    def chance_slope(self, index: np.ndarray) -> np.ndarray:
        """The derivative of `chance`."""

    def normal_components(self) -> NormalComponents | None:
        """For a law that is such a sum, and whose `y_from` adds an error to x'β₂. It speeds up large jobs."""
        return None

    def is_plain_given(self, given: str | None) -> bool:
        """Whether its `normal_components` say all that a prediction given this response needs."""
        return True

    def log_likelihood(self, indices: Indices, outcomes: Outcomes, rates: Rates | None) -> np.ndarray:
        """By (row, ..., draw), given that the row was sampled. A row may lack one of its `outcomes`."""
        no_z, no_y, middle = np.isnan(outcomes.level), np.isnan(outcomes.y), [1] * (indices.binary.ndim - 2)
        z, y, beyond = (own.reshape(-1, *middle, 1) for own in outcomes)
        law = self.mapped(lambda values: values.reshape(len(values), *middle, -1)) if middle else self
        (law, sign), both = law.censored(beyond).in_level(z), ~no_z & ~no_y
        if both.all() and rates is None:
            return law.log_joint(indices, sign, y)
        value, sign = np.empty(indices.binary.shape), np.asarray(sign)
        value[both] = law.in_rows(both).log_joint(indices.at(both), sign[both], y[both])
        value[no_y] = law.in_rows(no_y).log_chance(indices.binary[no_y], sign[no_y])
        value[no_z] = law.in_rows(no_z).log_density_of_y(indices.at(no_z), y[no_z])
        if rates is not None:
            value[~no_z] += np.log(sampled_share(z[~no_z], rates))
            value[no_z] += np.log(
                sampled_share(law.in_rows(no_z).chance_given_y(indices.at(no_z), y[no_z]), rates)
            )
            value -= np.log(sampled_share(law.chance(indices.binary), rates))
        return value


def sampled_share(chance: np.ndarray, rates: Rates) -> np.ndarray:
    """The share that sampling by outcome keeps, of rows with this chance of the event."""
    return rates[1] * chance + rates[0] * (1 - chance)
