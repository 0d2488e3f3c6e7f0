"""Where each of many curves first reaches zero, when one costly call evaluates all of them at a point.

The curves are interpolated by cubic splines. Every interval that holds a crossing is halved until the
crossings settle, so a kink or a jump takes more calls but is found all the same.
"""

from collections.abc import Callable

import numpy as np

TOLERANCE = 1e-4  # of a crossing's distance from the start. The last halving moved none by more
NARROWEST = 1e-12  # of the whole range
BISECTIONS = 30


def first_crossings(
    curves: Callable[[float], np.ndarray], grid: np.ndarray, at_start: np.ndarray
) -> np.ndarray:
    """For each curve, the least point within the grid where it is 0 or more, or else infinity.

    All are negative `at_start`, which is the grid's first point.
    """
    values, has_crossed = {float(grid[0]): at_start}, np.zeros(len(at_start), bool)
    for point in grid[1:].tolist():
        values[point] = curves(point)
        has_crossed |= values[point] >= 0
        if has_crossed.all():
            break
    before = np.full(len(at_start), np.nan)
    while True:
        points = np.array(sorted(values))
        crossings, intervals, peaks = _interpolated(
            points, np.array([values[own] for own in points.tolist()])
        )
        is_found = np.isfinite(crossings)
        is_settled = np.abs(crossings[is_found] - before[is_found]) <= TOLERANCE * (
            crossings[is_found] - grid[0]
        )
        halved = np.union1d(intervals[is_found][~is_settled], peaks)
        halved = halved[np.diff(points)[halved] > NARROWEST * (grid[-1] - grid[0])]
        if not halved.size:
            return crossings
        for point in ((points[halved] + points[halved + 1]) / 2).tolist():
            values[point] = curves(point)
        before = crossings


def _interpolated(points: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """From values by (point, curve): each curve's crossing, and the interval that holds it.

    Third come any earlier intervals within which a curve seems to pass 0 and fall back.
    """
    from scipy.interpolate import CubicSpline  # slow to import

    spline, is_reached = CubicSpline(points, values), values[1:] >= 0
    intervals = np.where(is_reached.any(axis=0), is_reached.argmax(axis=0), len(is_reached))
    is_earlier = np.arange(len(is_reached))[:, None] < intervals
    peaks = np.flatnonzero((is_earlier & (spline((points[1:] + points[:-1]) / 2) >= 0)).any(axis=1))

    (curves,) = np.nonzero(intervals < len(is_reached))
    own = intervals[curves]
    cubic, square, linear, constant = spline.c[:, own, curves]
    low, width = np.zeros(len(curves)), np.diff(points)[own]
    for _ in range(BISECTIONS):
        width /= 2
        middle = low + width
        low = np.where(((cubic * middle + square) * middle + linear) * middle + constant < 0, middle, low)
    crossings = np.full(len(intervals), np.inf)
    crossings[curves] = points[own] + low + width / 2
    return crossings, intervals, peaks
