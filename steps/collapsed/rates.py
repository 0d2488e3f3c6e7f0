"""How often each move runs. The rates follow what warm-up has seen, and never the current state."""

import math
from typing import NamedTuple

import numpy as np

from blqq_pymc.compiler.simd import TILE
from blqq_pymc.steps.collapsed.coefficient_moves import MANY_TERMS
from blqq_pymc.steps.collapsed.moves import Moves
from blqq_pymc.steps.collapsed.rows import BOTH_SEEN, CHUNK
from blqq_pymc.steps.collapsed.target import Target

MANY_ROWS = 4000  # a pass then costs more than the rest of a sweep
MANY_EVENTS = 40  # a column
ENOUGH_EVENTS = 10  # a column; uneven directions are then a few walls, and the data pin down the rest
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
    jumps: float = 0.0  # the acceptance rate of jumps along the profile of ρ, if there is one
    must_jump: bool = False  # however rarely they are accepted

    @property
    def best(self) -> float:
        """Of the two proposals that redraw everything."""
        return max(self.fits, self.jumps)


def may_freeze(target: Target) -> bool:
    return len(target.prior.orders) >= MANY_TERMS and not target.prior.smooths


def with_acceptance(found: Findings, tallies: np.ndarray, is_early: bool) -> Findings:
    """With many terms, try frozen scales once independent proposals fit, and give them up if they stop.

    `tallies` has the tries and acceptances of those proposals, of those at frozen scales, and of jumps in ρ.
    """
    if tallies[2, 0]:
        found = found._replace(jumps=(tallies[2, 1] + 0.5) / (tallies[2, 0] + 1))
    tried, accepted = tallies[int(found.is_steady)]
    fits = (accepted + 0.5) / (tried + 1)
    if not found.is_steady:
        is_steady = found.may_freeze and is_early and fits > FREEZING
        return found._replace(fits=fits, fresh_fits=fits, is_steady=is_steady)
    if fits < THAWING * found.fresh_fits:
        return found._replace(fits=found.fresh_fits, is_steady=False, may_freeze=False)
    return found._replace(fits=fits, is_steady=fits > FREEZING)


def with_shape(found: Findings, atanh_rhos: np.ndarray, step: float | None) -> Findings:
    """A ridge or a wall, once seen, is not forgotten. The trajectories' `step` is None at first."""
    has_ridge = bool(np.sinh(atanh_rhos).std() > RIDGE)
    is_walled = step is not None and step < WALLED
    return found._replace(has_ridge=found.has_ridge or has_ridge, is_walled=found.is_walled or is_walled)


def may_use_lines(target: Target, found: Findings) -> bool:
    return found.fits >= ALL_UNEVEN or found.is_walled or _has_enough_events(target)


def has_few_walls(target: Target, found: Findings) -> bool:
    return found.lines > 0 and _has_enough_events(target)


def _may_draw_terms(target: Target) -> bool:
    """Whether the prior is sparse, and the rows are one chunk with both responses and every column stored."""
    rows = target.rows
    is_plain = rows.kinds.tolist() == [BOTH_SEEN] and rows.intercept < 0
    return target.prior.sparse and is_plain and len(rows.tiles) <= CHUNK


def choose_rates(target: Target, moves: Moves, found: Findings, draws: np.ndarray | None) -> None:
    """Given enough `draws` to go by, moves that do little are also made rare."""
    prior, misfit = target.prior, _misfit(target, found.best)
    independent = 1 if draws is None else _independent_rate(target, found.fits)
    # The surrogate is a poor guide along a curved ridge, and jumps then take its place.
    moves.rho_jump.rate = found.must_jump
    if found.jumps and not found.is_steady and (found.must_jump or found.jumps >= found.fits):
        moves.rho_jump.rate = max(found.must_jump, _independent_rate(target, found.jumps))
        independent = 0.1 if found.jumps > SELDOM else independent
    moves.frozen.rate = found.is_steady * independent
    moves.independent.rate = 0.03 if found.is_steady else independent
    moves.sigma.rate = 1
    moves.sigma_with_fit.rate = target.regression.observed < 2 * len(target.regression.anchor)
    lines_suffice = found.is_walled and found.lines == prior.binary_size <= MOST_LINES
    moves.hamiltonian.rate = misfit * (0.02 if lines_suffice else 1)
    moves.rescaling.rate = 2 * misfit
    moves.rho.rate = (2 - lines_suffice) * misfit * prior.joint
    # Until there are draws to go by, a ridge is assumed: without these moves a chain may never find it.
    follows_ridge = found.has_ridge or found.is_walled or draws is None
    moves.shear.rate = follows_ridge * misfit * (prior.joint or lines_suffice)
    moves.rho_with_fit.rate = follows_ridge * misfit * prior.joint * (1 + found.has_ridge)
    # Trajectories cross many uneven directions at once, but are no help with a few, or with walls.
    has_lines = found.lines and (moves.hamiltonian.rate < 1 or found.lines <= FEW_LINES or found.is_walled)
    has_walls = has_few_walls(target, found)
    moves.line.rate = min(max(found.lines, FEW_LINES), MOST_LINES) if has_lines or has_walls else 0
    # Only the prior holds α beyond a wall, so several walls make a funnel with τ₁.
    moves.stretch.rate = 2 * (has_walls and found.lines > 1 and prior.nu > 0)
    _choose_rates_of_scales(target, moves, found, draws)


def _choose_rates_of_scales(target: Target, moves: Moves, found: Findings, draws: np.ndarray | None) -> None:
    prior = target.prior
    moves.scales.rate = prior.nu > 0 or bool(prior.smooths)
    moves.smooth_sd.rate = len(prior.smooths)
    for response, move in enumerate((moves.r_binary, moves.r_continuous)):
        move.rate = prior.nu > 0 if draws is None else _transport_rate(target, draws, response)
    for move in (moves.local_binary, moves.local_continuous):  # each λ about once
        move.rate = prior.sparse * math.ceil(move.largest_step) / math.floor(move.step + 1)
    # Where the surrogate is poor, the horseshoe's moves that need none do more, and cost less.
    moves.terms.rate = by_terms = found.fits < SELDOM and _may_draw_terms(target)
    moves.global_binary.rate = 3 * by_terms
    moves.global_continuous.rate = by_terms
    if by_terms:
        moves.local_binary.rate = 0
        moves.scales.rate = 2
    if by_terms and len(prior.orders) >= MANY_TERMS:  # these then cost more than they gain
        moves.r_binary.rate *= 0.1
        moves.r_continuous.rate *= 0.1
        moves.local_continuous.rate *= 0.5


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


def _has_enough_events(target: Target) -> bool:
    return target.rows.rarer >= ENOUGH_EVENTS * target.prior.binary_size


def _independent_rate(target: Target, fits: float) -> float:
    """The weak prior has no scales to move, and spends that time on making up for rejections."""
    if fits <= 0.15:
        return 0.1
    return 1.0 if target.prior.nu else min(1 / fits**2, 2.0)


def _transport_rate(target: Target, draws: np.ndarray, response: int) -> float:
    """Rarely, unless r wanders further than its draws given the coefficients could take it."""
    block = target.prior.blocks[response]
    orders = target.prior.orders[block.start : block.stop]
    if not orders.any():
        return 0.0
    log_variance = draws[:, block.log_tau2_at] - np.logaddexp(0, -draws[:, block.logit_r_at])
    excess = log_variance.var() * np.count_nonzero(orders) / 2 - 1
    return float(np.clip(excess / 2, 0.2 * min(1, MANY_TERMS / len(orders)) ** 2, 1))
