"""The mixture's own coordinates, their prior, and how the other parameters are tied to them.

The data pin down the overall mean, spread and correlation far better than the mixture's shape. So the two
intercepts, σ, ρ and the size of the probit slopes follow curved ridges as the shape changes. The sampler
moves their departures from a regression on `fill_features`, which warm-up fits. Any such *ties* are exact.
"""

import math
from typing import NamedTuple

import numpy as np

from blqq_pymc.models.laws.mixture import LOG_RATIO_SD, SHARE_SHAPES, SHIFT_SD
from blqq_pymc.steps import parameters
from blqq_pymc.steps.general.components import ATANH, LOG_SD, LOG_SHARE, OF_U, OF_Y, PARAMETERS
from blqq_pymc.steps.numerics.compilation import helper
from blqq_pymc.steps.parameters import Prior, log_sech_squared, log_sigma_density

COMPONENTS = 2
SIGMA, RHO, SHARE, SHIFT_U, SHIFT_Y, SPREAD, WIDER_RHO = range(COORDINATES := 7)
IN_DRAW = np.array(
    [
        parameters.LOG_SIGMA,
        parameters.ATANH_RHO,
        parameters.LOGIT_SHARE,
        parameters.BINARY_SHIFT,
        parameters.CONTINUOUS_SHIFT,
        parameters.LOG_LOG_RATIO,
        parameters.ATANH_WIDER_RHO,
    ]
)
JOINT_ONLY = [RHO, SHIFT_U, WIDER_RHO]
# What is tied: log σ and atanh ρ, and then these.
INTERCEPT_U, INTERCEPT_Y, LOG_STRETCH = range(2, TIED := 5)
LOG_PRIOR, LAW = TIED, TIED + 1  # in what `unfold` writes, after the tied offsets
UNFOLDED = LAW + COMPONENTS * PARAMETERS
FEATURES, LINEAR = 20, 6
KNEE = 0.04  # log(σ₂/σ) is KNEE × softplus(SPREAD / KNEE), which has no steep wall on either side
SHAPE_A, SHAPE_B = SHARE_SHAPES


class Ties(NamedTuple):
    weights: np.ndarray  # (tied, feature)
    sd: float  # y's overall spread and correlation, roughly
    rho: float


def no_ties(sd: float, rho: float) -> Ties:
    return Ties(np.zeros((TIED, FEATURES)), float(sd), float(rho))


@helper
def unfold(prior: Prior, ties: Ties, law: np.ndarray, features: np.ndarray, out: np.ndarray) -> None:
    """From the coordinates to the tied offsets, their log prior, and each component's parameters."""
    log_main, log_ratio = -_softplus(law[SHARE]), log_ratio_at(law[SPREAD])
    log_share, wider_rho = log_main + law[SHARE], _tanh(law[WIDER_RHO])
    fill_features(ties, law, math.exp(log_share), log_ratio, wider_rho, features)
    for j in range(TIED):
        out[j] = 0.0
        for f in range(FEATURES):
            out[j] += ties.weights[j, f] * features[f]
    log_sigma, atanh_rho = law[SIGMA] + out[SIGMA], law[RHO] + out[RHO]
    squares = (law[SHIFT_U] ** 2 + law[SHIFT_Y] ** 2) / SHIFT_SD**2 + (log_ratio / LOG_RATIO_SD) ** 2
    value = SHAPE_A * log_share + SHAPE_B * log_main - 0.5 * squares + (law[SPREAD] - log_ratio) / KNEE
    value += log_sech_squared(atanh_rho) + log_sech_squared(law[WIDER_RHO])
    out[LOG_PRIOR] = value + log_sigma_density(prior, log_sigma)
    main, wider = out[LAW:], out[LAW + PARAMETERS :]
    main[LOG_SHARE], main[OF_U], main[OF_Y], main[LOG_SD], main[ATANH] = log_main, 0, 0, log_sigma, atanh_rho
    wider[LOG_SHARE], wider[OF_U], wider[OF_Y] = log_share, law[SHIFT_U], law[SHIFT_Y]
    wider[LOG_SD], wider[ATANH] = log_sigma + log_ratio, law[WIDER_RHO]


@helper
def unfold_normal(prior: Prior, law: np.ndarray, out: np.ndarray) -> None:
    """The same for normal errors, which are one component, with no shape to be tied to."""
    for j in range(UNFOLDED):
        out[j] = 0.0
    out[LOG_PRIOR] = log_sech_squared(law[RHO]) + log_sigma_density(prior, law[SIGMA])
    out[LAW + LOG_SD], out[LAW + ATANH] = law[SIGMA], law[RHO]


@helper
def fill_features(
    ties: Ties, law: np.ndarray, share: float, log_ratio: float, wider_rho: float, out: np.ndarray
) -> None:
    """The shape, and what it adds to the errors' moments up to the fourth."""
    of_u, of_y, ratio = law[SHIFT_U], law[SHIFT_Y] / ties.sd, math.exp(log_ratio)
    between, skew, excess = share * (1 - share), 1 - 2 * share, wider_rho * ratio - ties.rho
    variance_u = 1 + between * of_u * of_u
    unit_u = of_u / math.sqrt(variance_u)
    out[0], out[1], out[2], out[3], out[4], out[5] = 1.0, share, of_u, of_y, log_ratio, wider_rho
    out[6], out[7] = share * of_u, share * of_y
    out[8], out[9] = math.log(1 + share * (ratio * ratio - 1)), math.log(variance_u)
    out[10] = between * of_y * of_y / (1 + between * of_y * of_y)
    out[11], out[12] = out[10] * out[10], out[9] * out[9]
    out[13], out[14] = share * unit_u * of_y, share * excess / (1 - 0.9 * share)
    out[15], out[16] = between * skew * unit_u**3, between * (1 - 6 * between) * unit_u**4
    out[17], out[18] = between * skew * unit_u * unit_u * of_y, between * unit_u * excess
    of_rho = out[13] + out[14] - 0.5 * ties.rho * (out[8] + out[9] + out[10])
    out[19] = of_rho * of_rho / (1 + of_rho * of_rho)


@helper
def draw_in(ties: Ties, law: np.ndarray, joint: bool, log_factor: float) -> float:
    """Scale the wider component's differences from the other. It returns the log Jacobian."""
    factor = math.exp(log_factor)
    law[SHIFT_U], law[SHIFT_Y], law[SPREAD] = (
        factor * law[SHIFT_U],
        factor * law[SHIFT_Y],
        factor * law[SPREAD],
    )
    typical = math.atanh(ties.rho)
    law[WIDER_RHO] = typical + factor * (law[WIDER_RHO] - typical)
    return (4 if joint else 2) * log_factor


@helper
def log_ratio_at(spread: float) -> float:
    return KNEE * _softplus(spread / KNEE)


def spread_at(log_ratio: np.ndarray) -> np.ndarray:
    return log_ratio + KNEE * np.log(-np.expm1(-log_ratio / KNEE))


@helper
def _softplus(x: float) -> float:
    """Unlike `log_sigmoid`, it keeps its digits far below zero, since a draw holds its logarithm."""
    return max(x, 0.0) + math.log1p(math.exp(-abs(x)))


@helper
def _tanh(x: float) -> float:
    return 1 - 2 / (1 + math.exp(2 * x))
