"""Moves that change r or σ and carry one response's coefficients along.

The coefficients keep their standardised position in the surrogate's conditional Gaussian. So those
that the data pin down stay put, and those that the prior holds are scaled with it.
"""

import numpy as np

from blqq_pymc.steps.collapsed.context import (
    MEAN,
    PULL,
    SCALE,
    Block,
    Work,
    factorize,
    note_position,
    restore_position,
)
from blqq_pymc.steps.collapsed.surrogate import BY_LOG_SIGMA, OF_BINARY, OF_Y, Surrogate
from blqq_pymc.steps.collapsed.target import (
    LOG_R,
    State,
    copy_state,
    rescale_response,
    set_log_sigma,
    update_hyperprior,
)
from blqq_pymc.steps.numerics.compilation import helper
from blqq_pymc.steps.numerics.linear_algebra import (
    add_multiple,
    dot,
    log_determinant,
    solve_transposed,
)
from blqq_pymc.steps.parameters import LOG_SIGMA, LOGIT_R, Prior, logit_r_density
from blqq_pymc.steps.scales.slices import log_stretch, logit_r_at

MOST_SHRINKS = 12


@helper
def _condition(
    surrogate: Surrogate, block: Block, state: State, binary_weight: float, precision: float
) -> float:
    """Form the block's Gaussian at the state's scales, and return the log determinant of its factor."""
    scale, mean, y_weight = block.vectors[SCALE], block.vectors[MEAN], precision * precision
    for j in range(len(scale)):
        scale[j] = mean[j] = 0.0
        if j < block.size:
            scale[j] = state.scale[block.start + j]
            linear = (
                binary_weight * block.vectors[PULL, j] + y_weight * surrogate.linears[OF_Y, block.start + j]
            )
            mean[j] = scale[j] * linear
    factorize(surrogate, block, binary_weight, y_weight, surrogate.s2, np.float64(1))
    solve_transposed(block.factor, mean)
    return log_determinant(block.factor)


@helper
def _note_pull(surrogate: Surrogate, block: Block, state: State) -> None:
    """The block's linear term in the binary surrogate, given the rest of θ."""
    pull = block.vectors[PULL]
    change = state.scalars[LOG_SIGMA] - surrogate.log_sigma
    for j in range(len(pull)):
        at = block.start + j
        pull[j] = surrogate.linears[OF_BINARY, at] + change * surrogate.linears[BY_LOG_SIGMA, at]
    for k in range(len(state.white)):
        if not block.start <= k < block.start + block.size:
            others = surrogate.curvatures[OF_BINARY, k, block.start :]
            add_multiple(-state.white[k] * state.scale[k], others, pull)


@helper
def propose_r(
    prior: Prior, surrogate: Surrogate, work: Work, block: Block, response: int, rng: np.random.Generator
) -> float:
    """r by a slice step on the surrogate, with the response's coefficients integrated out."""
    proposal, mean = work.proposal, block.vectors[MEAN]
    copy_state(work.state, proposal)
    _note_pull(surrogate, block, proposal)
    current = logit_r = proposal.scalars[LOGIT_R + response]
    depth = rng.standard_exponential()
    left, right, level, old_density, old_log_det = 0.0, 1.0, 0.0, 0.0, 0.0
    for shrinks in range(MOST_SHRINKS + 1):
        log_det = _condition(surrogate, block, proposal, np.float64(1), proposal.scale[len(prior.orders)])
        density = 0.5 * dot(mean, mean) - log_det
        density += logit_r_density(prior, logit_r, proposal.scalars[LOG_R + response])
        if shrinks == 0:
            old_density, old_log_det = density, log_det
            note_position(block, proposal)
        elif (density - old_density) + (log_stretch(prior, logit_r) - log_stretch(prior, current)) > -depth:
            restore_position(block, proposal)
            update_hyperprior(prior, proposal)
            return (old_density - density) + (old_log_det - log_det)
        elif logit_r < current:
            left = level
        else:
            right = level
        level = left + (right - left) * rng.random()
        logit_r = proposal.scalars[LOGIT_R + response] = logit_r_at(prior, level)
        rescale_response(prior, proposal, response)
    return -np.inf


@helper
def propose_sigma_with_fit(
    prior: Prior, surrogate: Surrogate, work: Work, block: Block, change: float
) -> float:
    """A step in log σ that tightens or loosens the fit of y to match, for when terms rival rows."""
    proposal, p = work.proposal, len(prior.orders)
    copy_state(work.state, proposal)
    old_log_det = _condition(surrogate, block, proposal, np.float64(0), proposal.scale[p])
    note_position(block, proposal)
    set_log_sigma(prior, proposal, proposal.scalars[LOG_SIGMA] + change)
    log_det = _condition(surrogate, block, proposal, np.float64(0), proposal.scale[p])
    restore_position(block, proposal)
    update_hyperprior(prior, proposal)
    return old_log_det - log_det
