"""How a chain tunes its ties, its guide, its metric, its mix of moves and its effort."""

import math

import numpy as np

from blqq_pymc.models.problem import Problem
from blqq_pymc.steps.chains.diagnostics import BULK_ESS, TAIL_ESS, mixing
from blqq_pymc.steps.general import sweep
from blqq_pymc.steps.general.digest import work_of
from blqq_pymc.steps.general.moves import Gaussian
from blqq_pymc.steps.general.peaks import Peak
from blqq_pymc.steps.general.shared import GUIDES, Shared, guide_about, is_nearly_collinear
from blqq_pymc.steps.general.surveyor import Surveyor, positive
from blqq_pymc.steps.general.sweep import ACCEPTED, RATE, TRIED, Plan
from blqq_pymc.steps.general.target import Guide, Target, points_of
from blqq_pymc.steps.general.ties import fitted_ties, tied
from blqq_pymc.steps.parameters import LOG_TAU2, Prior, prior_sds

# Fixed in advance, since PyMC 5 does not tell a step how long warm-up will be.
WINDOW_ENDS = (30, 90, 200, 350, 550, 800)
SHORTEST = 350
CHEAP_PASS = 20.0  # times the guide's work
GOOD_GUIDE, SURE_GUIDE, POOR_GUIDE = 0.85, 0.8, 0.5  # shares of the exact decisions that accept
EXACT_PASSES = 0.15  # a round, for trajectories without the guide
GOAL_TIME, MOST_EFFORT = 2.2, 24  # an autocorrelation time in draws, and trajectories a draw
MOST_WORK = 3e6  # for a draw, so that a hopeless posterior gives up in a minute or so
# Long steps that are accepted less often than this have little to add to the trajectories.
WORTHWHILE = {sweep.SCALES: 0.2, sweep.SHAPE: 0.25, sweep.RIDGE: 0.05}
FIRST_EFFORT, FIRST_STEP, SHORTEST_LENGTH = 2, 0.15, 1.6


