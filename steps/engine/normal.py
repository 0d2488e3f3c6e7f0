"""The row law: from two linear indices to a log density and its derivatives, a chunk of rows at a time.

A law is a sum of the paper's normal laws, each with its share and its shifts. With r = (y − mean)/σ and
t = sign × (index + ρr)/√(1 − ρ²), a component's term is share × N(y) × [floor + (1 − floor) Φ(t)].
The floor is 0, but in the chance of being sampled. A row without z has the sign 0.
"""

import math
from typing import Any

import numpy as np

from blqq_pymc.steps.numerics.compilation import Flag, helper, inlined
from blqq_pymc.steps.numerics.lanes import absolute, greater, quotient, where_less
from blqq_pymc.steps.numerics.simd import LANES, TILE, load, load_tile, store, total, zero_tile, zeros
from blqq_pymc.steps.numerics.special import LOG2_E, ROOT_TWO_PI, finest_power_of_two, logarithm, tail_ratio

# A component's parameters, and its constants in one kind of row.
LOG_SHARE, OF_U, OF_Y, LOG_SD, ATANH = range(PARAMETERS := 5)
LOG_HEIGHT, INVERSE_SD, INVERSE_S, KAPPA = range(4)
CHUNK_ROWS = 256
# The lines of a chunk. After them come each component's own.
INDEX, RESIDUAL, SIGN, WEIGHT, BY_INDEX, BY_MEAN, LARGEST, LOG_DENSITY = range(SHARED_LINES := 8)
EXPONENT, TERM, SLOPE = range(OWN_LINES := 3)


def blank_chunk(components: int) -> np.ndarray:
    return np.zeros((SHARED_LINES + OWN_LINES * components, CHUNK_ROWS))


@helper
def fill_constants(law: np.ndarray, has_y: bool, constants: np.ndarray) -> None:
    """Without y, a component is a plain probit."""
    for k in range(len(law)):
        growth = math.exp(law[k, ATANH]) if has_y else 1.0
        constants[k, LOG_HEIGHT] = law[k, LOG_SHARE] - (law[k, LOG_SD] if has_y else 0.0)
        constants[k, INVERSE_SD] = math.exp(-law[k, LOG_SD]) if has_y else 0.0
        constants[k, INVERSE_S], constants[k, KAPPA] = (growth + 1 / growth) / 2, (growth - 1 / growth) / 2


@helper
def log_densities(
    law: np.ndarray, constants: np.ndarray, floor: float, chunk: np.ndarray, rows: int
) -> float:
    """Their weighted sum, up to a constant. It leaves what `add_derivatives` needs."""
    for k in range(len(law)):
        _fill_terms(law, constants, k, floor, chunk, rows)
    sums = zero_tile()
    for i in range(0, rows, TILE):
        largest, density = load_tile(chunk[LARGEST], i), zero_tile()
        for own in range(SHARED_LINES, len(chunk), OWN_LINES):
            size = _exp(load_tile(chunk[own + EXPONENT], i) - largest) if len(law) > 1 else zero_tile() + 1.0
            store(chunk[own + EXPONENT], i, size)
            density += size * load_tile(chunk[own + TERM], i)
        weight = load_tile(chunk[WEIGHT], i)
        value = weight * (largest + logarithm(density))
        sums += value
        store(chunk[LOG_DENSITY], i, value)
        store(chunk[LARGEST], i, quotient(weight, density))
    return total(sums)


@helper
def _fill_terms(
    law: np.ndarray, constants: np.ndarray, k: int, floor: float, chunk: np.ndarray, rows: int
) -> None:
    """A term is exp(EXPONENT) × TERM, so that no outlier underflows. SLOPE is TERM's derivative in t."""
    own, deep = SHARED_LINES + OWN_LINES * k, -math.inf if floor else 0.0
    height, inverse_sd, inverse_s, kappa = constants[k, 0], constants[k, 1], constants[k, 2], constants[k, 3]
    of_u, of_y = law[k, OF_U], law[k, OF_Y]
    for i in range(0, rows, TILE):
        r = (load_tile(chunk[RESIDUAL], i) - of_y) * inverse_sd
        t = load_tile(chunk[SIGN], i) * ((load_tile(chunk[INDEX], i) + of_u) * inverse_s + kappa * r)
        log_bell, ratio = -0.5 * t * t, tail_ratio(absolute(t))
        bell = _exp(log_bell) * (1 - floor)
        chance = where_less(t, 0.0, floor + ratio * bell, 1.0 - ratio * bell)
        exponent = height - 0.5 * r * r + where_less(t, deep, log_bell, 0.0)
        store(chunk[own + EXPONENT], i, exponent)
        store(chunk[own + TERM], i, where_less(t, deep, ratio, chance))
        store(chunk[own + SLOPE], i, where_less(t, deep, 1.0, bell))
        store(chunk[LARGEST], i, greater(exponent, load_tile(chunk[LARGEST], i)) if k else exponent)


@helper
def add_derivatives(
    law: np.ndarray, constants: np.ndarray, has_y: Flag, chunk: np.ndarray, rows: int, by_law: np.ndarray
) -> None:
    """Add those in the law's parameters, and write each row's in its two indices."""
    for k in range(len(law)):
        own, of_u, of_y = SHARED_LINES + OWN_LINES * k, law[k, OF_U], law[k, OF_Y]
        inverse_sd, inverse_s, kappa = constants[k, INVERSE_SD], constants[k, INVERSE_S], constants[k, KAPPA]
        shares, by_indices, by_means, by_log_sd, by_atanh = zeros(), zeros(), zeros(), zeros(), zeros()
        for i in range(0, rows, LANES):
            size = load(chunk[own + EXPONENT], i) * load(chunk[LARGEST], i)
            share = size * load(chunk[own + TERM], i)
            by_t = size * load(chunk[own + SLOPE], i) * load(chunk[SIGN], i) * (1 / ROOT_TWO_PI)
            r = (load(chunk[RESIDUAL], i) - of_y) * inverse_sd
            pull = share * r - by_t * kappa
            by_index, by_mean = by_t * inverse_s, pull * inverse_sd
            store(chunk[BY_INDEX], i, by_index + load(chunk[BY_INDEX], i) if k else by_index)
            store(chunk[BY_MEAN], i, by_mean + load(chunk[BY_MEAN], i) if k else by_mean)
            shares, by_indices, by_means = shares + share, by_indices + by_index, by_means + by_mean
            by_log_sd += pull * r - share
            by_atanh += by_t * (kappa * (load(chunk[INDEX], i) + of_u) + inverse_s * r)
        by_law[k, LOG_SHARE] += total(shares)
        by_law[k, OF_U] += total(by_indices)
        if has_y:
            by_law[k, OF_Y] += total(by_means)
            by_law[k, LOG_SD] += total(by_log_sd)
            by_law[k, ATANH] += total(by_atanh)


@inlined
def _exp(x: Any) -> Any:
    return finest_power_of_two(x * LOG2_E)
