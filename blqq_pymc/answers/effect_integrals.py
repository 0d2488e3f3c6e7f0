"""Some rows' likelihood with their groups' effects integrated out, for any law and any number of effects.

At each draw, Newton's method finds the effects' mode given these rows. The integral is then estimated by
importance sampling about that mode, with quasi-random points. Each draw has points of its own, so the
errors average out over the draws.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, logsumexp, ndtri, stdtrit

from blqq_pymc.models.laws.row_law import Indices

MOST_DRAWS = 1000  # at which such integrals are worth finding
POINTS, FROM_PRIOR = 64, 8  # those from the prior bound the weights, and reach any second mode
STEP = 1e-3  # for differences, in standard deviations of a row's errors
CLOSE_ENOUGH, MOST_ITERATIONS = 0.1, 50  # Newton's decrement: the squared distance to the mode, in sds


class GroupRows(NamedTuple):
    """Rows that share some standard normal effects. Arrays are by (row, draw), and then by effect."""

    indices: Indices  # without those effects
    loadings: Indices  # what each effect adds to them
    y_scale: np.ndarray  # of a row's error, with one row if they share it
    # From indices by (row, ..., draw) to each row's log likelihood, times its count.
    log_likelihood: Callable[[Indices], np.ndarray]

    def indices_at(self, effects: np.ndarray) -> Indices:
        """From effects by (draw, effect, point), to indices by (row, point, draw)."""
        moved = (
            index[:, None] + (loading.swapaxes(0, 1) @ effects).transpose(1, 2, 0)
            for index, loading in zip(self.indices, self.loadings, strict=True)
        )
        return Indices(*moved)


def marginal_log_likelihood(
    rows: GroupRows, draw_numbers: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """By draw."""
    effects, log_weights = _weighted_points(rows, draw_numbers, rng)
    return logsumexp(rows.log_likelihood(rows.indices_at(effects)).sum(axis=0) + log_weights, axis=0)


def left_out_log_densities(rows: GroupRows, draw_numbers: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """log p(row | the others) by (row, draw), for rows that each count once."""
    effects, log_weights = _weighted_points(rows, draw_numbers, rng)
    of_rows = rows.log_likelihood(rows.indices_at(effects))
    of_all = of_rows.sum(axis=0) + log_weights
    return logsumexp(of_all, axis=0) - logsumexp(of_all - of_rows, axis=1)


def _weighted_points(
    rows: GroupRows, draw_numbers: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Effects by (draw, effect, point), and by (point, draw) the log weights for a mean under the prior."""
    mode, precision = _mode(rows)
    count, freedom = mode.shape[1], _freedom(mode.shape[1])
    root = np.linalg.cholesky(precision).mT
    sets = _point_sets(count)
    points = sets[(draw_numbers + rng.integers(len(sets))) % len(sets)]
    effects = mode[..., None] + np.linalg.inv(root) @ points
    effects[..., :FROM_PRIOR] = points[..., :FROM_PRIOR]

    scores = root @ (effects - mode[..., None])
    constant = gammaln((freedom + 1) / 2) - gammaln(freedom / 2) - 0.5 * math.log(freedom * math.pi)
    log_near_mode = (constant - (freedom + 1) / 2 * np.log1p(scores**2 / freedom)).sum(axis=1)
    log_near_mode += np.log(np.diagonal(root, axis1=1, axis2=2)).sum(axis=1, keepdims=True)
    log_prior = -0.5 * (effects**2 + math.log(2 * math.pi)).sum(axis=1)
    log_proposal = np.logaddexp(
        math.log(FROM_PRIOR) + log_prior, math.log(POINTS - FROM_PRIOR) + log_near_mode
    )
    return effects, (log_prior - log_proposal).T


def _freedom(effects: int) -> int:
    """Of the t proposal. With many effects, heavy tails in each would waste most of the points."""
    return 4 + 2 * effects


@cache
def _point_sets(effects: int, sets: int = 256) -> np.ndarray:
    """By (set, effect, point). In each set the first few are standard normal, and the rest are t."""
    from scipy.stats import qmc  # slow to import

    rng = np.random.default_rng(0)
    uniform = qmc.Sobol(effects, seed=rng).random(sets * POINTS).reshape(sets, POINTS, effects).mT
    # The rest are no longer a whole net, so each effect's values are stratified afresh.
    near_mode = POINTS - FROM_PRIOR
    ranks = uniform[..., FROM_PRIOR:].argsort(axis=-1).argsort(axis=-1)
    spread = (ranks + rng.random(ranks.shape)) / near_mode
    return np.concatenate([ndtri(uniform[..., :FROM_PRIOR]), stdtrit(_freedom(effects), spread)], axis=-1)


def _mode(rows: GroupRows) -> tuple[np.ndarray, np.ndarray]:
    """By draw, the effects near their posterior mode, and their precision there."""
    effects = np.zeros(rows.loadings.binary.shape[1:])
    best, height, step = effects, np.full(len(effects), -np.inf), np.zeros_like(effects)
    precision = np.tile(np.eye(effects.shape[1]), (len(effects), 1, 1))
    distance = np.full(len(effects), np.inf)
    for _ in range(MOST_ITERATIONS):
        value, gradient, curvature = _derivatives(rows, best + step)
        # A draw whose step went downhill tries half of it.
        has_risen = value >= height
        best = np.where(has_risen[:, None], best + step, best)
        height[has_risen], precision[has_risen] = value[has_risen], curvature[has_risen]
        step /= 2
        step[has_risen] = np.linalg.solve(curvature[has_risen], gradient[has_risen, :, None])[..., 0]
        distance = np.einsum("di,dij,dj->d", step, precision, step)
        if distance.max() < CLOSE_ENOUGH:
            break
    return best + np.where(distance[:, None] < CLOSE_ENOUGH, step, 0), precision


def _derivatives(rows: GroupRows, effects: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The effects' log posterior, its gradient, and a positive definite stand-in for its curvature."""
    at = rows.indices_at(effects[..., None])
    moves = STEP * np.array([[0, 1, -1, 0, 0, 1], [0, 0, 0, 1, -1, 1]])[..., None]
    values = rows.log_likelihood(
        Indices(at.binary + moves[0], at.continuous + moves[1] * rows.y_scale[:, None])
    )
    centre, u_up, u_down, y_up, y_down, both_up = values.swapaxes(0, 1)
    in_u = np.maximum(2 * centre - u_up - u_down, 0) / STEP**2
    in_y = np.maximum(2 * centre - y_up - y_down, 0) / STEP**2
    # A mixture's log likelihood need not be concave.
    limit = np.sqrt(in_u * in_y)
    between = np.clip((u_up + y_up - both_up - centre) / STEP**2, -limit, limit)

    on_u, on_y = rows.loadings.binary, rows.loadings.continuous / rows.y_scale[..., None]
    slopes = on_u * (u_up - u_down)[..., None] + on_y * (y_up - y_down)[..., None]
    curvature = np.eye(effects.shape[1])
    for loading, of_u, of_y in ((on_u, in_u, between), (on_y, between, in_y)):
        weighted = of_u[..., None] * on_u + of_y[..., None] * on_y
        curvature = curvature + loading.transpose(1, 2, 0) @ weighted.swapaxes(0, 1)
    value = centre.sum(axis=0) - 0.5 * (effects**2).sum(axis=1)
    return value, slopes.sum(axis=0) / (2 * STEP) - effects, curvature
