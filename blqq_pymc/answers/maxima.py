"""Local maxima over ranges and listed values, of a function that is far cheaper for many points at once."""

from collections.abc import Callable, Sequence

import numpy as np

from blqq_pymc.answers.settings import Setting

STEP = 4e-3  # of a range, for differences
NEAR_END = 0.01
APART = 0.15  # of a range. Points that are nearer in every setting count as one
MOST_ITERATIONS, MOST_EXCHANGES = 30, 10
LENGTHS = 0.5 ** np.array([0, 1, 2, 4, 6])  # of a step, which are all tried at once
Function = Callable[[np.ndarray], np.ndarray]  # from positions by (point, setting)


def separated(
    settings: Sequence[Setting], positions: np.ndarray, heights: np.ndarray, most: int
) -> tuple[np.ndarray, np.ndarray]:
    """The highest points, in order, but for any that lies near a higher one."""
    reach = np.array([APART if setting.is_range else 0 for setting in settings])
    left, kept = np.argsort(-heights, kind="stable"), list[int]()
    while len(left) and len(kept) < most:
        kept.append(left[0])
        left = left[(np.abs(positions[left] - positions[left[0]]) > reach).any(axis=1)]
    return positions[kept], heights[kept]


def local_maxima(
    function: Function, settings: Sequence[Setting], starts: np.ndarray, least_gain: float
) -> tuple[np.ndarray, np.ndarray]:
    """From each start, a point that no small move in the ranges improves, nor any one other listed value.

    A point stops once a move gains it less than `least_gain`.
    """
    positions, ranges = starts.copy(), np.flatnonzero([setting.is_range for setting in settings])
    heights, moving = function(positions), np.arange(len(starts))
    for _ in range(MOST_EXCHANGES):
        if ranges.size:
            positions[moving], heights[moving] = _ascended(
                function, ranges, positions[moving], heights[moving], least_gain
            )
        exchanges = _exchanges(settings, positions[moving])
        if not exchanges.size:
            break
        if not (
            moving := moving[_take_best(function, exchanges, moving, positions, heights) > least_gain]
        ).size:
            break
    return positions, heights


def _take_best(
    function: Function, trials: np.ndarray, owners: np.ndarray, positions: np.ndarray, heights: np.ndarray
) -> np.ndarray:
    """Move each owner to the best of its trials, by (owner, trial, setting). It returns their gains."""
    tried = function(trials.reshape(-1, trials.shape[-1])).reshape(trials.shape[:2])
    gains = tried.max(axis=1) - heights[owners]
    (gained,) = np.nonzero(gains > 0)
    best = tried[gained].argmax(axis=1)
    positions[owners[gained]] = trials[gained, best]
    heights[owners[gained]] = tried[gained, best]
    return gains


def _exchanges(settings: Sequence[Setting], positions: np.ndarray) -> np.ndarray:
    """Each point with one setting moved to one of its listed values, by (point, exchange, setting)."""
    listed = {j: setting.middles for j, setting in enumerate(settings) if len(setting.middles) > 1}
    moves = [(j, position) for j, middles in listed.items() for position in middles]
    trials = np.repeat(positions[:, None], len(moves), axis=1)
    for trial, (j, position) in enumerate(moves):
        trials[:, trial, j] = position
    return trials


def _ascended(
    function: Function, ranges: np.ndarray, positions: np.ndarray, heights: np.ndarray, least_gain: float
) -> tuple[np.ndarray, np.ndarray]:
    """Projected Newton's method (Bertsekas, 1982), for all the points together.

    SciPy's optimisers would ask for one point at a time, and make ten times the calls.
    """
    moving = np.arange(len(positions))
    for _ in range(MOST_ITERATIONS):
        gradient, hessian = _derivatives(function, ranges, positions[moving])
        at = positions[np.ix_(moving, ranges)]
        # A setting that is pressed against an end goes there, and takes no part in Newton's step.
        is_free = ~(((at <= NEAR_END) & (gradient < 0)) | ((at >= 1 - NEAR_END) & (gradient > 0)))
        pressed, gradient = NEAR_END * np.sign(gradient) * ~is_free, gradient * is_free
        curvatures, axes = np.linalg.eigh(-hessian * is_free[:, None] * is_free[..., None])
        along = np.einsum("pij,pi->pj", axes, gradient)
        # Where the function is flat or convex, the step goes uphill by at most a whole range.
        newton = (
            np.einsum("pij,pj->pi", axes, along / np.maximum(curvatures, np.abs(along) + 1e-12)) + pressed
        )
        steepest = gradient / (np.abs(gradient).max(axis=1, keepdims=True) + 1e-12) / 4
        steps = np.concatenate([own[:, None] * LENGTHS[:, None] for own in (newton, steepest)], axis=1)
        trials = np.repeat(positions[moving, None], steps.shape[1], axis=1)
        trials[..., ranges] = np.clip(at[:, None] + steps, 0, 1)
        if not (moving := moving[_take_best(function, trials, moving, positions, heights) > least_gain]).size:
            break
    return positions, heights


def _derivatives(
    function: Function, ranges: np.ndarray, positions: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The gradient and the Hessian in the ranges, by differences that stay within them."""
    count, (first, second) = len(ranges), np.triu_indices(len(ranges), 1)
    units = STEP * np.eye(positions.shape[1])[ranges]
    centres = positions.copy()
    centres[:, ranges] = np.clip(positions[:, ranges], STEP, 1 - STEP)
    stencil = np.vstack([0 * units[:1], units, -units, units[first] + units[second]])
    values = function((centres[:, None] + stencil).reshape(-1, positions.shape[1])).reshape(len(centres), -1)
    centre, up, down, both = np.split(values, [1, 1 + count, 1 + 2 * count], axis=1)
    hessian = (up + down - 2 * centre)[..., None] * np.eye(count) / STEP**2
    mixed = (both - up[:, first] - up[:, second] + centre) / STEP**2
    hessian[:, first, second] = hessian[:, second, first] = mixed
    offsets = (positions - centres)[:, ranges]
    return (up - down) / (2 * STEP) + np.einsum("pij,pj->pi", hessian, offsets), hessian
