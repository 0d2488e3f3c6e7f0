"""How the collapsed sampler tunes itself: its surrogate, its mix of moves, and its sweeps a draw."""

import math
from contextlib import suppress

import numpy as np

from blqq_pymc.steps.chains.diagnostics import BULK_ESS, mixing
from blqq_pymc.steps.collapsed import rates, sweep
from blqq_pymc.steps.collapsed.context import SCALE, blank_blocks
from blqq_pymc.steps.collapsed.lines import first_line, uneven_lines
from blqq_pymc.steps.collapsed.surrogate import Surrogate, expand, points_from_draws, surrogate_from
from blqq_pymc.steps.collapsed.sweep import TRIED, Plan
from blqq_pymc.steps.collapsed.target import Target
from blqq_pymc.steps.parameters import ATANH_RHO, LOG_SIGMA, SCALARS

# Fixed in advance, since PyMC 5 does not tell a step how long warm-up will be.
WINDOW_ENDS = (30, 90, 250, 600, 1200)
STEPS_ADAPTED, SHORTEST, LAST_REFIT = 90, 250, 600
REFIT_POINTS = 12
GOAL_AUTOCORRELATION_TIME = 1.7  # in draws
SETTLED_ESS = 65  # within one chain's warm-up, for its autocorrelation time to be believed
SURE_SWEEPS, MOST_SWEEPS = 4, 40


class Tuning:
    def __init__(
        self, target: Target, surrogate: Surrogate, jumping: int, is_separated: bool, effort: int
    ) -> None:
        self.target, self.surrogate, self._is_separated = target, surrogate, is_separated
        self.plan = Plan(rates.first_moves(target, jumping), effort, True, first_line(target.prior))
        self.blocks = blank_blocks(target)
        self.found = rates.first_findings(target)
        self.is_settled = False
        self._history: list[np.ndarray] = []
        self._done = 0
        self._tallies = np.zeros((2, sweep.MOVES))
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
        in_window, self._tallies = moves[TRIED:] - self._tallies, moves[TRIED:].copy()
        self.found = rates.with_acceptance(self.found, in_window, is_early=self._done < SHORTEST)
        self.found = rates.with_shape(self.found, recent, moves if self._done >= STEPS_ADAPTED else None)
        if self._done <= LAST_REFIT and (
            self._is_separated or not rates.fits_well(self.target, self.found.fits)
        ):
            self._refit(recent)
        rates.choose_rates(self.target, moves, self.found, recent if self._done >= SHORTEST else None)
        if self._done >= SHORTEST:
            self.is_settled = len(recent) / self._autocorrelation_time() >= SETTLED_ESS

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
        if not rates.may_use_lines(self.found):
            return
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            lines = uneven_lines(self.target.prior, expansions, recent)
            if lines and np.isfinite(lines.lengths).all():
                self.plan = self.plan._replace(lines=lines)
                self.found = self.found._replace(lines=len(lines.lengths))
