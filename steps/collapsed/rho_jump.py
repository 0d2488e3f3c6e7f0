"""A jump along the profile of ρ, which works in the model's own coordinates."""

import math

from blqq_pymc.compiler.pointers import compiled_once
from blqq_pymc.steps.collapsed.context import Work
from blqq_pymc.steps.collapsed.target import set_log_sigma, update_hyperprior
from blqq_pymc.steps.numerics.profile_jumps import ProfileJumps, jump
from blqq_pymc.steps.scales.blocks import rescale
from blqq_pymc.steps.scales.papers_prior import BINARY


@compiled_once
def propose_rho_jump(own: ProfileJumps, work: Work) -> float:
    """It holds τ₁ and not τ̃, so the factor s is in the scale of a shrunk β₁, and in the rest's `white`."""
    prior, state = work.target.prior, work.proposal
    p1, p = prior.binary_size, len(prior.orders)
    old_s = 1 / math.sqrt(1 + state.white[p] * state.white[p])
    for j in range(len(own.scale)):
        own.white[j] = state.white[j] if j < p else 0.0
        own.scale[j] = state.scale[j] if j < p else 1.0
        if j < p1 and prior.own_sds[j]:
            own.white[j] *= old_s
        elif j < p1:
            own.scale[j] *= old_s
    own.white[prior.log_sigma_at] = state.log_sigma
    own.white[own.at] = math.asinh(state.white[p])

    correction = jump(own, work.rng)

    new_s = 1 / math.cosh(own.white[own.at])
    for j in range(p):
        state.white[j] = own.white[j] / (new_s if j < p1 and prior.own_sds[j] else 1.0)
    state.white[p] = math.sinh(own.white[own.at])
    set_log_sigma(prior, state, own.white[prior.log_sigma_at])
    if prior.nu:
        state.log_tau2[BINARY] += 2 * math.log(old_s / new_s)
        rescale(prior, state, BINARY)
    update_hyperprior(prior, state)
    return correction + (prior.own_binary + 1) * math.log(old_s / new_s)
