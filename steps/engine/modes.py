"""The posterior's modes under a vague prior on the coefficients, and starting points around them."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from blqq_pymc.steps.engine.law import CompiledLaw
from blqq_pymc.steps.engine.target import LogDensity
from blqq_pymc.steps.numerics.newton import Expansion, maximise, positive_definite

VAGUE_SD = 4.0  # of a standardised coefficient
NEGLIGIBLE = 9.0  # below the highest mode, in log mass
DISTINCT = 3.0  # in standard deviations
MOST_MODES, MOST_STEPS = 4, 200
NOTABLE = 0.02  # a lesser mode's mass over the greatest's, at which other samplers are warned of it
DISPERSION = 1.5  # of the starts, in approximate posterior standard deviations
LEAST_CURVATURE = 0.3  # in coordinates other than the coefficients, whose tails can be flat


class Mode(NamedTuple):
    point: np.ndarray
    gradient: np.ndarray  # of all but the coefficients' prior, like the next
    curvature: np.ndarray
    precision: np.ndarray  # with the vague prior too, and 1 for fixed coordinates
    log_mass: float


class ModeFinder:
    def __init__(self, law: CompiledLaw, density: LogDensity) -> None:
        self.law, self.density, own_sds = law, density, density.target.prior.own_sds
        vague = 1 / (law.problem.size * (VAGUE_SD * density.units[: law.p]) ** 2)
        self.precisions = law.padded(np.divide(1, own_sds**2, out=vague, where=own_sds > 0))
        self.centre = law.padded(law.first_guess()[: law.p] * (own_sds == 0))
        # As in restricted maximum likelihood, so that an exact fit of y does not take σ to zero.
        self.tilt = law.lost_rows * (np.arange(law.size) == law.log_sigma)
        self.curvature = law.rough_precision()

    def expand(self, point: np.ndarray) -> Expansion:
        (value,), (gradient,) = self.density(point[None])
        pull = self.precisions * (point - self.centre)
        value += self.tilt @ point - pull @ (point - self.centre) / 2
        return Expansion(point, value, gradient + self.tilt - pull)

    def maximise(
        self, start: np.ndarray, holds_shape: bool = False, most_steps: int | None = None
    ) -> Expansion:
        is_free = self.density.target.free > 0
        is_free[self.law.shape] &= not holds_shape
        free, covariance = np.ix_(is_free, is_free), np.zeros_like(self.curvature)
        covariance[free] = np.linalg.inv(self._precision(self.curvature)[free])
        longest = np.where(np.arange(len(start)) < self.law.p, np.inf, self.law.scales)
        return maximise(self.expand, start, covariance, longest, 1e-3, most_steps or MOST_STEPS)

    def mode_at(self, point: np.ndarray) -> Mode:
        curvature = firm(self.law, self.density, self.density.curvature(point[None]))
        precision = self._precision(curvature)
        log_mass = self.expand(point).value - np.linalg.slogdet(precision)[1] / 2
        return Mode(point, self.density(point[None])[1][0], curvature, precision, log_mass)

    def modes(self, fit: np.ndarray) -> list[Mode]:
        """Those that may matter, the greatest first, from a `fit` with the law's shape held fixed."""
        found = sorted(self.law.local_modes(fit, self.maximise), key=lambda at: -at.value)
        modes = list[Mode]()
        for point, value, *_ in found:
            is_new = all(
                (point - own.point) @ own.precision @ (point - own.point) > DISTINCT**2 for own in modes
            )
            if not modes or (is_new and value > found[0].value - 2 * NEGLIGIBLE):
                modes.append(self.mode_at(point))
        modes.sort(key=lambda mode: -mode.log_mass)
        return [mode for mode in modes if not mode.log_mass < modes[0].log_mass - NEGLIGIBLE][:MOST_MODES]

    def _precision(self, curvature: np.ndarray) -> np.ndarray:
        return curvature + np.diag(
            self.precisions + 1e-10 * curvature.diagonal() + 1 - self.density.target.free
        )


def firm(law: CompiledLaw, density: LogDensity, curvature: np.ndarray) -> np.ndarray:
    """A curvature made positive definite, and nowhere flat outside the coefficients."""
    floor = LEAST_CURVATURE * density.target.free / law.scales**2
    floor[: law.p] = 0
    return positive_definite(curvature, density.units) + np.diag(floor)


def has_rivals(modes: list[Mode]) -> bool:
    return any(mode.log_mass > modes[0].log_mass + math.log(NOTABLE) for mode in modes[1:])


def some_mode(modes: list[Mode], rng: np.random.Generator) -> Mode:
    """Lesser modes get more than their share, so that R-hat can tell if chains do not cross."""
    return modes[rng.choice(len(modes), p=softmax([mode.log_mass / 2 for mode in modes]))]


def near_mode(density: LogDensity, mode: Mode, rng: np.random.Generator) -> np.ndarray:
    """A ridge may curve away from the mode's Gaussian, so the step shortens until it stays near the top."""
    noise = np.linalg.solve(np.linalg.cholesky(mode.precision).T, rng.normal(size=len(mode.point)))
    points = mode.point + np.outer(0.6 ** np.arange(8), DISPERSION * noise * density.target.free)
    floor = density(mode.point[None])[0][0] - DISPERSION**2 * len(noise)
    return next((point for point in points if density(point[None])[0][0] > floor), mode.point)
