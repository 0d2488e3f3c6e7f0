"""How warm-up tunes one Gibbs block: its coordinates, its surrogate, its metric and its mix of moves."""

import math
from contextlib import suppress

import numpy as np
from scipy.linalg import eigh

from blqq_pymc.steps.engine.law import CompiledLaw
from blqq_pymc.steps.engine.modes import Mode, firm
from blqq_pymc.steps.engine.target import NUDGE, LogDensity, Target
from blqq_pymc.steps.engine.transition import GibbsBlock

CURVATURE_WORK, MOST_POINTS = 2e6, 12  # for the points at which the curvature is found, and their number
CHEAP_PASS = 20.0  # times the surrogate's work
GOOD, SURE, POOR = 0.85, 0.8, 0.5  # shares of the runs under a surrogate that are accepted
EXACT_PASSES = 0.15  # a round, for trajectories without the surrogate
IDLE_RATE, GREATEST_RATE = 0.5, 4.0


class BlockTuning:
    def __init__(self, law: CompiledLaw, block: GibbsBlock, mode: Mode) -> None:
        self.law, self.block, self.mode, self.fineness = law, block, mode, 0
        target, self.first_length = block.work.target, block.hmc.length
        self.exact = LogDensity(target, block.exact, law.units)
        self.in_model = LogDensity(Target.of(law.problem, target.free), block.exact, law.units)
        centre = target.map.mapped(mode.point[None], to_model=False)
        nudges = NUDGE * law.units * np.eye(law.size)
        jacobian = (target.map.mapped(centre + nudges, to_model=True) - mode.point) / nudges.diagonal()[
            :, None
        ]
        jacobian *= np.outer(target.free, target.free)
        block.work.set_gaussian(jacobian @ mode.curvature @ jacobian.T, centre[0], jacobian @ mode.gradient)

    @property
    def acceptance(self) -> float:
        """Of the runs under the surrogate."""
        return self.block.runs_accepted / self.block.runs_tried if self.block.runs_tried else 1.0

    @property
    def work_of_trajectory(self) -> float:
        """With the moves that follow it."""
        block = self.block
        of_step = (block.surrogate or [block.exact])[0].work + self.law.size**2 / 4
        return (block.hmc.steps + 1 + sum(move.rate for move in block.moves)) * of_step

    def share_out(self, effort: int) -> int:
        """Into rounds, whose number is returned. Each is long enough that its exact decision costs little."""
        block, rounds = self.block, effort
        if block.surrogate:
            wanted = math.ceil(2 * block.exact.work / self.work_of_trajectory)
            rounds = max(math.ceil(effort / wanted), 1 if self.acceptance > SURE else min(effort, 2))
            block.exact_rate = EXACT_PASSES / (2 + block.hmc.steps)
        block.trajectories = math.ceil(effort / rounds)
        return rounds

    def choose_rates(self, is_slow: np.ndarray) -> None:
        """Given which entries of a draw mix slowly."""
        for move in self.block.moves:
            if move.accepted < move.worthwhile * move.tried:
                move.rate = min(move.rate, IDLE_RATE)
            elif len(move.helps):
                move.rate = min(move.rate * (2 if is_slow[move.helps].any() else 0.8), GREATEST_RATE)

    def clear_tallies(self) -> None:
        self.block.runs_tried = self.block.runs_accepted = 0
        for move in self.block.moves:
            move.tried = move.accepted = 0

    def refit(self, draws: np.ndarray, may_refine: bool) -> None:
        """Nothing changes if the draws give no finite Gaussian."""
        block, law, map = self.block, self.law, self.block.work.target.map
        points, weights = law.points_of(draws), map.weights.copy()
        block.work.state.surplus = math.nan
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            if block.surrogate and self.acceptance <= GOOD:
                self._remake_surrogate(points, may_refine)
            if map.functions:
                map.fit(points, law.problem.gram[: map.stretched, : map.stretched], law.intercepts[0])
            if self._refit_gaussian(map.mapped(points, to_model=False), block.work.target.prior.sds(draws)):
                block.hmc.adaptations = min(block.hmc.adaptations, 10)
                return
        map.weights[:] = weights

    def _remake_surrogate(self, points: np.ndarray, may_refine: bool) -> None:
        """One that is often overruled is made afresh, then finer, and at last given up."""
        block = self.block
        is_cheap = block.exact.work < CHEAP_PASS * block.surrogate[0].work  # a finer one is then worth more
        self.fineness += may_refine and self.acceptance < (SURE if is_cheap else self.law.least_acceptance)
        surrogate = self.law.surrogate(self.in_model, _spaced(points, 16), self.mode.precision, self.fineness)
        block.surrogate = () if surrogate is None else (surrogate.likelihood(),)

    def _refit_gaussian(self, points: np.ndarray, prior_sds: np.ndarray) -> bool:
        block, law = self.block, self.law
        density = self.exact.of(block.surrogate[0]) if block.surrogate else self.exact
        count = int(np.clip(CURVATURE_WORK / (density.likelihood.work * law.size), 1, MOST_POINTS))
        curvature = firm(law, density, density.curvature(_spaced(points, count)))
        lengthening = 1.0
        if block.hmc.is_curved:
            precisions = np.median(prior_sds, axis=0).clip(1e-50) ** -2
            curvature, lengthening = _widened(curvature, precisions, points, density.target.free)
        some = _spaced(points, count * law.size // 2)
        # At the draws' mean, the gradient is zero in all but the coefficients, whose prior is left out.
        gradient = density(some)[1].mean(axis=0) + curvature @ (some.mean(axis=0) - points.mean(axis=0))
        gradient[law.p :] = 0
        if not np.isfinite(curvature.sum() + gradient.sum()):
            return False
        block.work.set_gaussian(curvature, points.mean(axis=0), gradient)
        block.hmc.length = self.first_length * lengthening
        return True


def _spaced(points: np.ndarray, count: int) -> np.ndarray:
    """At most so many, from the last backward."""
    return points[np.linspace(len(points) - 1, 0, min(count, len(points))).astype(int)]


def _widened(
    curvature: np.ndarray, precisions: np.ndarray, points: np.ndarray, free: np.ndarray
) -> tuple[np.ndarray, float]:
    """Give all but the coefficients a variance between the curvature's and the draws': the geometric mean.

    The first suits the posterior's narrowest places, and the second its whole. Also returns the factor by
    which trajectories should lengthen.
    """
    p = len(precisions)
    others = p + np.flatnonzero(free[p:])
    block, across = np.ix_(others, others), curvature[:p, others]

    def marginal(prior: np.ndarray) -> np.ndarray:
        """The others' precision, with the coefficients integrated out."""
        return curvature[block] - across.T @ np.linalg.solve(curvature[:p, :p] + np.diag(prior), across)

    usual, least = marginal(precisions), marginal(1e-6 * precisions)
    covariance = np.atleast_2d(np.cov(points[:, others].T))
    variances, vectors = eigh(usual @ covariance @ usual, usual, check_finite=False)
    spreads = np.sqrt(np.clip(variances, 1, 400))
    fall = usual @ (vectors * (1 - 1 / spreads)) @ vectors.T @ usual
    # The metric must stay positive definite when the coefficients' scales grow.
    shares, vectors = eigh(fall, least, check_finite=False)
    wider, widest = curvature.copy(), spreads.max(initial=1)
    wider[block] -= least @ (vectors * np.minimum(shares, 1 - 1 / widest)) @ vectors.T @ least
    return wider, math.sqrt(widest)
