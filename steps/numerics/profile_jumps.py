"""The posterior along ρ, and a proposal that jumps to any ρ and takes all the other coordinates with it.

Given ρ, the likelihood of the other coordinates is nearly Gaussian. With the coefficients' prior at its
present scales, that gives a Gaussian at each ρ. A jump keeps the state's standardised place in that Gaussian,
or draws a new one.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import softmax

from blqq_pymc.compiler.compilation import helper
from blqq_pymc.compiler.pointers import compiled_once
from blqq_pymc.compiler.structs import Integers, Matrices, Matrix, Struct, Vector
from blqq_pymc.steps.numerics.linear_algebra import (
    add_multiple,
    cholesky,
    dot,
    log_determinant,
    multiply_factor,
    solve,
    solve_transposed,
)

LEAST_DEPTH = 0.1  # of a valley between modes, in log density
NEGLIGIBLE = 1e-6  # a mode's share
BROAD = 0.25  # the standard deviation of atanh ρ, beyond which a prior may well open a valley
BOLD, TEMPERED = 0.15, 4.0  # this share of the proposals comes from the profile to the power of one over that
FRESH = 0.85  # the share of the jumps that draw a new place


EMPTY, NO_KNOTS = np.zeros(0), np.zeros(0, np.int64)
NO_MATRIX, NO_MATRICES = np.zeros((0, 0)), np.zeros((0, 0, 0))


class RhoMode(NamedTuple):
    rho: float
    share: float
    lowest: float  # the ρ at which it begins


class RhoProfile(NamedTuple):
    """At each knot: the other coordinates' maximum, and the log likelihood's gradient and curvature there."""

    grid: np.ndarray  # of atanh ρ, evenly spaced
    log_masses: np.ndarray  # there, by Laplace's method
    knots: np.ndarray
    maxima: np.ndarray
    gradients: np.ndarray
    curvatures: np.ndarray
    is_moving: np.ndarray  # which coordinates follow ρ
    at: int  # that of atanh ρ
    coefficients: int  # which come first

    @property
    def modes(self) -> list[RhoMode]:
        """From the lowest ρ."""
        logs = self.log_masses
        before, after = np.maximum.accumulate(logs), np.maximum.accumulate(logs[::-1])[::-1]
        is_valley = (logs[1:-1] <= logs[:-2]) & (logs[1:-1] < logs[2:])
        is_deep = np.minimum(before, after) - logs > LEAST_DEPTH
        starts = [0, *(1 + np.flatnonzero(is_valley & is_deep[1:-1])).tolist()]
        return [
            RhoMode(
                math.tanh(self.grid[start + own.argmax()]),
                float(np.exp(own).sum()),
                math.tanh(self.grid[start]) if start else -1.0,
            )
            for start, own in zip(starts, np.split(logs, starts[1:]), strict=True)
        ]

    @property
    def sd(self) -> float:
        """Of atanh ρ."""
        return math.sqrt(np.cov(self.grid, aweights=np.exp(self.log_masses), ddof=0))

    @property
    def has_several_modes(self) -> bool:
        return sum(mode.share > NEGLIGIBLE for mode in self.modes) > 1

    @property
    def is_loose(self) -> bool:
        """Whether ρ has several modes, or one so broad that a chain needs jumps."""
        return self.has_several_modes or self.sd > BROAD

    @property
    def best(self) -> np.ndarray:
        """The highest point."""
        return CubicSpline(self.knots, self.maxima)(self.grid[self.log_masses.argmax()])


class ProfileJumps(Struct):
    """A proposal that is flat within cells centred on a profile's grid. With no cells, it is unused."""

    cumulative: Vector = EMPTY
    log_densities: Vector = EMPTY
    knots: Integers = NO_KNOTS  # the nearest to each cell
    linear: Matrix = NO_MATRIX  # by cell: the log likelihood is about x'(linear − curvature x / 2)
    curvatures: Matrices = NO_MATRICES
    is_moving: Vector = EMPTY
    at: int = 0
    coefficients: int = 0
    lowest: float = 0.0  # the centre of the first cell
    width: float = 0.0
    white: Vector = EMPTY  # times `scale` it is a point. For the coefficients it is standard normal a priori
    scale: Vector = EMPTY
    factor: Matrix = NO_MATRIX
    mean: Vector = EMPTY  # times the factor
    place: Vector = EMPTY

    @classmethod
    def along(cls, profile: RhoProfile) -> "ProfileJumps":
        chances = (1 - BOLD) * softmax(profile.log_masses) + BOLD * softmax(profile.log_masses / TEMPERED)
        knots = np.abs(profile.grid[:, None] - profile.knots).argmin(axis=1)
        inside = profile.grid.clip(profile.knots[0], profile.knots[-1])
        linear = CubicSpline(profile.knots, profile.gradients)(inside)
        maxima = CubicSpline(profile.knots, profile.maxima)(inside)
        for knot, curvature in enumerate(profile.curvatures):
            linear[knots == knot] += maxima[knots == knot] @ curvature
        return cls(
            chances.cumsum(),
            np.log(np.maximum(chances, np.finfo(float).tiny)),
            knots,
            linear,
            profile.curvatures,
            profile.is_moving,
            profile.at,
            profile.coefficients,
            profile.grid[0],
            profile.grid[1] - profile.grid[0],
        )

    def for_chain(self) -> "ProfileJumps":
        """With working space of its own."""
        size = len(self.is_moving)
        white, scale, mean, place = np.zeros((4, size))
        return self.replace(white=white, scale=scale, factor=np.zeros((size, size)), mean=mean, place=place)


@compiled_once
def jump(own: ProfileJumps, rng: np.random.Generator) -> float:
    """Change `own.white`, and return the log correction."""
    cells, white, place = len(own.cumulative), own.white, own.place
    position = (white[own.at] - own.lowest) / own.width + 0.5
    if not 0 <= position < cells:
        return -math.inf  # no jump could come back here
    old, new = int(position), _cell_at(own.cumulative, rng.random() * own.cumulative[-1])
    correction = own.log_densities[old] - own.log_densities[new] + _condition(own, old)
    multiply_factor(own.factor, white, place)
    add_multiple(-1.0, own.mean, place)
    if rng.random() < FRESH:
        correction -= 0.5 * dot(place, place)
        for j in range(len(place)):
            place[j] = rng.standard_normal() if own.is_moving[j] else place[j]
        correction += 0.5 * dot(place, place)
    correction -= _condition(own, new)
    add_multiple(1.0, own.mean, place)
    solve(own.factor, place)
    for j in range(len(place)):
        white[j] = place[j] if own.is_moving[j] else white[j]
    white[own.at] = own.lowest + own.width * (new + rng.random() - 0.5)
    return correction


@compiled_once
def _condition(own: ProfileJumps, cell: int) -> float:
    """Form a cell's Gaussian for `white`, and return the log determinant of its factor."""
    knot, scale = own.knots[cell], own.scale
    for i in range(len(scale)):
        for j in range(len(scale)):
            own.factor[i, j] = scale[i] * own.curvatures[knot, i, j] * scale[j]
        own.factor[i, i] += 1.0 if i < own.coefficients or not own.is_moving[i] else 0.0
        own.mean[i] = scale[i] * own.linear[cell, i]
    cholesky(own.factor)
    solve_transposed(own.factor, own.mean)
    return log_determinant(own.factor)


@helper
def _cell_at(cumulative: np.ndarray, value: float) -> int:
    low, high = -1, len(cumulative) - 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if cumulative[middle] <= value else (low, middle)
    return high