class Tuning:
    def __init__(self, shared: Shared, guide: Guide, peak: Peak, thoroughness: int) -> None:
        self.shared, self.thoroughness = shared, thoroughness
        gaussian = Gaussian(peak.curvature, peak.curvature @ peak.point + peak.gradient)
        moves = first_moves(shared.problem, shared.target.prior, len(shared.peaks))
        step = np.array([FIRST_STEP, 0])
        self.plan = Plan(shared.no_ties, guide, gaussian, moves, step, SHORTEST_LENGTH, 1, 1, True)
        self._set_effort(FIRST_EFFORT)
        self.is_settled = False
        self._history: list[np.ndarray] = []
        self._done = self._window_start = self._fineness = 0

    @property
    def left_in_window(self) -> int:
        return next((end - self._done for end in WINDOW_ENDS if end > self._done), WINDOW_ENDS[-1])

    def observe(self, draws: np.ndarray) -> bool:
        """It returns whether the plan has changed."""
        self._history.append(draws.copy())
        self._done += len(draws)
        if self._done not in WINDOW_ENDS:
            return False
        history = np.concatenate(self._history)
        time, of_scales = autocorrelation_times(self.shared.target, history[self._window_start :])
        self._window_start = self._done
        is_sound = self._acceptance(sweep.EXACT) > POOR_GUIDE
        self.is_settled = self._done == WINDOW_ENDS[-1] or (
            self._done >= SHORTEST and is_sound and time < 1.5 * GOAL_TIME
        )
        if not self.is_settled:
            with np.errstate(all="ignore"):
                self._refit(history[self._done // 4 :])
        if self._done == WINDOW_ENDS[1]:
            idle = [move for move, least in WORTHWHILE.items() if self._acceptance(move) < least]
            self.plan.moves[RATE, idle] = 1
        elif self._done > WINDOW_ENDS[1] and is_sound:
            self.plan.moves[RATE, sweep.SCALES] *= 2 if of_scales > max(0.8 * time, GOAL_TIME) else 1
            self._set_effort(self._effort * min(max(time / GOAL_TIME, 0.7), 2.5))
        if not self.is_settled:
            self.plan.moves[[TRIED, ACCEPTED]] = 0
        return True

    def finish(self) -> None:
        self._set_effort(self._effort)
        self.plan = self.plan._replace(rounds=self.thoroughness * self.plan.rounds, adapting=False)
        self._history.clear()

    def _set_effort(self, effort: float) -> None:
        """A round is made long enough that its exact decision is a small part of it."""
        plan = self.plan
        steps = min(plan.length / plan.step[0], sweep.MOST_STEPS)
        of_step = work_of(plan.guide.rows) + len(plan.gaussian.linear) ** 2 / 4
        work = (steps + plan.moves[RATE].sum()) * of_step
        self._effort = max(1, min(effort, MOST_EFFORT, max(MOST_WORK / work, FIRST_EFFORT)))
        total, wanted = math.ceil(self._effort - 0.2), math.ceil(2 * work_of(self.shared.exact.rows) / work)
        least_rounds = 1 if self._acceptance(sweep.EXACT) > SURE_GUIDE else min(total, 2)
        rounds = max(math.ceil(total / wanted), least_rounds)
        plan.moves[RATE, sweep.EXACT] = EXACT_PASSES / (2 + steps)
        self.plan = plan._replace(trajectories=math.ceil(total / rounds), rounds=rounds)

    def _acceptance(self, move: int) -> float:
        tried, accepted = self.plan.moves[[TRIED, ACCEPTED], move]
        return accepted / tried if tried else 1.0

    def _refit(self, draws: np.ndarray) -> None:
        shared, plan = self.shared, self.plan
        target, p1 = shared.target, shared.problem.binary_size
        untied = points_of(target, draws)
        ties = fitted_ties(target, plan.ties, untied, shared.problem.gram[:p1, :p1])
        points = tied(target, ties, untied)
        few = np.linspace(len(points) - 1, 0, int(np.clip(800 // points.shape[1], 3, 24))).astype(int)
        some, guide = points[few], self._better_guide(untied[few])
        surveyor = Surveyor(target, ties, guide, shared.units)
        curvature = positive(surveyor.curvature(some), shared.units)
        precisions = np.median(prior_sds(target.prior, draws), axis=0).clip(1e-50) ** -2
        try:
            curvature, length = widened(target, curvature, precisions, points)
        except np.linalg.LinAlgError:
            return
        pull = surveyor(points[:: 1 + len(points) // 200])[1].mean(axis=0)
        linear = curvature @ points.mean(axis=0) + pull * (np.arange(len(pull)) < len(target.columns))
        if np.isfinite(linear).all():
            self.plan = plan._replace(
                ties=ties, guide=guide, gaussian=Gaussian(curvature, linear), length=length
            )
            plan.step[1] = min(plan.step[1], 10)

    def _better_guide(self, points: np.ndarray) -> Guide:
        """One that is often overruled is made afresh, then finer, and at last given up."""
        if (acceptance := self._acceptance(sweep.EXACT)) > GOOD_GUIDE:
            return self.plan.guide
        # A finer guide is worth more where passes are cheap.
        is_cheap = work_of(self.shared.exact.rows) < CHEAP_PASS * work_of(self.plan.guide.rows)
        if self._done > WINDOW_ENDS[0] and acceptance < (SURE_GUIDE if is_cheap else POOR_GUIDE):
            self._fineness += 1
        if self._fineness >= len(GUIDES):
            return self.shared.exact
        return guide_about(self.shared, points, self._fineness)


def autocorrelation_times(target: Target, draws: np.ndarray) -> tuple[float, float]:
    """Of all parameters, and of the prior's scales. Each estimate is noisy, so the slowest are pooled."""
    p = len(target.columns)
    points, sampled = points_of(target, draws), np.unique(np.linspace(0, p - 1, 8).astype(int))
    columns = [*points.T[sampled], *points.T[p:][target.free[p:] > 0]]
    columns += list(draws.T[LOG_TAU2:]) if target.prior.nu else []
    times = len(draws) / mixing([column[None] for column in columns])[:, [BULK_ESS, TAIL_ESS]]
    times = np.nan_to_num(times, nan=len(draws))
    of_scales = times[-2:].mean(axis=1).max() if target.prior.nu else 0
    return float(np.sort(times, axis=None)[-5:].mean()), float(of_scales)


def first_moves(problem: Problem, prior: Prior, peaks: int) -> np.ndarray:
    moves = np.zeros((3, sweep.MOVES))
    rates = {
        sweep.SCALES: 2 * bool(prior.nu),
        sweep.LEAP: 16 * (prior.nu > 0 and is_nearly_collinear(problem)),
        sweep.LOCALS: prior.sparse * len(prior.orders) / 4,
        sweep.SHAPE: 4 * problem.is_mixture,
        sweep.RIDGE: 5 * prior.joint * problem.is_mixture,
        sweep.RESCALE: 4 * problem.is_separated,
        sweep.JUMP: 2 * (peaks - 1),
    }
    moves[RATE, list(rates)] = list(rates.values())
    return moves


def widened(
    target: Target, curvature: np.ndarray, precisions: np.ndarray, points: np.ndarray
) -> tuple[np.ndarray, float]:
    """Give the law's coordinates a variance between the curvature's and the draws' own: the geometric mean.

    The first suits the posterior's narrowest places, and the second its whole. A trajectory's length follows.
    """
    p = len(target.columns)
    law = p + np.flatnonzero(target.free[p:])
    block, across = np.ix_(law, law), curvature[:p, law]
    explained = across.T @ np.linalg.solve(curvature[:p, :p] + np.diag(precisions), across)
    root = np.linalg.cholesky(curvature[block] - explained)
    variances, vectors = np.linalg.eigh(root.T @ np.cov(points[:, law], rowvar=False) @ root)
    spreads = np.sqrt(np.clip(variances, 1, 400))
    wider = curvature.copy()
    wider[block] = explained + root @ (vectors / spreads) @ vectors.T @ root.T
    return wider, SHORTEST_LENGTH * math.sqrt(spreads.max())
