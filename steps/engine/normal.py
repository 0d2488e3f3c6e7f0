"""The kernel of the paper's law, from parts that other laws can use.

With r = (y − mean)/σ and t = sign × (index + ρr)/√(1 − ρ²), a row's density is N(y) × Φ(t). If rows were
sampled by their outcome, further terms have the chance of being sampled, floor + (1 − floor) Φ(t), for Φ(t).
"""

import math
from typing import Any, NamedTuple

import numpy as np

from blqq_pymc.compiler.compilation import helper, inlined
from blqq_pymc.compiler.lanes import absolute, quotient, where_less
from blqq_pymc.compiler.pointers import compiled_once
from blqq_pymc.compiler.simd import TILE, load_tile, store
from blqq_pymc.compiler.special import ROOT_TWO_PI, exponential, logarithm, tail_ratio
from blqq_pymc.compiler.structs import Struct
from blqq_pymc.models.problem import Problem
from blqq_pymc.steps.engine.kernel import Chunk, Errors, ErrorsFunction, LawKernel, Terms
from blqq_pymc.steps.engine.law import HAS_Y, SIGN, CompiledLaw, Y

IS_SAMPLING = 2  # a bit of a term's kind
LOG_SIGMA, ATANH_RHO = range(2)  # among the parameters


class Sampling(Struct):
    floor: float  # the lesser sampling rate over the greater


class Normal(NamedTuple):
    """A bivariate normal's constants in one kind of row. Without y it is a plain probit."""

    has_y: float
    log_sd: float
    inverse_sd: float
    inverse_s: float  # s = √(1 − ρ²)
    kappa: float  # ρ/s
    floor: float


class Density(NamedTuple):
    """It is exp(`exponent`) × `factor`, so that no outlier underflows."""

    exponent: Any
    factor: Any
    slope: Any  # of the factor, in U's index given y
    score: Any  # r


class Slopes(NamedTuple):
    by_index: Any
    by_mean: Any
    by_log_sd: Any
    by_atanh_rho: Any


class CompiledNormal(CompiledLaw):
    integrates_single_rows = True

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        rates = problem.sampling_rates or (0, 1)
        self.sampling = Sampling(min(rates) / max(rates))
        self.kernel = LawKernel.of(normal_kernel, self.sampling)
        self.errors = ErrorsFunction.of(_normal_errors)
        self.log_sigma, self.atanh_rho = self.p + LOG_SIGMA, self.p + ATANH_RHO

    def terms(self) -> Terms:
        """Sampling by outcome divides by each row's chance of being sampled: a term of negative weight."""
        rows, problem = super().terms(), self.problem
        if (rates := problem.sampling_rates) is None:
            return rows
        favoured, count = 1.0 if rates[1] > rates[0] else -1.0, len(problem.y)
        terms = rows.at(np.tile(np.arange(count), 2))
        terms.observed[SIGN, np.r_[~problem.has_z, np.ones(count, bool)]] = favoured
        terms.weights[count:] *= -1
        terms.kinds[:count] += IS_SAMPLING * ~problem.has_z
        terms.kinds[count:] = IS_SAMPLING
        return terms


@compiled_once
def normal_kernel(sampling: Sampling, chunk: Chunk) -> float:
    normal = normal_of(chunk.parameters[LOG_SIGMA], chunk.parameters[ATANH_RHO], chunk.kind, sampling.floor)
    for i in range(0, chunk.size, TILE):
        index, residual, sign = load_row(chunk, i)
        density = density_of(normal, index, residual, sign)
        store(chunk.log_densities, i, density.exponent + logarithm(density.factor))
        if chunk.with_slopes:
            slopes = slopes_of(normal, density, index, 1.0, quotient(density.slope, density.factor))
            for line in range(len(slopes)):
                store(chunk.slopes[line], i, slopes[line])
    return 0.0


@helper
def normal_of(log_sd: float, atanh_rho: float, kind: int, floor: float) -> Normal:
    floor = floor if kind & IS_SAMPLING else 0.0
    if not kind & HAS_Y:
        return Normal(0.0, 0.0, 0.0, 1.0, 0.0, floor)
    growth = math.exp(atanh_rho)
    return Normal(1.0, log_sd, math.exp(-log_sd), (growth + 1 / growth) / 2, (growth - 1 / growth) / 2, floor)


@inlined
def load_row(chunk: Chunk, i: int) -> tuple[Any, Any, Any]:
    """A tile's probit indices, residuals and signs."""
    residual = load_tile(chunk.observed[Y], chunk.first + i) - load_tile(chunk.predictors[1], i)
    return load_tile(chunk.predictors[0], i), residual, load_tile(chunk.observed[SIGN], chunk.first + i)


@inlined
def density_of(normal: Normal, index: Any, residual: Any, sign: Any) -> Density:
    score = residual * normal.inverse_sd
    t = sign * (index * normal.inverse_s + normal.kappa * score)
    log_bell, ratio = -0.5 * t * t, tail_ratio(absolute(t))
    bell = exponential(log_bell) * (1 - normal.floor)
    chance = where_less(t, 0.0, normal.floor + ratio * bell, 1.0 - ratio * bell)
    deep = -math.inf if normal.floor else 0.0  # below this, the bell goes in the exponent
    exponent = where_less(t, deep, log_bell, 0.0) - 0.5 * score * score - normal.log_sd
    slope = where_less(t, deep, 1.0, bell) * sign * (1 / ROOT_TWO_PI)
    return Density(exponent, where_less(t, deep, ratio, chance), slope, score)


@inlined
def slopes_of(normal: Normal, density: Density, index: Any, share: Any, by_t: Any) -> Slopes:
    """Of a log density that this normal has `share` of, and whose slope in U's index given y is `by_t`."""
    pull = share * density.score - by_t * normal.kappa
    by_log_sd = pull * density.score - share * normal.has_y
    by_atanh_rho = by_t * (normal.kappa * index + normal.inverse_s * density.score)
    return Slopes(by_t * normal.inverse_s, pull * normal.inverse_sd, by_log_sd, by_atanh_rho)


@compiled_once
def _normal_errors(own: Struct, errors: Errors) -> float:
    parameters, widened = errors.parameters, errors.widened
    widened[LOG_SIGMA], widened[ATANH_RHO] = set_component(
        errors, 0, parameters[LOG_SIGMA], parameters[ATANH_RHO]
    )
    return 0.0


@helper
def set_component(errors: Errors, k: int, log_sd: float, atanh_rho: float) -> tuple[float, float]:
    """Set a component's σ and ρ. The result is its log σ and atanh ρ with the intercepts averaged over."""
    sd = errors.sds[k] = math.exp(log_sd)
    rho = errors.rhos[k] = math.tanh(atanh_rho)
    of_y, between = sd * sd + errors.added_to_y, rho * sd + errors.added_between
    determinant = (1 + errors.added_to_u) * of_y - between * between
    return 0.5 * math.log(of_y), math.asinh(between / math.sqrt(determinant))
