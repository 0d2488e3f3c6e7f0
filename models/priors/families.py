"""The priors that a parameter may have. Each says in what coordinate, without bounds, a draw holds it."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.special import expit


class Family:
    """By default the coordinate is the value itself, and is also the one in which PyMC samples."""

    PYMC_SUFFIX: ClassVar[str] = ""  # of the name of the graph's value variable

    def value(self, coordinate: np.ndarray) -> np.ndarray:
        return coordinate

    def to_pymc(self, coordinate: np.ndarray) -> np.ndarray:
        return coordinate

    def from_pymc(self, transformed: np.ndarray) -> np.ndarray:
        return transformed

    @property
    def precision(self) -> float:
        """About the inverse of the coordinate's variance."""
        return 1.0

    def of_entry(self, position: int) -> "Family":
        """The prior of one of a parameter's entries."""
        return self


class _Positive(Family):
    PYMC_SUFFIX = "_log__"

    def value(self, coordinate: np.ndarray) -> np.ndarray:
        return np.exp(coordinate)


@dataclass(frozen=True)
class NormalGivenScales(Family):
    """A predictor's coefficients. `CoefficientPriors` has their means and how their spreads are found."""


@dataclass(frozen=True)
class Normal(Family):
    """Centred on zero."""

    sd: float

    @property
    def precision(self) -> float:
        return self.sd**-2


@dataclass(frozen=True)
class LogScale(Family):
    """log σ, where σ² ~ scaled Inv-χ²(nu, delta2)."""

    nu: float
    delta2: float

    @property
    def precision(self) -> float:
        return 2 * self.nu


@dataclass(frozen=True)
class LogitBeta(Family):
    """logit r, where r ~ Beta(a, b)."""

    a: float
    b: float


@dataclass(frozen=True)
class Beta(Family):
    """A share, held as its logit."""

    a: float
    b: float
    PYMC_SUFFIX = "_logodds__"

    def value(self, coordinate: np.ndarray) -> np.ndarray:
        return expit(coordinate)

    @property
    def precision(self) -> float:
        return self.a * self.b / (self.a + self.b + 1)


@dataclass(frozen=True)
class Correlation(Family):
    """Beta(shape, shape) on (−1, 1), which by default is uniform. It is held as its atanh."""

    shape: float = 1.0
    PYMC_SUFFIX = "_interval__"

    def value(self, coordinate: np.ndarray) -> np.ndarray:
        return np.tanh(coordinate)

    def to_pymc(self, coordinate: np.ndarray) -> np.ndarray:
        return 2 * coordinate

    def from_pymc(self, transformed: np.ndarray) -> np.ndarray:
        return transformed / 2

    @property
    def precision(self) -> float:
        return 12 / math.pi**2


@dataclass(frozen=True)
class PartialCorrelations(Family):
    """Correlations with shapes of their own. The graph's variable is (1 + ρ) / 2, which has a beta prior."""

    shapes: tuple[float, ...]
    PYMC_SUFFIX = "_logodds__"

    def value(self, coordinate: np.ndarray) -> np.ndarray:
        return expit(2 * coordinate)

    def to_pymc(self, coordinate: np.ndarray) -> np.ndarray:
        return 2 * coordinate

    def from_pymc(self, transformed: np.ndarray) -> np.ndarray:
        return transformed / 2

    def of_entry(self, position: int) -> Family:
        return Correlation(self.shapes[position])


@dataclass(frozen=True)
class HalfNormal(Family):
    """Held as x in knee × softplus(x / knee). Unlike a logarithm, that has no steep wall on either side."""

    sd: float
    knee: float
    PYMC_SUFFIX = "_log__"

    def value(self, coordinate: np.ndarray) -> np.ndarray:
        return self.knee * np.logaddexp(0, coordinate / self.knee)

    def to_pymc(self, coordinate: np.ndarray) -> np.ndarray:
        return np.log(self.value(coordinate))

    def from_pymc(self, transformed: np.ndarray) -> np.ndarray:
        value = np.exp(transformed)
        return value + self.knee * np.log(-np.expm1(-value / self.knee))

    @property
    def precision(self) -> float:
        return self.sd**-2 / (1 - 2 / math.pi)


@dataclass(frozen=True)
class HalfT(_Positive):
    nu: float
    scale: float


@dataclass(frozen=True)
class HalfCauchy(_Positive):
    """With the scale 1."""


@dataclass(frozen=True)
class InverseChiSquare(_Positive):
    """Scaled Inv-χ²(nu, delta2)."""

    nu: float
    delta2: float
