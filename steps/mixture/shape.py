"""The mixture's shape: the features that the other parameters follow, and long steps in it."""

import math

from blqq_pymc.compiler.pointers import compiled_once
from blqq_pymc.compiler.structs import Struct
from blqq_pymc.steps.engine.moves import enter_model, leave_model
from blqq_pymc.steps.engine.normal import ATANH_RHO
from blqq_pymc.steps.engine.priors import sigmoid
from blqq_pymc.steps.engine.reparameterisation import Features
from blqq_pymc.steps.engine.workspace import Workspace
from blqq_pymc.steps.mixture.kernel import (
    LOGIT_SHARE,
    SHIFT_OF_U,
    SHIFT_OF_Y,
    SPREAD,
    WIDER_ATANH_RHO,
    log_ratio_at,
)

FEATURES, LINEAR_FEATURES = 19, 5


class Shape(Struct):
    first: int  # the law's first coordinate
    intercept: int  # z's, or −1
    joint: bool
    sd: float  # the errors' overall spread and correlation, roughly
    rho: float


@compiled_once
def fill_features(shape: Shape, features: Features) -> float:
    """The shape, and what it adds to the errors' moments up to the fourth."""
    law = features.point[shape.first :]
    share, of_u, of_y = sigmoid(law[LOGIT_SHARE]), law[SHIFT_OF_U], law[SHIFT_OF_Y] / shape.sd
    log_ratio, wider_rho = log_ratio_at(law[SPREAD]), 2 * sigmoid(2 * law[WIDER_ATANH_RHO]) - 1
    ratio = math.exp(log_ratio)
    between, skew, excess = share * (1 - share), 1 - 2 * share, wider_rho * ratio - shape.rho
    unit_u = of_u / math.sqrt(1 + between * of_u * of_u)
    log_variance_of_u = math.log(1 + between * of_u * of_u)
    log_variance_within = math.log(1 + share * (ratio * ratio - 1))
    variance_between = between * of_y * of_y / (1 + between * of_y * of_y)
    covariance_between, covariance_within = share * unit_u * of_y, share * excess / (1 - 0.9 * share)
    of_rho = covariance_between + covariance_within
    of_rho -= 0.5 * shape.rho * (log_variance_within + log_variance_of_u + variance_between)
    values = (
        *(share, of_u, of_y, log_ratio, wider_rho),
        *(share * of_u, share * of_y),
        *(
            log_variance_within,
            log_variance_of_u,
            variance_between,
            variance_between**2,
            log_variance_of_u**2,
        ),
        *(covariance_between, covariance_within, of_rho * of_rho / (1 + of_rho * of_rho)),
        *(between * skew * unit_u**3, between * (1 - 6 * between) * unit_u**4),
        *(between * skew * unit_u * unit_u * of_y, between * unit_u * excess),
    )
    for j in range(len(values)):
        features.values[j] = values[j]
    return 0.0


@compiled_once
def propose_shape(shape: Shape, work: Workspace) -> float:
    """A long step in one of the shape's coordinates. A greater share draws the components together."""
    law, rng = work.proposal.white[shape.first :], work.rng
    j = LOGIT_SHARE + int((WIDER_ATANH_RHO + 1 - LOGIT_SHARE) * rng.random())
    if not work.target.free[shape.first + j]:
        return -math.inf
    change = math.exp(1 - 3 * rng.random()) * rng.standard_normal()
    law[j] += change * (shape.sd if j == SHIFT_OF_Y else 0.3 if j == SPREAD else 1.0)
    if j != LOGIT_SHARE:
        return 0.0
    log_factor = -0.7 * rng.random() * change
    factor, typical = math.exp(log_factor), math.atanh(shape.rho)
    for k in (SHIFT_OF_U, SHIFT_OF_Y, SPREAD):
        law[k] *= factor
    law[WIDER_ATANH_RHO] = typical + factor * (law[WIDER_ATANH_RHO] - typical)
    return (4 if shape.joint else 2) * log_factor


@compiled_once
def propose_along_ridge(shape: Shape, work: Workspace) -> float:
    """Move one component's probit intercept, its ρ, or both. The data barely mind if it has few events."""
    state, rng = work.proposal, work.rng
    log_jacobian = enter_model(work)
    reach, kind = math.exp(0.7 - 2 * rng.random()), rng.random()
    is_main = rng.random() < 0.8 and shape.intercept >= 0
    if kind < 0.7:
        change = reach * rng.standard_normal()
        state.white[shape.first + SHIFT_OF_U] += change
        if is_main:
            state.white[shape.intercept] -= change / state.scale[shape.intercept]
    if kind > 0.4:
        state.white[shape.first + (ATANH_RHO if is_main else WIDER_ATANH_RHO)] += (
            0.6 * reach * rng.standard_normal()
        )
    return log_jacobian + leave_model(work)
