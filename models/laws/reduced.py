"""The law of a row whose unknown y is a predictor of z: the reduced form (Rivers and Vuong, 1988)."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy.special import ndtr

from blqq_pymc.models.laws.integrals_over_y import IntegralsOverY
from blqq_pymc.models.laws.normal import NormalLaw
from blqq_pymc.models.laws.row_law import Indices, Limit, Noise, PredictiveLaw, Sign


def reduced_normal(
    law: NormalLaw, indices: Indices, slope: np.ndarray, origin: float
) -> tuple[NormalLaw, Indices]:
    """If U gains slope × (y − origin), it takes in y's error too, and the law is the paper's again."""
    shared = law.rho + slope * law.sigma
    sd = np.hypot(shared, law.s)
    index = indices.binary + slope * (indices.continuous - origin)
    return replace(law, rho=shared / sd), Indices(index / sd, indices.continuous)


@dataclass(frozen=True, eq=False)
class IntegratedLaw(PredictiveLaw):
    """For any other terms or errors. The integrals have their rows' indices, so its methods need none."""

    # Each cell's place among the integrals, which `mapped` may rearrange.
    row: np.ndarray
    drawn: np.ndarray
    integrals: IntegralsOverY

    @classmethod
    def of(cls, integrals: IntegralsOverY) -> Self:
        places: np.ndarray = np.indices(integrals.scale.shape)
        return cls(integrals.errors.sigma, places[0], places[1], integrals)

    def chance(self, index: np.ndarray) -> np.ndarray:
        return self._in_class(self.integrals.chances, 1.0)

    def log_chance(self, index: np.ndarray, sign: Sign) -> np.ndarray:
        return np.log(np.maximum(self._in_class(self.integrals.chances, sign), np.finfo(float).tiny))

    def log_joint(self, indices: Indices, sign: Sign, y: np.ndarray) -> np.ndarray:
        return self.integrals.errors.log_joint(self._given(y), sign, y)

    def log_density_of_y(self, indices: Indices, y: np.ndarray) -> np.ndarray:
        return self.integrals.errors.log_density_of_y(indices, y)

    def chance_given_y(self, indices: Indices, y: np.ndarray) -> np.ndarray:
        return self.integrals.errors.chance_given_y(self._given(y), y)

    def chance_below(self, indices: Indices, limit: Limit, sign: Sign | None) -> np.ndarray:
        if sign is None:
            return self.integrals.errors.chance_below(indices, limit, None)
        return self._in_class(self.integrals.chances_below(limit), sign)

    def mean(self, indices: Indices) -> np.ndarray:
        return self.integrals.errors.mean(indices)

    def mean_given_z(self, indices: Indices, sign: Sign) -> np.ndarray:
        return self._in_class(self.integrals.means, sign)

    def draw(self, indices: Indices, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        _, y = self.integrals.errors.draw(indices, rng)
        return rng.random(y.shape) < self.chance_given_y(indices, y), y

    def y_from(self, indices: Indices, noise: Noise) -> np.ndarray:
        def in_cells(values: np.ndarray) -> np.ndarray:
            return np.broadcast_to(values, self.integrals.scale.shape)[self.row, self.drawn]

        return self.integrals.errors.mapped(in_cells).y_from(indices, noise)

    def y_given_z_from(self, indices: Indices, sign: Sign, noise: Noise) -> np.ndarray:
        z, row, drawn, level = np.broadcast_arrays(_class_of(sign), self.row, self.drawn, ndtr(noise.normal))
        return self.integrals.quantiles(z, row, drawn, level)

    def _changed(self, change: Any) -> Self:
        return replace(self, row=change(self.row), drawn=change(self.drawn))

    def _in_class(self, values: np.ndarray, sign: Sign) -> np.ndarray:
        return values[_class_of(sign), self.row, self.drawn]

    def _given(self, y: np.ndarray) -> Indices:
        index, mean = self.integrals.indices
        return Indices(index + self.integrals.offsets(y), mean)


def _class_of(sign: Sign) -> np.ndarray:
    return (np.asarray(sign) > 0).astype(int)
