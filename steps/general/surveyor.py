"""Values, gradients and curvatures at tied points, for the set-up and the warm-up."""

import numpy as np

from blqq_pymc.steps.general.mixture import Ties
from blqq_pymc.steps.general.target import Guide, Target, blank_scratch, blank_state, survey
from blqq_pymc.steps.numerics.compilation import entry_point

NUDGE = 1e-2  # in about a coordinate's standard error, given the others


class Surveyor:
    """Of the log likelihood plus the law's log prior. It belongs to one thread."""

    def __init__(self, target: Target, ties: Ties, guide: Guide, units: np.ndarray) -> None:
        state = blank_state(target)
        self.target, self.ties, self.units = target, ties, units
        self._arguments = target, ties, guide, state, blank_scratch(target)
        self._survey = entry_point(survey, *self._arguments, np.empty((1, 1)), np.empty(1), np.empty((1, 1)))

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        points = np.array(points, float, order="C")
        values, gradients = np.empty(len(points)), np.zeros_like(points)
        self._survey(*self._arguments, points, values, gradients)
        return values, gradients

    def of(self, guide: Guide) -> "Surveyor":
        return Surveyor(self.target, self.ties, guide, self.units)

    def curvature(self, points: np.ndarray, count: int | None = None) -> np.ndarray:
        """Its mean over the points, among the first `count` coordinates, by differences of the gradient."""
        size = len(self.units)
        (moving,) = self.target.free[:count].nonzero()
        nudges = np.vstack([np.diag(NUDGE * self.units)[moving], np.zeros(size)])
        gradients = (
            self((points[:, None] + nudges).reshape(-1, size))[1].reshape(len(points), -1, size).mean(0)
        )
        slopes = (gradients[-1] - gradients[:-1])[:, moving] / (NUDGE * self.units[moving, None])
        curvature = np.zeros((size, size))
        curvature[np.ix_(moving, moving)] = (slopes + slopes.T) / 2
        return curvature


def positive(curvature: np.ndarray, units: np.ndarray) -> np.ndarray:
    """The same with every eigenvalue's sign made positive."""
    sizes = np.outer(units, units)
    values, vectors = np.linalg.eigh(np.nan_to_num(curvature * sizes, posinf=0, neginf=0))
    is_used = curvature.any(axis=0)
    return (vectors * np.abs(values)) @ vectors.T / sizes * np.outer(is_used, is_used)
