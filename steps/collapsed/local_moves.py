"""The horseshoe's moves: local scales with their coefficients carried along, and the global scales."""

import math

import numpy as np

from blqq_pymc.steps.collapsed.context import Work
from blqq_pymc.steps.collapsed.surrogate import BY_LOG_SIGMA, OF_BINARY, OF_Y, Surrogate
from blqq_pymc.steps.collapsed.target import State, copy_state, rescale_response
from blqq_pymc.steps.numerics.compilation import helper
from blqq_pymc.steps.numerics.linear_algebra import dot
from blqq_pymc.steps.parameters import LOG_SIGMA, LOG_TAU2, LOGIT_R, Prior, block_of, local_share
from blqq_pymc.steps.scales.horseshoe import draw_global, draw_local

LEAST_INFORMATION = 1e-9  # over the slab's precision; a column of zeros has none


@helper
def propose_locals(
    prior: Prior, surrogate: Surrogate, work: Work, response: int, count: int, rng: np.random.Generator
) -> float:
    """Update the λ of `count` neighbours in turn, each with its coefficient integrated out of the surrogate.

    The coefficient keeps its standardised position, so it stays put if the data pin it down, and is scaled
    with λ if not. Either direction is as likely, which makes the whole reversible under the surrogate.
    """
    state, theta, p = work.proposal, work.scratch.theta, len(prior.orders)
    copy_state(work.state, state)
    fill_theta(state, theta)
    tau2, odds = math.exp(state.scalars[LOG_TAU2 + response]), math.exp(state.scalars[LOGIT_R + response])
    y_weight, change = state.scale[p] * state.scale[p], state.scalars[LOG_SIGMA] - surrogate.log_sigma
    start, stop = block_of(prior, response)
    size, curvatures, linears = stop - start, surrogate.curvatures, surrogate.linears
    first, stride, correction = int(size * rng.random()), 1 if rng.random() < 0.5 else size - 1, 0.0
    for done in range(count):
        j = start + (first + done * stride) % size
        if not prior.orders[j]:
            continue
        theta[j] = 0.0
        pull = (
            linears[OF_BINARY, j] + change * linears[BY_LOG_SIGMA, j] - dot(theta, curvatures[OF_BINARY, j])
        )
        pull += y_weight * (linears[OF_Y, j] - dot(theta, curvatures[OF_Y, j]))
        information = max(
            curvatures[OF_BINARY, j, j] + y_weight * curvatures[OF_Y, j, j], LEAST_INFORMATION / tau2
        )
        correction += move_local(state, j, tau2, odds, pull, information, rng)
        theta[j] = state.white[j] * state.scale[j]
    return correction


@helper
def move_local(
    state: State, j: int, tau2: float, odds: float, pull: float, information: float, rng: np.random.Generator
) -> float:
    """One λ and its coefficient, of which the surrogate is pull × θ − information × θ² / 2."""
    state.local[j] = draw_local(state.local[j], tau2, odds, pull / information, 1 / information, rng)
    old_sd, sd = state.scale[j], math.sqrt(tau2 * local_share(odds, state.local[j]))
    old_root, root = math.sqrt(1 + information * old_sd * old_sd), math.sqrt(1 + information * sd * sd)
    old_white = state.white[j]
    white = (old_white * old_root - pull * old_sd / old_root + pull * sd / root) / root
    state.white[j], state.scale[j] = white, sd
    old, new = old_white * old_sd, white * sd
    of_likelihood = (old - new) * (pull - 0.5 * information * (old + new))
    return of_likelihood + 0.5 * (white - old_white) * (white + old_white)


@helper
def draw_horseshoe(
    prior: Prior, state: State, response: int, theta: np.ndarray, tau_scale: float, rng: np.random.Generator
) -> None:
    """τ² and r at fixed coefficients."""
    fill_theta(state, theta)
    scalars, logit_r = state.scalars, state.scalars[LOGIT_R + response]
    scalars[LOG_TAU2 + response], scalars[LOGIT_R + response] = draw_global(
        prior, response, theta, state.local, logit_r, tau_scale, rng
    )
    rescale_response(prior, state, response)
    start, stop = block_of(prior, response)
    for j in range(start, stop):
        state.white[j] = theta[j] / state.scale[j]


@helper
def fill_theta(state: State, theta: np.ndarray) -> None:
    for j in range(len(theta)):
        theta[j] = state.white[j] * state.scale[j]
