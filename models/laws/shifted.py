"""The law of a row whose z is a predictor of y (Heckman, 1978): the event adds its effect to y's mean."""

from dataclasses import dataclass

import numpy as np

from blqq_pymc.models.laws.row_law import Indices, Limit, Noise, PredictiveLaw, RowLaw, Sign

SIGNS = (-1.0, 1.0)


@dataclass(frozen=True, eq=False)
class ShiftedLaw(PredictiveLaw):
    """Its methods take the indices of a row without the event."""

    errors: RowLaw
    effect: np.ndarray

    def chance(self, index: np.ndarray) -> np.ndarray:
        return self.errors.chance(index)

    def log_chance(self, index: np.ndarray, sign: Sign) -> np.ndarray:
        return self.errors.log_chance(index, sign)

    def log_joint(self, indices: Indices, sign: Sign, y: np.ndarray) -> np.ndarray:
        return self.errors.log_joint(self._in_class(indices, sign), sign, y)

    def log_density_of_y(self, indices: Indices, y: np.ndarray) -> np.ndarray:
        return np.logaddexp(*(self.log_joint(indices, sign, y) for sign in SIGNS))

    def chance_given_y(self, indices: Indices, y: np.ndarray) -> np.ndarray:
        without, with_event = (self.log_joint(indices, sign, y) for sign in SIGNS)
        return np.exp(with_event - np.logaddexp(without, with_event))

    def chance_below(self, indices: Indices, limit: Limit, sign: Sign | None) -> np.ndarray:
        if sign is None:
            without, with_event = (self.chance_below(indices, limit, own) for own in SIGNS)
            return np.minimum(without + with_event, 1)
        return self.errors.chance_below(self._in_class(indices, sign), limit, sign)

    def mean(self, indices: Indices) -> np.ndarray:
        return self.errors.mean(indices) + self.effect * self.chance(indices.binary)

    def mean_given_z(self, indices: Indices, sign: Sign) -> np.ndarray:
        return self.errors.mean_given_z(self._in_class(indices, sign), sign)

    def draw(self, indices: Indices, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        z, y = self.errors.draw(indices, rng)
        return z, y + z * self.effect

    def y_from(self, indices: Indices, noise: Noise) -> np.ndarray:
        """The uniform variate picks z, and its place within that class's share is uniform again."""
        log_chance = self.log_chance(indices.binary, 1.0)
        is_event = noise.log_uniform < log_chance
        log_rest = np.log(-np.expm1(np.minimum(noise.log_uniform, -1e-300)))
        within = np.where(
            is_event, noise.log_uniform - log_chance, log_rest - self.log_chance(indices.binary, -1.0)
        )
        within = np.minimum(within, -1e-16)
        return self.y_given_z_from(indices, 2.0 * is_event - 1, Noise(within, noise.normal))

    def y_given_z_from(self, indices: Indices, sign: Sign, noise: Noise) -> np.ndarray:
        return self.errors.y_given_z_from(self._in_class(indices, sign), sign, noise)

    def _in_class(self, indices: Indices, sign: Sign) -> Indices:
        return Indices(indices.binary, indices.continuous + (np.asarray(sign) > 0) * self.effect)
