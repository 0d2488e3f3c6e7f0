"""How the collapsed sampler tunes itself: its surrogate, its mix of moves, and its sweeps a draw."""

import math

import numpy as np

from blqq_pymc.steps.collapsed import sweep
from blqq_pymc.steps.collapsed.surrogate import Surrogate, expand, point_from_draw, surrogate_from
from blqq_pymc.steps.collapsed.sweep import GOAL, LARGEST, RATE, STEP, TRIED, Plan
from blqq_pymc.steps.collapsed.target import Target
from blqq_pymc.steps.mixing import BULK_ESS, mixing
from blqq_pymc.steps.parameters import ATANH_RHO, LOG_SIGMA, LOG_TAU2, LOGIT_R, SCALARS

# Fixed in advance, since PyMC 5 does not tell a step how long warm-up will be.
WINDOW_ENDS = (30, 90, 250, 600, 1200)
SHORTEST, LAST_REFIT = 250, 600
NEARLY_GAUSSIAN = 0.8  # an acceptance rate of independent proposals that refitting cannot better
REFIT_POINTS = 12
GOAL_AUTOCORRELATION_TIME = 1.7  # in draws
SETTLED_ESS = 90  # within one chain's warm-up, for its autocorrelation time to be believed
MOST_SWEEPS = 40
LOCAL = [sweep.LOCAL_BINARY, sweep.LOCAL_CONTINUOUS]
JUMPS = (0, 4, 10)  # a sweep, by how many responses have several modes


class Tuning:
    def __init__(self, target: Target, surrogate: Surrogate, jumping: int) -> None:
        self.target, self.surrogate = target, surrogate
        self.plan = Plan(_first_moves(target), 1, True)
        self.plan.moves[RATE, sweep.JUMP] = JUMPS[jumping]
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
        sweeps = round(self._autocorrelation_time() / GOAL_AUTOCORRELATION_TIME) if self._done >= 50 else 1
        self.plan = Plan(self.plan.moves, min(max(sweeps, 1), MOST_SWEEPS), False)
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
        tried, accepted = moves[TRIED:] - self._tallies
        self._tallies = moves[TRIED:].copy()
        fits = (accepted[sweep.INDEPENDENT] + 0.5) / (tried[sweep.INDEPENDENT] + 1)
        if fits < NEARLY_GAUSSIAN and self._done <= LAST_REFIT:
            self._refit(recent)
        _choose_rates(self.target, moves, fits)
        if self._done >= SHORTEST:
            moves[RATE, sweep.INDEPENDENT] = _independent_rate(self.target, fits)
            for response, move in enumerate((sweep.R_BINARY, sweep.R_CONTINUOUS)):
                moves[RATE, move] = _transport_rate(self.target, recent, response)
            self.is_settled = len(recent) / self._autocorrelation_time() >= SETTLED_ESS

    def _refit(self, recent: np.ndarray) -> None:
        count = REFIT_POINTS if self._done < SHORTEST else 2 * REFIT_POINTS
        draws = recent[np.linspace(0, len(recent) - 1, count).astype(int)]
        with np.errstate(all="ignore"):
            expansions = [expand(self.target, point_from_draw(self.target, draw)) for draw in draws]
            refitted = surrogate_from(self.target, expansions)
        if np.isfinite(refitted.curvatures).all() and np.isfinite(refitted.linears).all():
            self.surrogate = refitted


def _first_moves(target: Target) -> np.ndarray:
    moves = np.zeros((6, sweep.MOVES))
    moves[STEP] = 2 / math.sqrt(target.gaussian.observed)
    moves[STEP, sweep.HAMILTONIAN] = len(target.prior.orders) ** -0.25
    moves[LARGEST], moves[LARGEST, sweep.HAMILTONIAN] = 10.0, 1.2
    # A local move's step is how many coefficients it takes in, less one.
    sizes = np.array([target.prior.binary_size, len(target.gaussian.anchor)])
    moves[STEP, LOCAL] = moves[LARGEST, LOCAL] = sizes - 0.5
    moves[GOAL, LOCAL] = 0.7
    moves[GOAL, [sweep.RESCALE, sweep.RHO, sweep.SIGMA_WITH_FIT]] = 0.35
    moves[GOAL, sweep.HAMILTONIAN] = 0.75
    _choose_rates(target, moves, fits=0.75)
    return moves


def _choose_rates(target: Target, moves: np.ndarray, fits: float) -> None:
    """Mix the moves by `fits`, the acceptance rate of independent proposals."""
    rates, hamiltonian = moves[RATE], min(1.0, (2 * (1 - fits)) ** 3)
    rates[[sweep.INDEPENDENT, sweep.SIGMA]] = 1
    rates[[sweep.R_BINARY, sweep.R_CONTINUOUS, sweep.HYPERPARAMETERS]] = target.prior.nu > 0
    rates[LOCAL] = target.prior.sparse * np.ceil(moves[LARGEST, LOCAL]) / np.floor(moves[STEP, LOCAL] + 1)
    rates[sweep.HAMILTONIAN] = max(hamiltonian, 1e-3)
    rates[sweep.RESCALE] = 2 * hamiltonian
    rates[sweep.RHO] = 2 * hamiltonian * target.prior.joint
    rates[sweep.SIGMA_WITH_FIT] = target.gaussian.observed < 2 * len(target.gaussian.anchor)


def _independent_rate(target: Target, fits: float) -> float:
    """The weak prior has no scales to move, and spends that time on making up for rejections."""
    if fits <= 0.15:
        return 0.1
    return 1.0 if target.prior.nu else min(1 / fits**2, 2.0)


def _transport_rate(target: Target, draws: np.ndarray, response: int) -> float:
    """Rarely, unless r wanders further than its draws given the coefficients could take it."""
    orders = np.split(target.prior.orders, [target.prior.binary_size])[response]
    if not orders.any():
        return 0.0
    log_variance = draws[:, LOG_TAU2 + response] - np.logaddexp(0, -draws[:, LOGIT_R + response])
    excess = log_variance.var() * np.count_nonzero(orders) / 2 - 1
    return float(np.clip(excess / 2, 0.2, 1))
