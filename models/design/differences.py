"""Rates of change of a function known only by its values, which may jump or end beside any row."""

from collections.abc import Callable

import numpy as np

DIRECTIONS = np.array([1.0, -1.0])
STEPS = 16  # from the finest to the coarsest
FINEST, COARSEST = 1e-11, 1e-2  # as shares of a value or of its column's spread
TOLERANCE = 1e-4
Function = Callable[[np.ndarray], np.ndarray]


def rates_by_differences(function: Function, x: np.ndarray, spread: float) -> np.ndarray:
    """The rates as x rises and as it falls. A side that jumps or is undefined mirrors the other.

    They are infinite where the function is vertical, and NaN where neither side settles.
    """
    size = np.where(x == 0, spread or 1.0, np.abs(x))
    finest = np.maximum(FINEST * np.minimum(size, spread or 1.0), 4 * np.spacing(size))
    steps = np.geomspace(finest, COARSEST * np.maximum(size, spread), STEPS)
    rising, falling = (_one_side(function, x, direction * steps) for direction in DIRECTIONS)
    return np.array(
        [np.where(np.isnan(rising), -falling, rising), np.where(np.isnan(falling), -rising, falling)]
    )


def _one_side(function: Function, x: np.ndarray, steps: np.ndarray) -> np.ndarray:
    here, ends = function(x), x + steps
    values = np.array([function(end) for end in ends])
    lengths = np.abs(ends - x).reshape(*steps.shape, *[1] * (here.ndim - 1))
    rises = values - here
    quotients = rises / lengths
    rounding = 8 * np.finfo(float).eps * (np.abs(values) + np.abs(here)) / lengths
    # Richardson's extrapolation, whose error shows in how far it moves from one step to the next.
    estimates = quotients[:-1] - np.diff(quotients, axis=0) * lengths[:-1] / np.diff(lengths, axis=0)
    errors = np.abs(np.diff(estimates, axis=0)) + rounding[:-2]
    best, least, floor = estimates[0], errors[0], rounding[0]
    for estimate, error, noise in zip(estimates[1:-1], errors[1:], rounding[1:-2], strict=True):
        # A longer step has less rounding, but may have crossed a jump, so it must agree with the shorter.
        better = (error < least) & (np.abs(estimate - best) <= 4 * (least + error))
        best, least, floor = np.where(better, [estimate, error, noise], [best, least, floor])
    typical = np.abs(best) + np.abs(np.nan_to_num(quotients[-1]))
    settled = np.where(least <= TOLERANCE * typical + 100 * floor, best, np.nan)
    sizes = np.abs(quotients[:3])
    diverges = (sizes[:2] > 1.01 * sizes[1:]).all(axis=0) & (sizes[0] > 1000 * rounding[0])
    jumps = np.abs(rises[0]) > 0.9 * np.abs(rises[2])
    return np.where(diverges, np.where(jumps, np.nan, np.inf * quotients[0]), settled)
