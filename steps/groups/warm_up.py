"""How a chain tunes each turn's metric and moves, and how many rounds of turns it gives a draw."""

import math
from typing import NamedTuple

import numpy as np

from blqq_pymc.models.problem import Problem
from blqq_pymc.steps.general import sweep
from blqq_pymc.steps.general.mixture import Ties
from blqq_pymc.steps.general.moves import Gaussian
from blqq_pymc.steps.general.peaks import Peak
from blqq_pymc.steps.general.spreads import SD_U
from blqq_pymc.steps.general.sweep import ACCEPTED, RATE, TRIED, Plan
from blqq_pymc.steps.general.target import points_of
from blqq_pymc.steps.general.ties import fitted_ties, tied
from blqq_pymc.steps.general.warm_up import autocorrelation_times, first_moves, widened
from blqq_pymc.steps.groups import noise_moves
from blqq_pymc.steps.groups.climb import firm_curvature
from blqq_pymc.steps.groups.seats import Sitter
from blqq_pymc.steps.groups.turns import Effects
from blqq_pymc.steps.parameters import prior_sds

WINDOW_ENDS = (15, 50, 120, 250, 500)
MANY_ROWS = 100_000  # with which the posterior is near enough normal to need little warm-up
GOAL_TIME, MOST_EFFORT = 4.5, 20  # an autocorrelation time in draws, and rounds a draw
# Rows times passes, for a draw. Up to the first, more rounds cost too little to forgo. At the second, a
# hopeless posterior gives up in a few minutes.
SLIGHT_WORK, MOST_WORK = 4e4, 2e6
MIXTURES_CAUTION = 1.5  # since a window understates the time of their rare excursions
WORTHWHILE = 0.2  # the acceptance below which a mixture's long steps add little to the trajectories
FIRST_ANGLE, LENGTH = 0.8, 2.4
OVERHEAD_ROWS, MOST_SNAPSHOTS = 500, 12
REFUSALS_A_REPEAT, MOST_REPEATS = 0.06, 5  # of the noise's move, which is the slow part if groups are skewed
VAGUE = 0.2  # a standard deviation of a grouping's coordinate, beyond which long steps in it are of use


class Snapshot(NamedTuple):
    draw: np.ndarray
    effects: Effects


