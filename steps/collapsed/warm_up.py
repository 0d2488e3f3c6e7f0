"""How the collapsed sampler tunes itself: its surrogate, its mix of moves, and its sweeps a draw."""

import math

import numpy as np

from blqq_pymc.steps.collapsed import sweep
from blqq_pymc.steps.collapsed.surrogate import Surrogate, expand, surrogate_from, theta_of
from blqq_pymc.steps.collapsed.sweep import GOAL, RATE, STEP, TRIED, Plan
from blqq_pymc.steps.collapsed.target import Target
from blqq_pymc.steps.mixing import BULK_ESS, mixing
from blqq_pymc.steps.parameters import SCALARS

# Fixed in advance, since PyMC 5 does not tell a step how long warm-up will be.
WINDOW_ENDS = (30, 90, 250, 500, 1000)
LAST_REFIT = 500
NEARLY_GAUSSIAN = 0.8  # an acceptance rate of independent proposals that refitting cannot better
REFIT_POINTS = 12
GOAL_AUTOCORRELATION_TIME = 1.6  # in draws
MOST_SWEEPS = 40


class Tuning:
    def __init__(self, target: Target, surrogate: Surrogate) -> None:
        self.target, self.surrogate = target, surrogate
        self.plan = Plan(_first_moves(target), 1, True)
        self.is_settled = False
        self._history: list[np.ndarray] = []
        self._done = 0
        self._tallies = np.zeros((2, sweep.MOVES))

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
        sweeps = round(self._autocorrelation_time() / GOAL_AUTOCORRELATION_TIME) if self._done >= 50 else 1
        self.plan = Plan(self.plan.moves, min(max(sweeps, 1), MOST_SWEEPS), False)
        self._history.clear()

    def _recent(self) -> np.ndarray:
        return np.concatenate(self._history)[self._done // 3 :]

    def _autocorrelation_time(self) -> float:
        recent = self._recent()
        telling = recent.shape[1] - SCALARS
        # Scalars mix slowest; the coefficients' times are pooled, since each alone is noisy.
        sampled = np.unique(np.linspace(0, telling - 1, 8).astype(int))
        times = (
            len(recent) / mixing([recent[None, :, j] for j in (*sampled, *range(-SCALARS, 0))])[:, BULK_ESS]
        )
        time = max(float(np.mean(sorted(times[: len(sampled)])[-3:])), *times[len(sampled) :])
        return time if math.isfinite(time) else 1.0

    def _end_window(self) -> None:
        moves = self.plan.moves
        tried, accepted = moves[TRIED:] - self._tallies
        acceptance = (accepted + 0.5) / (tried + 1)
        self._tallies = moves[TRIED:].copy()
        fits = acceptance[sweep.INDEPENDENT]
        if fits < NEARLY_GAUSSIAN and self._done <= LAST_REFIT:
            self._refit()
        _choose_rates(self.target, moves, fits, final=self._done > LAST_REFIT)
        self.is_settled = self._done >= (250 if fits >= 0.5 else WINDOW_ENDS[-1])

    def _refit(self) -> None:
        recent = self._recent()
        points = recent[
            np.linspace(0, len(recent) - 1, REFIT_POINTS if self._done < 250 else 2 * REFIT_POINTS).astype(
                int
            )
        ]
        refitted = surrogate_from(
            self.target, [expand(self.target, *theta_of(self.target, d)) for d in points]
        )
        if np.isfinite(refitted.curvatures).all() and np.isfinite(refitted.linears).all():
            self.surrogate = refitted


def _first_moves(target: Target) -> np.ndarray:
    moves = np.zeros((5, sweep.MOVES))
    moves[STEP] = 2 / math.sqrt(target.gaussian.observed)
    moves[STEP, sweep.HAMILTONIAN] = len(target.prior.orders) ** -0.25
    moves[GOAL, [sweep.RESCALE, sweep.RHO, sweep.SIGMA_WITH_FIT]] = 0.35
    moves[GOAL, sweep.HAMILTONIAN] = 0.75
    _choose_rates(target, moves, fits=0.72, final=False)
    return moves


def _choose_rates(target: Target, moves: np.ndarray, fits: float, final: bool) -> None:
    """Mix the moves by `fits`, the acceptance rate of independent proposals."""
    hamiltonian = min(1.0, (2 * (1 - fits)) ** 3)
    rates = moves[RATE]
    rates[:] = 1
    rates[sweep.INDEPENDENT] = 0.0 if final and fits < 0.1 else 1.0
    rates[sweep.HAMILTONIAN] = max(hamiltonian, 1e-3)
    rates[sweep.RESCALE] = 2 * hamiltonian
    rates[sweep.RHO] = 2 * hamiltonian * target.prior.joint
    rates[sweep.SIGMA_WITH_FIT] = target.gaussian.observed < 2 * len(target.gaussian.anchor)
