"""Fitting the ties to a warm-up's draws."""

import numpy as np

from blqq_pymc.steps.general import mixture
from blqq_pymc.steps.general.mixture import INTERCEPT_U, LOG_STRETCH, RHO, SIGMA, Ties
from blqq_pymc.steps.general.target import Target, fill_all_features

DRAWS_A_FEATURE = 6
# What a feature must take off the log of the variance left: this much, and this over the number of draws.
LEAST_GAIN, LEAST_EVIDENCE = 0.2, 12.0


def fitted_ties(target: Target, ties: Ties, points: np.ndarray, gram: np.ndarray) -> Ties:
    """From untied points. `gram` is the binary formula's."""
    p, p1, features = len(target.columns), target.prior.binary_size, _features(target, ties, points)
    goals = {SIGMA: points[:, p + SIGMA], RHO: points[:, p + RHO]}
    goals |= {INTERCEPT_U + j: points[:, place] for j, place in enumerate(target.intercepts) if place >= 0}
    slopes = points[:, :p1] * (np.arange(p1) != target.intercepts[0])
    if (of_first := target.intercepts[0]) >= 0:
        gram = gram - np.outer(gram[of_first], gram[of_first]) / gram[of_first, of_first]
    sizes = slopes @ gram @ slopes.mean(axis=0)
    if sizes.min() > 0.3 * sizes.mean() > 0:  # or else they have no steady direction
        goals[LOG_STRETCH] = np.log(sizes)
    weights = np.zeros_like(ties.weights)
    for j, goal in goals.items():
        weights[j] = _stepwise(features, goal)
    return ties._replace(weights=weights)


def tied(target: Target, ties: Ties, points: np.ndarray) -> np.ndarray:
    return _offset(target, points, -_features(target, ties, points) @ ties.weights.T)


def untied(target: Target, ties: Ties, points: np.ndarray) -> np.ndarray:
    """As the compiled `untie`."""
    return _offset(target, points, _features(target, ties, points) @ ties.weights.T)


def _offset(target: Target, points: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    p, p1, moved = len(target.columns), target.prior.binary_size, points.copy()
    moved[:, :p1] *= np.exp(np.outer(offsets[:, LOG_STRETCH], np.arange(p1) != target.intercepts[0]))
    for response, place in enumerate(target.intercepts):
        if place >= 0:
            moved[:, place] += offsets[:, INTERCEPT_U + response]
    moved[:, [p + SIGMA, p + RHO]] += offsets[:, [SIGMA, RHO]]
    return moved


def _features(target: Target, ties: Ties, points: np.ndarray) -> np.ndarray:
    features = np.empty((len(points), mixture.FEATURES))
    fill_all_features(target, ties, np.ascontiguousarray(points), np.empty(mixture.UNFOLDED), features)
    return features


def _stepwise(features: np.ndarray, goal: np.ndarray) -> np.ndarray:
    """Weights on those features that clearly help, whose sum averages zero. The first is the constant."""
    means, weights = features.mean(axis=0), np.zeros(features.shape[1])
    columns = np.column_stack([features - means, goal - goal.mean()])
    products = columns.T @ columns
    swept, sizes, chosen = products.copy(), products.diagonal()[:-1], []
    for _ in range(min(len(goal) // DRAWS_A_FEATURE, len(sizes))):
        spare = swept.diagonal()[:-1]
        gains = np.where(spare > 1e-6 * sizes, swept[-1, :-1] ** 2 / np.maximum(spare, 1e-300), 0)
        needed = -np.expm1(-LEAST_GAIN - LEAST_EVIDENCE / len(goal)) * swept[-1, -1]
        # The linear ones go first, since they stay true furthest beyond the draws.
        best = int(gains[: mixture.LINEAR if gains[: mixture.LINEAR].max() > needed else None].argmax())
        if not gains[best] > needed > 0:
            break
        chosen.append(best)
        swept = swept - np.outer(swept[best], swept[best]) / swept[best, best]
    weights[chosen] = np.linalg.solve(products[np.ix_(chosen, chosen)], products[chosen, -1])
    weights[0] = -weights @ means
    return weights
