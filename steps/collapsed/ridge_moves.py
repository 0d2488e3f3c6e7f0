"""Moves for posteriors that no one Gaussian fits.

When ρ nears ±1, the binary likelihood pins c = α − λδ far more tightly than any of its three parts. The
ridge is curved, so two moves follow it: one in β₂ and one in ρ. Under separation the likelihood is flat on
one side and a wall on the other, and plain steps along fixed lines do better than gradients.
"""

import math

from blqq_pymc.compiler.pointers import compiled_once
from blqq_pymc.compiler.structs import Matrix, Struct, Vector
from blqq_pymc.steps.collapsed.context import (
    Work,
    factorize,
    random_change,
)
from blqq_pymc.steps.collapsed.scale_moves import scale_binary
from blqq_pymc.steps.collapsed.target import (
    residual_squares,
)
from blqq_pymc.steps.numerics.linear_algebra import (
    add_multiple,
    solve,
    solve_transposed,
)
from blqq_pymc.steps.scales.papers_prior import (
    BINARY,
    CONTINUOUS,
)


class Lines(Struct):
    """Directions for α."""

    directions: Matrix
    lengths: Vector  # the posterior's spread along each, over the prior's
    projection: Matrix  # of α on the directions' span


@compiled_once
def propose_along_line(lines: Lines, work: Work) -> float:
    """A step along the lines in turn. Where the likelihood is flat, it should grow with the prior's scale."""
    prior, change = work.target.prior, random_change(work)
    line, proposal = work.tried % len(lines.lengths), work.proposal
    squares = 0.0
    for j in range(prior.binary_size):
        white = lines.directions[line, j] / proposal.scale[j]
        squares += white * white
    change *= lines.lengths[line] / math.sqrt(squares)
    for j in range(prior.binary_size):
        proposal.white[j] += change * lines.directions[line, j] / proposal.scale[j]
    return 0.0


@compiled_once
def propose_stretch(lines: Lines, work: Work) -> float:
    """Scale τ₁, and α only within the lines' span. The rest of α, which the data pin down, stays."""
    prior, state, proposal, change = work.target.prior, work.state, work.proposal, random_change(work)
    scale_binary(work, change)
    for j in range(prior.binary_size):
        within = 0.0
        for k in range(prior.binary_size):
            within += lines.projection[j, k] * state.white[k] * state.scale[k]
        proposal.white[j] = (state.white[j] * state.scale[j] + math.expm1(change) * within) / proposal.scale[
            j
        ]
    return (len(lines.lengths) - prior.binary_size + prior.own_binary) * change


@compiled_once
def propose_shear(own: Struct, work: Work) -> float:
    """β₂ at fixed c, from its Gaussian given y and the priors of β₂ and α. Returns the correction.

    Marginal rows pull away from that Gaussian, so with any it only shapes a random step. An entry whose
    column z's formula lacks has no α to make up for it, and stays.
    """
    prior, regression, surrogate = work.target.prior, work.target.regression, work.surrogate
    state, proposal, block = work.state, work.proposal, work.by_response[CONTINUOUS]
    p1, kappa, precision = prior.binary_size, state.white[len(prior.orders)], state.scale[len(prior.orders)]
    scale, mean = block.scale, block.mean
    of_beta, of_alpha = block.position, block.pull  # what a unit step adds to `white`
    residual_squares(work.target, state, work.scratch)
    for k in range(len(scale)):
        scale[k] = mean[k] = of_beta[k] = 0.0
        if k < block.size and regression.columns[k] < p1:
            j = regression.columns[k]
            stretch = math.sqrt(1 + kappa * kappa) if prior.own_sds[j] else 1.0
            of_own, of_other = state.scale[j] * stretch, kappa * precision * state.scale[p1 + k]
            size = math.hypot(of_own, of_other)
            of_beta[k] = of_own / size
            of_alpha[k] = of_other / size * stretch
            scale[k] = of_beta[k] * state.scale[p1 + k]
            mean[k] = scale[k] * precision * precision * (regression.cross[k] - work.scratch.gram_shift[k])
            mean[k] -= of_beta[k] * state.white[p1 + k] + of_other / size / stretch * state.white[j]
    factorize(surrogate, block, 0.0, precision * precision, 1.0, 1.0)
    solve_transposed(block.factor, mean)
    correction = 0.0
    for k in range(block.size):
        noise = work.rng.standard_normal()
        if work.target.rows.has_marginal:
            mean[k] = work.step * noise
        else:
            correction += 0.5 * (noise * noise - mean[k] * mean[k])
            mean[k] += noise
    solve(block.factor, mean)
    for k in range(block.size):
        if regression.columns[k] < p1:
            proposal.white[p1 + k] += of_beta[k] * mean[k]
            proposal.white[regression.columns[k]] += of_alpha[k] * mean[k]
    return correction


@compiled_once
def propose_rho_with_fit(own: Struct, work: Work) -> float:
    """A step in atanh ρ at fixed β₂, with α following its regression on λ there."""
    prior, regression, surrogate = work.target.prior, work.target.regression, work.surrogate
    block = work.by_response[BINARY]
    change = random_change(work) * math.exp(
        0.8 * work.rng.standard_normal()
    )  # far longer steps suit ρ near 0
    proposal, p1, p = work.proposal, prior.binary_size, len(prior.orders)
    scale, slope = block.scale, block.mean
    for j in range(len(scale)):
        scale[j], slope[j] = proposal.scale[j] if j < p1 else 0.0, surrogate.across[-1, j]
    for k in range(p - p1):
        shift = proposal.white[p1 + k] * proposal.scale[p1 + k] - regression.anchor[k]
        add_multiple(-shift, surrogate.across[regression.columns[k]], slope)
    for j in range(len(scale)):
        slope[j] *= scale[j]
    factorize(surrogate, block, 1.0, 0.0, surrogate.s2, 1.0)
    solve_transposed(block.factor, slope)
    solve(block.factor, slope)
    old = proposal.white[p]
    new = proposal.white[p] = math.sinh(math.asinh(old) + change)
    for j in range(p1):
        proposal.white[j] -= slope[j] * (new - old) * proposal.scale[p]
    return 0.5 * math.log((1 + new * new) / (1 + old * old))
