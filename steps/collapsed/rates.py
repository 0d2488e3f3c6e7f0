"""How often each move runs. The rates follow what warm-up has seen, and never the current state."""

import math
from typing import NamedTuple

import numpy as np

from blqq_pymc.steps.collapsed import sweep
from blqq_pymc.steps.collapsed.coefficient_moves import MANY_TERMS
from blqq_pymc.steps.collapsed.sweep import GOAL, LARGEST, RATE, STEP
from blqq_pymc.steps.collapsed.target import Target
from blqq_pymc.steps.numerics.simd import TILE
from blqq_pymc.steps.parameters import ATANH_RHO, LOG_TAU2, LOGIT_R

LOCAL = [sweep.LOCAL_BINARY, sweep.LOCAL_CONTINUOUS]
JUMPS = (0, 4, 10)  # a sweep, by how many responses have several modes
MANY_ROWS = 4000  # a pass then costs more than the rest of a sweep
MANY_EVENTS = 40  # a column
SELDOM = 0.25  # an acceptance rate below which even dear trajectories repay
FEW_LINES, MOST_LINES = 3, 12  # steps a sweep
FREEZING = 0.4  # the acceptance rate from which independent proposals are tried at frozen scales
THAWING = 0.6  # the share of that rate which they must keep
ALL_UNEVEN = 0.2  # an acceptance rate so low that trajectories do better than lines
RIDGE = 6.0  # the standard deviation of ρ/s from which the ridge's curve tells
WALLED = 0.2  # a Hamiltonian step so short that a trajectory costs more than it gains


class Findings(NamedTuple):
    fits: float = 0.75  # the acceptance rate of independent proposals
    is_steady: bool = False  # whether they do about as well at frozen scales
    has_ridge: bool = False  # whether ρ comes near ±1
    lines: int = 0
    is_walled: bool = False
    fresh_fits: float = 0.0  # the latest `fits` at the state's own scales
    may_freeze: bool = False


def first_findings(target: Target) -> Findings:
    return Findings(may_freeze=len(target.prior.orders) >= MANY_TERMS)


def with_acceptance(found: Findings, tallies: np.ndarray, is_early: bool) -> Findings:
    """With many terms, try frozen scales once independent proposals fit, and give them up if they stop."""
    tried, accepted = tallies[:, sweep.FROZEN if found.is_steady else sweep.INDEPENDENT]
    fits = (accepted + 0.5) / (tried + 1)
    if not found.is_steady:
        is_steady = found.may_freeze and is_early and fits > FREEZING
        return found._replace(fits=fits, fresh_fits=fits, is_steady=is_steady)
    if fits < THAWING * found.fresh_fits:
        return found._replace(fits=found.fresh_fits, is_steady=False, may_freeze=False)
    return found._replace(fits=fits, is_steady=fits > FREEZING)


def with_shape(found: Findings, draws: np.ndarray, moves: np.ndarray | None) -> Findings:
    """A ridge or a wall, once seen, is not forgotten. `moves` is None until their steps have adapted."""
    has_ridge = bool(np.sinh(draws[:, ATANH_RHO]).std() > RIDGE)
    is_walled = moves is not None and bool(moves[STEP, sweep.HAMILTONIAN] < WALLED)
    return found._replace(has_ridge=found.has_ridge or has_ridge, is_walled=found.is_walled or is_walled)


def may_use_lines(found: Findings) -> bool:
    return found.fits >= ALL_UNEVEN or found.is_walled