class Tuning:
    def __init__(
        self, problem: Problem, sitters: list[Sitter], tops: list[Peak], ties: Ties, peaks: int
    ) -> None:
        self.problem, self.sitters, self.plans = problem, sitters, list[Plan]()
        has_many_rows = len(problem.y) > MANY_ROWS
        first_angle = LENGTH if has_many_rows else FIRST_ANGLE
        for sitter, top in zip(sitters, tops, strict=True):
            gaussian = Gaussian(top.curvature, top.curvature @ top.point + top.gradient)
            moves = first_moves(problem, sitter.target.prior, peaks if sitter is sitters[-1] else 1)
            # Moves of the scales need no pass but for their one exact decision, so there can be more.
            moves[RATE, sweep.SCALES] *= np.clip(40 * len(problem.y) / len(top.point) ** 3, 1, 16)
            moves[RATE, sweep.EXACT] = bool(sitter.target.prior.nu) * (0.2 if has_many_rows else 1)
            moves[RATE, sweep.SPREAD] = _spread_rate(sitter, np.linalg.inv(top.precision).diagonal())
            self.plans.append(
                Plan(ties, sitter.guide, gaussian, moves, np.array([first_angle, 0]), LENGTH, 1, 1, True)
            )
        self.rounds, self.is_settled, self.adapting = 1, False, True
        self._shortest = WINDOW_ENDS[3 if problem.is_mixture else 1 if has_many_rows else 2]
        self._history: list[np.ndarray] = []
        self._snapshots: list[Snapshot] = []

    def observe(self, draw: np.ndarray, effects: Effects, passes: float) -> bool:
        """Note one draw, which took so many passes. It returns whether the plans have changed."""
        self._history.append(draw.copy())
        if (done := len(self._history)) > WINDOW_ENDS[-1]:
            return False
        start, end = next(
            pair for pair in zip((0, *WINDOW_ENDS), WINDOW_ENDS, strict=False) if pair[1] >= done
        )
        # Surveying a snapshot takes a pass for each coordinate.
        wanted = int(np.clip(2 * (end - start) // len(self.sitters[0].units), 1, MOST_SNAPSHOTS))
        if done < end and end - done in (end - start) // wanted * np.arange(wanted):
            self._snapshots.append(Snapshot(draw.copy(), Effects(*np.array(effects))))
        if done == end:
            self._review(np.array(self._history), start, [*self._snapshots, Snapshot(draw, effects)], passes)
            self._snapshots.clear()
        return done == end

    def finish(self, thoroughness: int) -> None:
        self.rounds, self.adapting = thoroughness * self.rounds, False
        self.plans = [plan._replace(adapting=False) for plan in self.plans]
        self._history.clear()
        self._snapshots.clear()

    def _review(self, history: np.ndarray, start: int, snapshots: list[Snapshot], passes: float) -> None:
        done, latest = len(history), history[start:]
        time, of_scales = np.max([autocorrelation_times(own.target, latest) for own in self.sitters], axis=0)
        for k, sitter in enumerate(self.sitters):
            with np.errstate(all="ignore"):
                self.plans[k] = self._refitted(sitter, self.plans[k], history[done // 4 :], snapshots)
            tally = sitter.seat.tally
            refusals = 1 - tally[noise_moves.MOVED] / tally[noise_moves.TRIED]
            tally[:] = np.clip(refusals // REFUSALS_A_REPEAT, 1, MOST_REPEATS), 0, 0
            if done >= WINDOW_ENDS[1]:
                _set_rates(self.plans[k].moves, sitter, latest, of_scales > max(0.8 * time, GOAL_TIME))
        if done >= WINDOW_ENDS[1]:
            is_enough = self._set_rounds(time, passes * rows_a_pass(self.problem) / self.rounds)
            self.is_settled = done == WINDOW_ENDS[-1] or (done >= self._shortest and is_enough)

    def _set_rounds(self, time: float, work: float) -> bool:
        """From the autocorrelation time, and a round's work. It returns whether they were about enough."""
        caution = MIXTURES_CAUTION if self.problem.is_mixture else 1
        least, affordable = (
            max(caution**4 * SLIGHT_WORK // work, 1),
            min(MOST_EFFORT, max(MOST_WORK / work, 1)),
        )
        wanted = min(self.rounds * np.clip(caution * time / GOAL_TIME, 0.7, 2.5), affordable)
        self.rounds = math.ceil(max(wanted - 0.3, least))
        return caution * time < 1.5 * GOAL_TIME or affordable < 2

    def _refitted(self, sitter: Sitter, plan: Plan, draws: np.ndarray, snapshots: list[Snapshot]) -> Plan:
        target, ties, p1 = sitter.target, plan.ties, self.problem.binary_size
        points, some = points_of(target, draws), points_of(target, np.array([own.draw for own in snapshots]))
        if self.problem.is_mixture:
            ties = fitted_ties(target, ties, points, self.problem.gram[:p1, :p1])
            points, some = tied(target, ties, points), tied(target, ties, some)
        surveyor, curvatures, pulls = sitter.surveyor(ties), [], []
        for point, snapshot in zip(some, snapshots, strict=True):
            sitter.hold(ties, point, snapshot.effects)
            curvatures.append(surveyor.curvature(point[None]))
            pulls.append(surveyor(point[None])[1][0])
        curvature, length = firm_curvature(surveyor, np.mean(curvatures, axis=0)), LENGTH
        if self.problem.is_mixture:
            precisions = np.median(prior_sds(target.prior, draws), axis=0).clip(1e-50) ** -2
            try:
                curvature, length = widened(target, curvature, precisions, points)
            except np.linalg.LinAlgError:
                return plan
        linear = curvature @ some.mean(axis=0) + np.mean(pulls, axis=0)
        if not np.isfinite(linear).all():
            return plan
        plan.step[1] = min(plan.step[1], 20)
        return plan._replace(ties=ties, gaussian=Gaussian(curvature, linear), length=length)


def rows_a_pass(problem: Problem) -> float:
    """A pass's work, with what it spends on the parameters counted as rows."""
    return len(problem.y) + OVERHEAD_ROWS + (problem.binary_size + problem.continuous_size) ** 2 / 15


def _set_rates(moves: np.ndarray, sitter: Sitter, draws: np.ndarray, are_scales_slow: bool) -> None:
    for move in (sweep.SHAPE, sweep.RIDGE):
        if moves[ACCEPTED, move] < WORTHWHILE * moves[TRIED, move]:
            moves[RATE, move] = min(moves[RATE, move], 0.5)
    moves[RATE, sweep.EXACT] *= 1.6 if are_scales_slow else 0.8
    moves[RATE, sweep.SPREAD] = _spread_rate(sitter, points_of(sitter.target, draws).var(axis=0))


def _spread_rate(sitter: Sitter, variances: np.ndarray) -> float:
    own = slice(len(sitter.target.columns) + SD_U, None)
    return float(np.sum(variances[own] * sitter.target.free[own] > VAGUE**2))
