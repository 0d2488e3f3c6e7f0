"""The horseshoe's moves: local scales with their coefficients carried along, and the global scales."""

import math

from blqq_pymc.compiler.pointers import compiled_once
from blqq_pymc.compiler.simd import TILE, load_tile, store
from blqq_pymc.compiler.structs import Struct
from blqq_pymc.steps.collapsed.context import (
    Response,
    Work,
    random_change,
)
from blqq_pymc.steps.collapsed.target import (
    exact_pass,
    update_hyperprior,
    update_smooth,
)
from blqq_pymc.steps.numerics.linear_algebra import (
    dot,
)
from blqq_pymc.steps.numerics.link import apply_link
from blqq_pymc.steps.numerics.variates import accepts
from blqq_pymc.steps.scales.blocks import fill_deviations, local_share, rescale
from blqq_pymc.steps.scales.horseshoe import draw_local, move_local
from blqq_pymc.steps.scales.papers_prior import (
    BINARY,
)


@compiled_once
def propose_locals(of: Response, work: Work) -> float:
    """Update the λ of some neighbours in turn, each with its coefficient integrated out of the surrogate.

    Their number is the step's size. Either direction is as likely, which makes the whole reversible.
    """
    prior, surrogate, rng, state = work.target.prior, work.surrogate, work.rng, work.proposal
    theta, block = state.spare[: len(state.white)], prior.blocks[of.index]
    fill_deviations(state, theta)
    tau2, odds = math.exp(state.log_tau2[of.index]), math.exp(state.logit_r[of.index])
    y_weight, change = state.scale[len(prior.orders)] ** 2, state.log_sigma - surrogate.log_sigma
    size, correction = block.stop - block.start, 0.0
    first, stride = int(size * rng.random()), 1 if rng.random() < 0.5 else size - 1
    for done in range(int(work.step) + 1):
        j = block.start + (first + done * stride) % size
        if prior.orders[j]:
            theta[j] = 0.0
            pull = (
                surrogate.linear_of_binary[j]
                + change * surrogate.by_log_sigma[j]
                - dot(theta, surrogate.of_binary[j])
            )
            pull += y_weight * (surrogate.linear_of_y[j] - dot(theta, surrogate.of_y[j]))
            information = surrogate.of_binary[j, j] + y_weight * surrogate.of_y[j, j]
            correction += move_local(state, j, tau2, odds, pull, information, rng)
            theta[j] = state.white[j] * state.scale[j]
    return correction


@compiled_once
def draw_terms(own: Struct, work: Work) -> float:
    """Metropolis within Gibbs for each shrunk entry of α, with no surrogate. The rows must be one chunk.

    A coefficient and its λ are proposed from their prior, which suits a small one. Then λ is drawn given the
    coefficient, which suits a large one. Each row's index is kept, so a proposal reads only one column.
    """
    prior = work.target.prior
    rows = work.target.rows
    state = work.state
    chunk = work.scratch.chunk
    rng = work.rng
    tau2, odds = math.exp(state.log_tau2[BINARY]), math.exp(state.logit_r[BINARY])
    exact_pass(work.target, state, work.scratch, False, -math.inf)
    indices, trial, count = chunk.indices, chunk.spare, len(rows.tiles) * TILE
    first = value = apply_link(rows.links[0], True, indices, rows.weights, count, chunk.slopes, False)
    for j in range(prior.binary_size):
        if not prior.orders[j]:
            continue
        alpha, local = state.white[j] * state.scale[j], abs(rng.standard_normal() / rng.standard_normal())
        new = rng.standard_normal() * math.sqrt(tau2 * local_share(odds, local))
        for at in range(0, count, TILE):
            column = load_tile(rows.tiles, at * rows.tiles.shape[1] + j * TILE)
            store(trial, at, load_tile(indices, at) + (new - alpha) * column)
        new_value = apply_link(rows.links[0], True, trial, rows.weights, count, chunk.slopes, False)
        if accepts(rng, new_value - value):
            indices, trial = trial, indices
            value, alpha, state.local[j] = new_value, new, local
        state.local[j] = draw_local(state.local[j], tau2, odds, alpha, 0.0, rng)
        state.scale[j] = math.sqrt(tau2 * local_share(odds, state.local[j]))
        state.white[j] = alpha / state.scale[j]
        work.scratch.passes += 1
    state.lower = state.upper = state.lower + (value - first)
    update_smooth(work.target, state, work.scratch)
    return 1.0


@compiled_once
def propose_global(of: Response, work: Work) -> float:
    """A step in logit r in the non-centred form: small coefficients are scaled, and the slab's stay."""
    work.proposal.logit_r[of.index] += random_change(work)
    rescale(work.target.prior, work.proposal, of.index)
    update_hyperprior(work.target.prior, work.proposal)
    return 0.0
