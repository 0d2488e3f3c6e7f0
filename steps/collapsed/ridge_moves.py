"""Moves for posteriors that no one Gaussian fits.

When ρ nears ±1, the binary likelihood pins c = α − λδ far more tightly than any of its three parts. The
ridge is curved, so two moves follow it: one in β₂ and one in ρ. Under separation the likelihood is flat on
one side and a wall on the other, and plain steps along fixed lines do better than gradients.
"""

import math
from typing import NamedTuple

import numpy as np

from blqq_pymc.steps.collapsed.context import MEAN, POSITION, PULL, SCALE, Block, Work, factorize
from blqq_pymc.steps.collapsed.surrogate import Surrogate
from blqq_pymc.steps.collapsed.target import Gaussian, Target, copy_state, residual_squares
from blqq_pymc.steps.numerics.compilation import helper
from blqq_pymc.steps.numerics.linear_algebra import add_multiple, solve, solve_transposed
from blqq_pymc.steps.parameters import Prior


class Lines(NamedTuple):
    """Directions for α."""

    directions: np.ndarray
    lengths: np.ndarray  # the posterior's spread along each, over the prior's


@helper
def propose_along_line(prior: Prior, lines: Lines, work: Work, turn: int, change: float) -> float:
    """A step along the lines in turn. Where the likelihood is flat, it should grow with the prior's scale."""
    line, proposal = turn % len(lines.lengths), work.proposal
    copy_state(work.state, proposal)
    squares = 0.0
    for j in range(prior.binary_size):
        white = lines.directions[line, j] / proposal.scale[j]
        squares += white * white
    change *= lines.lengths[line] / math.sqrt(squares)
    for j in range(prior.binary_size):
        proposal.white[j] += change * lines.directions[line, j] / proposal.scale[j]
    return 0.0


@helper
def propose_shear(
    target: Target, surrogate: Surrogate, work: Work, block: Block, step: float, rng: np.random.Generator
) -> float:
    """β₂ at fixed c, from its Gaussian given y and the priors of β₂ and α. Returns the correction.

    Marginal rows pull away from that Gaussian, so with any it only shapes a random `step`. An entry whose
    column z's formula lacks has no α to make up for it, and stays.
    """
    prior, gaussian = target.prior, target.gaussian
    state, proposal, shifts = work.state, work.proposal, work.scratch.shifts
    p1, kappa, precision = prior.binary_size, state.white[len(prior.orders)], state.scale[len(prior.orders)]
    scale, mean = block.vectors[SCALE], block.vectors[MEAN]
    of_beta, of_alpha = block.vectors[POSITION], block.vectors[PULL]  # what a unit step adds to `white`
    residual_squares(gaussian, p1, state, shifts)
    for k in range(len(scale)):
        scale[k] = mean[k] = of_beta[k] = 0.0
        if k < block.size and gaussian.columns[k] < p1:
            j = gaussian.columns[k]
            stretch = math.sqrt(1 + kappa * kappa) if prior.own_sds[j] else 1.0
            own, tied = state.scale[j] * stretch, kappa * precision * state.scale[p1 + k]
            size = math.hypot(own, tied)
            of_beta[k], of_alpha[k] = own / size, tied / size * stretch
            scale[k] = of_beta[k] * state.scale[p1 + k]
            mean[k] = scale[k] * precision * precision * (gaussian.cross[k] - shifts[1, k])
            mean[k] -= of_beta[k] * state.white[p1 + k] + tied / size / stretch * state.white[j]
    factorize(surrogate, block, np.float64(0), precision * precision, np.float64(1), np.float64(1))
    solve_transposed(block.factor, mean)
    correction = 0.0
    for k in range(block.size):
        noise = rng.standard_normal()
        if target.rows.has_marginal:
            mean[k] = step * noise
        else:
            correction += 0.5 * (noise * noise - mean[k] * mean[k])
            mean[k] += noise
    solve(block.factor, mean)
    copy_state(state, proposal)
    for k in range(block.size):
        if gaussian.columns[k] < p1:
            proposal.white[p1 + k] += of_beta[k] * mean[k]
            proposal.white[gaussian.columns[k]] += of_alpha[k] * mean[k]
    return correction


@helper
def propose_rho_with_fit(
    prior: Prior, gaussian: Gaussian, surrogate: Surrogate, work: Work, block: Block, change: float
) -> float:
    """A step in atanh ρ at fixed β₂, with α following its regression on λ there."""
    proposal, p1, p = work.proposal, prior.binary_size, len(prior.orders)
    copy_state(work.state, proposal)
    scale, slope = block.vectors[SCALE], block.vectors[MEAN]
    for j in range(len(scale)):
        scale[j], slope[j] = proposal.scale[j] if j < p1 else 0.0, surrogate.across[-1, j]
    for k in range(p - p1):
        shift = proposal.white[p1 + k] * proposal.scale[p1 + k] - gaussian.anchor[k]
        add_multiple(-shift, surrogate.across[gaussian.columns[k]], slope)
    for j in range(len(scale)):
        slope[j] *= scale[j]
    factorize(surrogate, block, np.float64(1), np.float64(0), surrogate.s2, np.float64(1))
    solve_transposed(block.factor, slope)
    solve(block.factor, slope)
    old = proposal.white[p]
    new = proposal.white[p] = math.sinh(math.asinh(old) + change)
    for j in range(p1):
        proposal.white[j] -= slope[j] * (new - old) * proposal.scale[p]
    return 0.5 * math.log((1 + new * new) / (1 + old * old))
