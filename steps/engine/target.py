"""The log posterior and its gradient, in the coordinates that the engine moves."""

import math

import numpy as np

from blqq_pymc.compiler.compilation import helper
from blqq_pymc.compiler.pointers import call, compiled_once
from blqq_pymc.compiler.structs import Matrix, Struct, Vector
from blqq_pymc.models.problem import Problem
from blqq_pymc.steps.engine.likelihood import Evaluation, Likelihood, Query
from blqq_pymc.steps.engine.priors import ScalarPrior, log_prior
from blqq_pymc.steps.engine.reparameterisation import Reparameterisation, pull_back, to_model
from blqq_pymc.steps.numerics.linear_algebra import clear, copy, dot
from blqq_pymc.steps.scales.blocks import Prior, Scaled, copy_scaled, scales_density

LARGEST = 1e60  # a parameter beyond this could overflow in the rows
NUDGE = 1e-2  # for second derivatives, in about a coordinate's standard error given the others


class State(Scaled):
    """`white` is a point, with each coefficient over its prior standard deviation."""

    log_density: float = math.nan
    log_likelihood: float = math.nan
    surplus: float = math.nan  # the exact log likelihood less a surrogate's, if it is known


class Target(Struct):
    """All of the posterior but the likelihood, with one thread's working space."""

    prior: Prior
    scalar_priors: tuple[ScalarPrior, ...]
    free: Vector  # 1 for each coordinate that trajectories move
    map: Reparameterisation
    white: Vector  # the latest state's, in the model's coordinates
    query: Query
    gradient: Vector
    work_done: float = 0.0

    @classmethod
    def of(cls, problem: Problem, free: np.ndarray, map: Reparameterisation | None = None) -> "Target":
        table, (white, point, of_query, gradient) = problem.parameters, np.zeros((4, len(free)))
        others = [j for j in range(table.coefficients.stop, table.point_size) if table.is_free[j]]
        priors = tuple(ScalarPrior.of(j, table.priors[j]) for j in others)
        map = map or Reparameterisation.of([], len(free), [], 0)
        return cls(Prior.of(problem), priors, free, map, white, Query(point, of_query), gradient)


@helper
def copy_state(source: State, target: State) -> None:
    copy_scaled(source, target)
    target.log_density = source.log_density
    target.log_likelihood = source.log_likelihood
    target.surplus = source.surplus


@compiled_once
def evaluate(target: Target, likelihood: Likelihood, state: State, with_gradient: bool) -> None:
    """Set the state's densities, and if asked the target's gradient in `white`."""
    state.log_density = _given_scales(target, likelihood, state, 1.0, with_gradient)
    state.log_density += scales_density(target.prior, state)


@compiled_once
def set_query(target: Target, state: State) -> float:
    """Give the query a state's point. The result is the reparameterisation's log Jacobian."""
    copy(state.white, target.white)
    log_jacobian = to_model(target.map, target.white, state.scale)
    for j in range(len(target.white)):
        target.query.point[j] = target.white[j] * state.scale[j]
    for j in range(len(target.prior.means)):
        target.query.point[j] += target.prior.means[j]
    return log_jacobian


@compiled_once
def _given_scales(
    target: Target, likelihood: Likelihood, state: State, prior_weight: float, with_gradient: bool
) -> float:
    """The log density given the blocks' scales. `prior_weight` multiplies the coefficients' log prior."""
    query, white, gradient = target.query, target.white, target.gradient
    of_coefficients = set_query(target, state)
    if not dot(query.point, query.point) < LARGEST * LARGEST:
        return -math.inf
    query.with_gradient = with_gradient
    clear(query.gradient)
    value = state.log_likelihood = call(likelihood.evaluate, query)
    target.work_done += likelihood.work
    for j in range(len(gradient)):
        gradient[j] = query.gradient[j] * state.scale[j]
    for j in range(len(target.prior.means)):
        of_coefficients -= 0.5 * white[j] * white[j]
        gradient[j] -= prior_weight * white[j]
    for k in range(len(target.scalar_priors)):
        prior = target.scalar_priors[k]
        value += log_prior(prior, white[prior.at])
        gradient[prior.at] += prior.slope
    if with_gradient:
        pull_back(target.map, white, state.scale, prior_weight, gradient)
        for j in range(len(gradient)):
            gradient[j] *= target.free[j]
    value += prior_weight * of_coefficients if prior_weight else 0.0
    return value if math.isfinite(value) else -math.inf


class LogDensity:
    """The log posterior without the coefficients' prior, for Python to evaluate. It belongs to one thread."""

    def __init__(self, target: Target, likelihood: Likelihood, units: np.ndarray) -> None:
        self.target, self.likelihood, self.units = target, likelihood, units
        self._state = State.blank(target.prior, len(units))

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values and the gradients."""
        points = np.array(points, float, order="C")
        values, gradients = np.empty(len(points)), np.zeros_like(points)
        _evaluate_points(self.target, self.likelihood, self._state, points, values, gradients)
        return values, gradients

    def of(self, likelihood: Likelihood) -> "LogDensity":
        return LogDensity(self.target, likelihood, self.units)

    def run(self, evaluation: Evaluation, point: np.ndarray) -> None:
        self._state.white[:] = point
        set_query(self.target, self._state)
        _run(evaluation, self.target.query)

    def curvature(self, points: np.ndarray, count: int | None = None) -> np.ndarray:
        """The negative Hessian's mean over some points, among the first `count` coordinates."""
        size, (moving,) = len(self.units), self.target.free[:count].nonzero()
        nudges = np.vstack([np.diag(NUDGE * self.units)[moving], np.zeros(size)])
        gradients = self((points[:, None] + nudges).reshape(-1, size))[1]
        gradients = gradients.reshape(len(points), -1, size).mean(axis=0)
        slopes = (gradients[-1] - gradients[:-1])[:, moving] / (NUDGE * self.units[moving, None])
        curvature = np.zeros((size, size))
        curvature[np.ix_(moving, moving)] = (slopes + slopes.T) / 2
        return curvature


@compiled_once
def _evaluate_points(
    target: Target, likelihood: Likelihood, state: State, points: Matrix, values: Vector, gradients: Matrix
) -> None:
    for i in range(len(points)):
        copy(points[i], state.white)
        values[i] = _given_scales(target, likelihood, state, 0.0, True)
        copy(target.gradient, gradients[i])


@compiled_once
def _run(evaluation: Evaluation, query: Query) -> None:
    call(evaluation, query)
