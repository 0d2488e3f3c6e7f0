"""How the collapsed sampler tunes itself: its surrogate, its mix of moves, and its sweeps a draw."""

import math
from contextlib import suppress

import numpy as np

from blqq_pymc.steps.collapsed import rates, sweep
from blqq_pymc.steps.collapsed.coefficient_moves import MANY_TERMS
from blqq_pymc.steps.collapsed.context import SCALE, blank_blocks
from blqq_pymc.steps.collapsed.lines import first_line, uneven_lines
from blqq_pymc.steps.collapsed.surrogate import Surrogate, expand, points_from_draws, surrogate_from
from blqq_pymc.steps.collapsed.sweep import STEP, TRIED, Plan
from blqq_pymc.steps.collapsed.target import Target
from blqq_pymc.steps.mixing import BULK_ESS, mixing
from blqq_pymc.steps.parameters import ATANH_RHO, LOG_SIGMA, SCALARS

# Fixed in advance, since PyMC 5 does not tell a step how long warm-up will be.
WINDOW_ENDS = (30, 90, 250, 600, 1200)
SHORTEST, LAST_REFIT = 250, 600
REFIT_POINTS = 12
GOAL_AUTOCORRELATION_TIME = 1.7  # in draws
SETTLED_ESS = 65  # within one chain's warm-up, for its autocorrelation time to be believed
SURE_SWEEPS, MOST_SWEEPS = 4, 40
RIDGE = 6.0  # the standard deviation of ρ/s from which the ridge's curve tells
WALLED = 0.2  # a Hamiltonian step so short that a trajectory costs more than it gains


class Tuning:
    def __init__(
        self, target: Target, surrogate: Surrogate, jumping: int, is_separated: bool, effort: int
    ) -> None:
        self.target, self.surrogate, self._is_separated = target, surrogate, is_separated
        self.plan = Plan(rates.first_moves(target, jumping), effort, True, first_line(target.prior))
        self.blocks = blank_blocks(target)
        self.found = rates.Findings()
        self.is_settled = False
        self._history: list[np.ndarray] = []
        self._done = 0
        self._tallies = np.zeros((2, sweep.MOVES))
        self._fresh_fits = (
            0.0  # the latest acceptance rate of independent proposals at the state's own scales
        )
        self._may_freeze = len(target.prior.orders) >= MANY_TERMS
        self._latest_time = (0, 1.0)  # when the autocorrelation time was measured, and its value

    @property
    def left_in_window(self) -> int:
        return next((end - self._done for end in WINDOW_ENDS if end > self._done), WINDOW_ENDS[-1])

    def observe(self, draws: np.ndarray) -> None:
        self._history.append(draws.copy())
        self._done += len(draws)
        if self._done in WINDOW_ENDS:
            self._end_window()

    def finish(self) -> None:
        """Freeze the plan, with enough sweeps a draw that draws are nearly independent."""
        effort = self.plan.sweeps
        wanted = effort * self._autocorrelation_time() / GOAL_AUTOCORRELATION_TIME if self._done >= 50 else 1
        sweeps = round(min(wanted, (wanted + SURE_SWEEPS) / 2))  # a long time is as likely overstated
        self.plan = self.plan._replace(sweeps=effort * min(max(sweeps, 1), MOST_SWEEPS), adapting=False)
        self._history.clear()

    def _recent(self) -> np.ndarray:
        return np.concatenate(self._history)[self._done // 4 :]

    def _autocorrelation_time(self) -> float:
        if self._latest_time[0] != self._done:
            recent = self._recent()
            # Each coefficient's estimate is noisy, so the slowest three of a sample are pooled.
            sampled = np.unique(np.linspace(0, len(self.target.prior.orders) - 1, 8).astype(int))
            scalars = range(-SCALARS, 0) if self.target.prior.nu else (ATANH_RHO, LOG_SIGMA)
            chosen = [recent[None, :, j] for j in (*sampled, *scalars)]
            times = len(recent) / mixing(chosen)[:, BULK_ESS]
            time = max(np.sort(times[: len(sampled)])[-3:].mean(), times[len(sampled) :].max())
            self._latest_time = self._done, float(time) if math.isfinite(time) else 1.0
        return self._latest_time[1]

    def _end_window(self) -> None:
        moves, recent = self.plan.moves, self._recent()
        self._judge_independent_proposals()
        self.found = self.found._replace(
            has_ridge=self.found.has_ridge or bool(np.sinh(recent[:, ATANH_RHO]).std() > RIDGE),
            is_walled=self.found.is_walled
            or bool(self._done >= 90 and moves[STEP, sweep.HAMILTONIAN] < WALLED),
        )
        if self._done <= LAST_REFIT and (
            self._is_separated or not rates.fits_well(self.target, self.found.fits)
        ):
            self._refit(recent)
        rates.choose_rates(self.target, moves, self.found, recent if self._done >= SHORTEST else None)
        if self._done >= SHORTEST:
            self.is_settled = len(recent) / self._autocorrelation_time() >= SETTLED_ESS

    def _judge_independent_proposals(self) -> None:
        """With many terms, try frozen scales once these proposals fit, and give them up if they stop."""
        tried, accepted = self.plan.moves[TRIED:] - self._tallies
        self._tallies = self.plan.moves[TRIED:].copy()
        move = sweep.FROZEN if self.found.is_steady else sweep.INDEPENDENT
        fits = (accepted[move] + 0.5) / (tried[move] + 1)
        if not self.found.is_steady:
            self._fresh_fits = fits
        elif fits < 0.6 * self._fresh_fits:
            self._may_freeze, fits = False, self._fresh_fits
        is_steady = self._may_freeze and fits > 0.4 and (self.found.is_steady or self._done < SHORTEST)
        self.found = self.found._replace(fits=fits, is_steady=is_steady)

    def _refit(self, recent: np.ndarray) -> None:
        count = REFIT_POINTS if self._done < SHORTEST else 2 * REFIT_POINTS
        # The more rows there are, the less their curvature varies.
        count = max(4, round(count * min(1, 1e6 / self.target.rows.tiles.size)))
        draws = recent[np.linspace(0, len(recent) - 1, count).astype(int)]
        with np.errstate(all="ignore"):
            expansions = expand(self.target, points_from_draws(self.target, draws))
            refitted = surrogate_from(self.target, expansions)
        if not (np.isfinite(refitted.curvatures).all() and np.isfinite(refitted.linears).all()):
            return
        self.surrogate = refitted
        self.blocks.frozen.vectors[SCALE] = 0
        if (
            self.found.fits < 0.2 and not self.found.is_walled
        ):  # so many are uneven that trajectories do better
            return
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            lines = uneven_lines(self.target.prior, expansions, recent)
            if lines and np.isfinite(lines.lengths).all():
                self.plan = self.plan._replace(lines=lines)
                self.found = self.found._replace(lines=len(lines.lengths))