def first_moves(target: Target, jumping: int) -> np.ndarray:
    moves = np.zeros((6, sweep.MOVES))
    moves[STEP] = 2 / math.sqrt(target.gaussian.observed)
    moves[STEP, sweep.HAMILTONIAN], moves[STEP, sweep.LINE] = len(target.prior.orders) ** -0.25, 2.0
    moves[LARGEST], moves[LARGEST, [sweep.HAMILTONIAN, sweep.RHO_WITH_FIT]] = 10.0, 1.2
    # A local move's step is how many coefficients it takes in, less one.
    sizes = np.array([target.prior.binary_size, len(target.gaussian.anchor)])
    moves[STEP, LOCAL] = moves[LARGEST, LOCAL] = sizes - 0.5
    moves[GOAL, LOCAL] = 0.7
    moves[GOAL, [sweep.RESCALE, sweep.RHO, sweep.SIGMA_WITH_FIT, sweep.RHO_WITH_FIT, sweep.LINE]] = 0.35
    moves[GOAL, sweep.HAMILTONIAN] = 0.75
    moves[STEP, sweep.SHEAR], moves[GOAL, sweep.SHEAR] = sizes[1] ** -0.5, 0.3
    moves[RATE, sweep.JUMP] = JUMPS[jumping]
    choose_rates(target, moves, Findings(), None)
    return moves


def choose_rates(target: Target, moves: np.ndarray, found: Findings, draws: np.ndarray | None) -> None:
    """Given enough `draws` to go by, moves that do little are also made rare."""
    prior, rates, misfit = target.prior, moves[RATE], _misfit(target, found.fits)
    rates[[sweep.INDEPENDENT, sweep.SIGMA]] = 1
    rates[[sweep.R_BINARY, sweep.R_CONTINUOUS, sweep.HYPERPARAMETERS]] = prior.nu > 0
    rates[LOCAL] = prior.sparse * np.ceil(moves[LARGEST, LOCAL]) / np.floor(moves[STEP, LOCAL] + 1)
    lines_suffice = found.is_walled and found.lines == prior.binary_size <= MOST_LINES
    rates[sweep.HAMILTONIAN] = hamiltonian = misfit * (0.02 if lines_suffice else 1)
    rates[sweep.RESCALE], rates[sweep.RHO] = 2 * misfit, (2 - lines_suffice) * misfit * prior.joint
    # Until there are draws to go by, a ridge is assumed: without these moves a chain may never find it.
    follows_ridge = found.has_ridge or found.is_walled or draws is None
    rates[sweep.SHEAR] = follows_ridge * misfit * (prior.joint or lines_suffice)
    rates[sweep.RHO_WITH_FIT] = follows_ridge * misfit * prior.joint * (1 + found.has_ridge)
    rates[sweep.SIGMA_WITH_FIT] = target.gaussian.observed < 2 * len(target.gaussian.anchor)
    # Trajectories cross many uneven directions at once, but are no help with a few, or with walls.
    has_lines = found.lines and (hamiltonian < 1 or found.lines <= FEW_LINES or found.is_walled)
    rates[sweep.LINE] = np.clip(found.lines, FEW_LINES, MOST_LINES) if has_lines else 0
    if draws is not None:
        rates[sweep.INDEPENDENT] = _independent_rate(target, found.fits)
        for response, move in enumerate((sweep.R_BINARY, sweep.R_CONTINUOUS)):
            rates[move] = _transport_rate(target, draws, response)
    rates[sweep.FROZEN] = found.is_steady * rates[sweep.INDEPENDENT]
    rates[sweep.INDEPENDENT] = 0.03 if found.is_steady else rates[sweep.INDEPENDENT]


def fits_well(target: Target, fits: float) -> bool:
    """Whether independent proposals are accepted so often that mending the surrogate would not repay."""
    return fits >= (0.6 if _dearness(target) > 1 else 0.8)


def _misfit(target: Target, fits: float) -> float:
    """How much the moves that need no good surrogate are wanted, given what their passes cost."""
    misfit = float(np.clip((2 * (1 - fits)) ** 3, 1e-3, 1))
    return misfit / _dearness(target) ** 2 if fits > SELDOM else misfit


def _dearness(target: Target) -> float:
    """A pass's cost over a sweep's, if that is more. With few events, every sweep needs passes."""
    rows = target.rows
    return (
        max(1, len(rows.tiles) * TILE / MANY_ROWS) if rows.rarer >= MANY_EVENTS * len(rows.positions) else 1
    )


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
    return float(np.clip(excess / 2, 0.2 * min(1, MANY_TERMS / len(orders)) ** 2, 1))
