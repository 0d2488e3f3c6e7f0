"""The kernel of mixture errors: two of the paper's normal laws, with each row's component summed out."""

import math

from blqq_pymc.compiler.compilation import helper
from blqq_pymc.compiler.lanes import absolute, greater, quotient, where_less
from blqq_pymc.compiler.pointers import compiled_once
from blqq_pymc.compiler.simd import TILE, store
from blqq_pymc.compiler.special import exponential, logarithm
from blqq_pymc.compiler.structs import Struct
from blqq_pymc.models.laws.mixture import LOG_RATIO_KNEE
from blqq_pymc.steps.engine.kernel import Chunk, Errors
from blqq_pymc.steps.engine.normal import (
    ATANH_RHO,
    LOG_SIGMA,
    Sampling,
    density_of,
    load_row,
    normal_of,
    set_component,
    slopes_of,
)
from blqq_pymc.steps.engine.priors import sigmoid, softplus

# The parameters after the main component's two. SPREAD is the coordinate of log(σ₂/σ).
LOGIT_SHARE, SHIFT_OF_U, SHIFT_OF_Y, SPREAD, WIDER_ATANH_RHO = range(2, 7)


@compiled_once
def mixture_kernel(sampling: Sampling, chunk: Chunk) -> float:
    parameters, by_predictors, by_parameters = chunk.parameters, chunk.slopes, chunk.slopes[2:]
    log_odds, of_u, of_y = parameters[LOGIT_SHARE], parameters[SHIFT_OF_U], parameters[SHIFT_OF_Y]
    log_main = -softplus(log_odds)
    share = sigmoid(log_odds)
    by_spread = sigmoid(parameters[SPREAD] / LOG_RATIO_KNEE)
    log_wider_sd = parameters[LOG_SIGMA] + log_ratio_at(parameters[SPREAD])
    main = normal_of(parameters[LOG_SIGMA], parameters[ATANH_RHO], chunk.kind, sampling.floor)
    wider = normal_of(log_wider_sd, parameters[WIDER_ATANH_RHO], chunk.kind, sampling.floor)
    for i in range(0, chunk.size, TILE):
        index, residual, sign = load_row(chunk, i)
        first = density_of(main, index, residual, sign)
        second = density_of(wider, index + of_u, residual - of_y, sign)
        # The greater exponent is taken out of both.
        lead = second.exponent + log_odds - first.exponent
        lesser = exponential(0.0 - absolute(lead))
        first_size, second_size = where_less(lead, 0.0, 1.0, lesser), where_less(lead, 0.0, lesser, 1.0)
        density = first_size * first.factor + second_size * second.factor
        exponent = greater(first.exponent, second.exponent + log_odds) + log_main
        store(chunk.log_densities, i, exponent + logarithm(density))
        if chunk.with_slopes:
            inverse = quotient(1.0, density)
            first_size, second_size = first_size * inverse, second_size * inverse
            is_wider = second_size * second.factor
            of_main = slopes_of(main, first, index, first_size * first.factor, first_size * first.slope)
            of_wider = slopes_of(wider, second, index + of_u, is_wider, second_size * second.slope)
            store(by_predictors[0], i, of_main.by_index + of_wider.by_index)
            store(by_predictors[1], i, of_main.by_mean + of_wider.by_mean)
            store(by_parameters[LOG_SIGMA], i, of_main.by_log_sd + of_wider.by_log_sd)
            store(by_parameters[ATANH_RHO], i, of_main.by_atanh_rho)
            store(by_parameters[LOGIT_SHARE], i, is_wider - share)
            store(by_parameters[SHIFT_OF_U], i, of_wider.by_index)
            store(by_parameters[SHIFT_OF_Y], i, of_wider.by_mean)
            store(by_parameters[SPREAD], i, of_wider.by_log_sd * by_spread)
            store(by_parameters[WIDER_ATANH_RHO], i, of_wider.by_atanh_rho)
    return 0.0


@compiled_once
def mixture_errors(own: Struct, errors: Errors) -> float:
    parameters, widened = errors.parameters, errors.widened
    errors.shares[0], errors.shares[1] = sigmoid(-parameters[LOGIT_SHARE]), sigmoid(parameters[LOGIT_SHARE])
    errors.shifts_of_u[1], errors.shifts_of_y[1] = parameters[SHIFT_OF_U], parameters[SHIFT_OF_Y]
    log_sd, log_ratio = parameters[LOG_SIGMA], log_ratio_at(parameters[SPREAD])
    widened[LOG_SIGMA], widened[ATANH_RHO] = set_component(errors, 0, log_sd, parameters[ATANH_RHO])
    _, widened[WIDER_ATANH_RHO] = set_component(errors, 1, log_sd + log_ratio, parameters[WIDER_ATANH_RHO])
    widened[LOGIT_SHARE] = parameters[LOGIT_SHARE]
    widened[SHIFT_OF_U] = parameters[SHIFT_OF_U] / math.sqrt(1 + errors.added_to_u)
    widened[SHIFT_OF_Y] = parameters[SHIFT_OF_Y]
    within = errors.sds[0] ** 2 / (errors.sds[0] ** 2 + errors.added_to_y)
    log_ratio = 0.5 * math.log1p(within * math.expm1(2 * log_ratio)) + 1e-300
    widened[SPREAD] = log_ratio + LOG_RATIO_KNEE * math.log(-math.expm1(-log_ratio / LOG_RATIO_KNEE))
    return 0.0


@helper
def log_ratio_at(spread: float) -> float:
    return LOG_RATIO_KNEE * softplus(spread / LOG_RATIO_KNEE)
