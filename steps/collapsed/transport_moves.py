"""Moves that change r, σ or a smooth's standard deviation, and carry one response's coefficients along.

The coefficients keep their standardised position in the surrogate's conditional Gaussian. So those
that the data pin down stay put, and those that the prior holds are scaled with it.
"""

import numpy as np

from blqq_pymc.compiler.compilation import helper
from blqq_pymc.compiler.pointers import compiled_once
from blqq_pymc.compiler.structs import Struct
from blqq_pymc.steps.collapsed.context import (
    Conditional,
    Response,
    Work,
    factorize,
    note_position,
    random_change,
    restore_position,
)
from blqq_pymc.steps.collapsed.surrogate import Surrogate
from blqq_pymc.steps.collapsed.target import (
    State,
    set_log_sigma,
    update_hyperprior,
)
from blqq_pymc.steps.numerics.linear_algebra import (
    add_multiple,
    dot,
    log_determinant,
    solve_transposed,
)
from blqq_pymc.steps.scales.blocks import (
    logit_r_density,
    rescale,
    rescale_smooth,
    smooth_density,
    smooth_quantile,
)
from blqq_pymc.steps.scales.hierarchy import log_stretch, logit_r_at
from blqq_pymc.steps.scales.papers_prior import (
    CONTINUOUS,
)

MOST_SHRINKS = 12


@compiled_once
def _condition(
    surrogate: Surrogate, block: Conditional, state: State, binary_weight: float, precision: float
) -> float:
    """Form the block's Gaussian at the state's scales, and return the log determinant of its factor."""
    scale, mean, y_weight = block.scale, block.mean, precision * precision
    for j in range(len(scale)):
        scale[j] = mean[j] = 0.0
        if j < block.size:
            scale[j] = state.scale[block.start + j]
            linear = binary_weight * block.pull[j] + y_weight * surrogate.linear_of_y[block.start + j]
            mean[j] = scale[j] * linear
    factorize(surrogate, block, binary_weight, y_weight, surrogate.s2, 1.0)
    solve_transposed(block.factor, mean)
    return log_determinant(block.factor)


@helper
def _note_pull(surrogate: Surrogate, block: Conditional, state: State) -> None:
    """The block's linear term in the binary surrogate, given the rest of θ."""
    pull = block.pull
    change = state.log_sigma - surrogate.log_sigma
    for j in range(len(pull)):
        at = block.start + j
        pull[j] = surrogate.linear_of_binary[at] + change * surrogate.by_log_sigma[at]
    for k in range(len(state.white)):
        if not block.start <= k < block.start + block.size:
            others = surrogate.of_binary[k, block.start :]
            add_multiple(-state.white[k] * state.scale[k], others, pull)


@compiled_once
def propose_r(of: Response, work: Work) -> float:
    """r by a slice step on the surrogate, with the response's coefficients integrated out."""
    prior, surrogate, rng = work.target.prior, work.surrogate, work.rng
    response, block = of.index, work.by_response[of.index]
    proposal, mean = work.proposal, block.mean
    _note_pull(surrogate, block, proposal)
    current = logit_r = proposal.logit_r[response]
    depth = rng.standard_exponential()
    left, right, level, old_density, old_log_det = 0.0, 1.0, 0.0, 0.0, 0.0
    for shrinks in range(MOST_SHRINKS + 1):
        log_det = _condition(surrogate, block, proposal, 1.0, proposal.scale[len(prior.orders)])
        density = 0.5 * dot(mean, mean) - log_det
        density += logit_r_density(prior, logit_r, proposal.log_r[response])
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
        logit_r = proposal.logit_r[response] = logit_r_at(prior, level)
        rescale(prior, proposal, response)
    return -np.inf


@compiled_once
def propose_smooth_sd(own: Struct, work: Work) -> float:
    """The same for the smooths in turn. The slice is found among the prior's quantiles."""
    prior, surrogate, rng, proposal = work.target.prior, work.surrogate, work.rng, work.proposal
    k = work.tried % len(prior.smooths)
    block, current = work.by_response[prior.smooths[k].block], proposal.log_smooth_sd[k]
    _note_pull(surrogate, block, proposal)
    depth = rng.standard_exponential()
    left, right, level, old_evidence, old_log_det = 0.0, 1.0, 0.0, 0.0, 0.0
    for shrinks in range(2 * MOST_SHRINKS + 1):
        log_det = _condition(surrogate, block, proposal, 1.0, proposal.scale[len(prior.orders)])
        evidence = 0.5 * dot(block.mean, block.mean) - log_det
        if shrinks == 0:
            old_evidence, old_log_det = evidence, log_det
            note_position(block, proposal)
        elif evidence - old_evidence > -depth:
            restore_position(block, proposal)
            update_hyperprior(prior, proposal)
            of_prior = smooth_density(current) - smooth_density(proposal.log_smooth_sd[k])
            return (old_evidence - evidence) + of_prior + (old_log_det - log_det)
        elif proposal.log_smooth_sd[k] < current:
            left = level
        else:
            right = level
        level = left + (right - left) * rng.random()
        proposal.log_smooth_sd[k] = smooth_quantile(level)
        rescale_smooth(prior, proposal, k)
    return -np.inf


@compiled_once
def propose_sigma_with_fit(own: Struct, work: Work) -> float:
    """A step in log σ that tightens or loosens the fit of y to match, for when terms rival rows."""
    prior, surrogate = work.target.prior, work.surrogate
    block, change = work.by_response[CONTINUOUS], random_change(work)
    proposal, p = work.proposal, len(prior.orders)
    old_log_det = _condition(surrogate, block, proposal, 0.0, proposal.scale[p])
    note_position(block, proposal)
    set_log_sigma(prior, proposal, proposal.log_sigma + change)
    log_det = _condition(surrogate, block, proposal, 0.0, proposal.scale[p])
    restore_position(block, proposal)
    update_hyperprior(prior, proposal)
    return old_log_det - log_det
