"""Coordinates in which the posterior's curved ridges are nearly straight.

The data often pin down the overall means, spread and correlation far better than how a mixture's components
or the groups share them out. The intercepts, σ, ρ and the size of z's coefficients then follow curves as that
shape changes. Warm-up regresses each on features of the shape, and the sampler moves the residuals.
This is only a change of variables, with its Jacobian, so any regression is exact.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from blqq_pymc.compiler.compilation import helper
from blqq_pymc.compiler.pointers import Callback, call, compiled_once
from blqq_pymc.compiler.simd import padded
from blqq_pymc.compiler.structs import Integers, Matrix, Struct, Vector
from blqq_pymc.steps.numerics.linear_algebra import add_multiple, clear, copy, dot

STRETCH = -1
NUDGE = 1e-7  # for the features' slopes. They only steer trajectories, so their error biases nothing
DRAWS_A_FEATURE = 6
# What a feature must take off the log of the variance left: this much, and this over the number of draws.
LEAST_GAIN, LEAST_EVIDENCE = 0.2, 12.0


class Features(Struct):
    point: Vector
    values: Vector


class FeatureFunction(Callback, takes=Features):
    pass


class FeatureSet(NamedTuple):
    function: FeatureFunction
    size: int
    linear: int  # so many come first, and are preferred, since they stay true furthest beyond the draws
    shape: list[int]  # the coordinates that they depend on
    relative: Sequence[tuple[int, int]] = ()  # some of those, each with a coordinate that it is measured from
    known: Sequence[
        tuple[int, int, float]
    ] = ()  # a follower or STRETCH, a feature, and a weight to start from


class Reparameterisation(Struct):
    """From the sampler's coordinates to the model's: add the offsets, stretch, and add the bases."""

    functions: tuple[FeatureFunction, ...]
    arguments: tuple[Features, ...]  # views of the next two
    point: Vector
    features: Vector  # the last is the constant 1
    is_linear: Vector
    shape: Integers
    followers: Integers
    weights: Matrix  # (follower, feature), and a last row for the log of the stretch
    known: Matrix  # the part of those that is not fitted
    by_features: Vector
    stretched: int  # how many of the first coefficients are
    relative: Integers
    bases: Integers

    @classmethod
    def of(
        cls, sets: Sequence[FeatureSet], size: int, followers: Sequence[int], stretched: int
    ) -> "Reparameterisation":
        """With only the known weights until it is fitted."""
        stops = np.cumsum([0, *(own.size for own in sets)])
        point, features = np.zeros(size), np.zeros(padded(stops[-1] + 1))
        features[-1] = 1
        followers = [*followers, STRETCH] if sets else [STRETCH]
        is_linear, known = np.zeros(len(features)), np.zeros((len(followers), len(features)))
        for own, start in zip(sets, stops, strict=False):
            is_linear[start : start + own.linear] = 1
            for follower, feature, weight in own.known:
                known[followers.index(follower), start + feature] = weight
        return cls(
            tuple(own.function for own in sets),
            tuple(Features(point, features[start:]) for start in stops[:-1]),
            point,
            features,
            is_linear,
            np.array([j for own in sets for j in own.shape], np.int64),
            np.array(followers[:-1], np.int64),
            known.copy(),
            known,
            np.zeros(len(features)),
            stretched,
            *np.array([pair for own in sets for pair in own.relative], np.int64).reshape(-1, 2).T.copy(),
        )

    def mapped(self, points: np.ndarray, to_model: bool) -> np.ndarray:
        points = np.array(points, order="C")
        _map_points(
            self, points, np.ones(points.shape[1]), to_model, np.empty((len(points), len(self.features)))
        )
        return points

    def fit(self, points: np.ndarray, gram: np.ndarray, intercept: int) -> None:
        """To draws in the model's coordinates. `gram` and `intercept` are of the stretched coefficients."""
        features, goals = np.empty((len(points), len(self.features))), points.copy()
        _map_points(self, points.copy(), np.ones(points.shape[1]), False, features)
        known, beta = features @ self.known.T, goals[:, : len(gram)]
        beta /= np.exp(known[:, [STRETCH]])
        self.weights[:] = self.known
        self.weights[STRETCH] += (
            fitted := _stepwise(features, _log_sizes(beta, gram, intercept), self.is_linear)
        )
        beta /= np.exp(features @ fitted)[:, None]
        for k, j in enumerate(self.followers):
            self.weights[k] += _stepwise(features, goals[:, j] - known[:, k], self.is_linear)


def _log_sizes(beta: np.ndarray, gram: np.ndarray, intercept: int) -> np.ndarray:
    """Of the slopes; or with the intercept, if they have no steady direction; or else nothing."""
    centred = gram - np.outer(gram[intercept], gram[intercept]) / gram[intercept, intercept] * (
        intercept >= 0
    )
    for metric in (centred, gram):
        sizes = beta @ metric @ beta.mean(axis=0)
        if sizes.min() > 0.3 * sizes.mean() > 1e-9 * gram.trace():
            return np.log(sizes)
    return np.zeros(len(beta))


def _stepwise(features: np.ndarray, goal: np.ndarray, is_linear: np.ndarray) -> np.ndarray:
    """Weights on those features that clearly help, by forward selection. Their sum averages zero."""
    means, weights = features.mean(axis=0), np.zeros(features.shape[1])
    columns = np.column_stack([features - means, goal - goal.mean()])
    products = columns.T @ columns
    swept, sizes, chosen = products.copy(), products.diagonal()[:-1], []
    for _ in range(min(len(goal) // DRAWS_A_FEATURE, len(sizes))):
        spare = swept.diagonal()[:-1]
        gains = np.where(spare > 1e-6 * sizes + 1e-20, swept[-1, :-1] ** 2 / np.maximum(spare, 1e-300), 0)
        needed = -np.expm1(-LEAST_GAIN - LEAST_EVIDENCE / len(goal)) * swept[-1, -1]
        best = int((gains * is_linear if (gains * is_linear).max() > needed else gains).argmax())
        if not gains[best] > needed > 0:
            break
        chosen.append(best)
        swept = swept - np.outer(swept[best], swept[best]) / swept[best, best]
    weights[chosen] = np.linalg.solve(products[np.ix_(chosen, chosen)], products[chosen, -1])
    weights[-1] = -weights @ means
    return weights


@compiled_once
def to_model(map: Reparameterisation, white: Vector, scale: Vector) -> float:
    """Change a state's coordinates in place, and return the log Jacobian."""
    _fill_features(map, white)
    for k in range(len(map.followers)):
        white[map.followers[k]] += dot(map.weights[k], map.features) / scale[map.followers[k]]
    for k in range(len(map.relative)):
        white[map.relative[k]] += white[map.bases[k]]
    return _stretch(map, white, 1.0)


@compiled_once
def to_sampler(map: Reparameterisation, white: Vector, scale: Vector) -> float:
    for k in range(len(map.relative)):
        white[map.relative[k]] -= white[map.bases[k]]
    _fill_features(map, white)
    log_jacobian = _stretch(map, white, -1.0)
    for k in range(len(map.followers)):
        white[map.followers[k]] -= dot(map.weights[k], map.features) / scale[map.followers[k]]
    return log_jacobian


@compiled_once
def pull_back(
    map: Reparameterisation, white: Vector, scale: Vector, by_jacobian: float, gradient: Vector
) -> None:
    """After `to_model` has made `white`, turn a gradient in that into one in the sampler's coordinates."""
    for k in range(len(map.relative)):
        gradient[map.bases[k]] += gradient[map.relative[k]]
    stretch = math.exp(dot(map.weights[STRETCH], map.features))
    by_log_stretch = by_jacobian * map.stretched
    for j in range(map.stretched):
        by_log_stretch += gradient[j] * white[j]
        gradient[j] *= stretch
    clear(map.by_features)
    add_multiple(by_log_stretch, map.weights[STRETCH], map.by_features)
    for k in range(len(map.followers)):
        add_multiple(gradient[map.followers[k]] / scale[map.followers[k]], map.weights[k], map.by_features)
    here = dot(map.by_features, map.features)
    for j in map.shape:
        held = map.point[j]
        map.point[j] += NUDGE
        _call_functions(map)
        map.point[j] = held
        gradient[j] += (dot(map.by_features, map.features) - here) / NUDGE


@compiled_once
def _map_points(
    map: Reparameterisation, points: Matrix, ones: Vector, is_forward: bool, features: Matrix
) -> None:
    for i in range(len(points)):
        if is_forward:
            to_model(map, points[i], ones)
        else:
            to_sampler(map, points[i], ones)
        copy(map.features, features[i])


@helper
def _fill_features(map: Reparameterisation, white: np.ndarray) -> None:
    copy(white, map.point)
    _call_functions(map)


@helper
def _call_functions(map: Reparameterisation) -> None:
    for k in range(len(map.functions)):
        call(map.functions[k], map.arguments[k])


@helper
def _stretch(map: Reparameterisation, white: np.ndarray, direction: float) -> float:
    log_stretch = direction * dot(map.weights[STRETCH], map.features)
    stretch = math.exp(log_stretch)
    for j in range(map.stretched):
        white[j] *= stretch
    return log_stretch * map.stretched
