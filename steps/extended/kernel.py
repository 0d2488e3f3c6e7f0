"""The kernel of the extended law.

z says that U's error lies between two ends, of which one or both may be unbounded. y gives its own error's
standard score, or if it is censored a limit on that. All the rows of a chunk have one level of z, and were
seen in one way.
"""

import math
from typing import Any, NamedTuple

from blqq_pymc.compiler.compilation import helper, inlined
from blqq_pymc.compiler.lanes import absolute, count_less, greater, lesser, quotient, where_less
from blqq_pymc.compiler.pointers import compiled_once
from blqq_pymc.compiler.simd import TILE, load_tile, store, zero_tile
from blqq_pymc.compiler.special import ROOT_TWO_PI, exponential, logarithm, tail_ratio
from blqq_pymc.compiler.structs import Matrix, Struct
from blqq_pymc.models.laws.bivariate import UNBOUNDED
from blqq_pymc.models.priors.thresholds import GAP_KNEE
from blqq_pymc.steps.engine.kernel import Chunk
from blqq_pymc.steps.engine.law import Y
from blqq_pymc.steps.engine.normal import ATANH_RHO, LOG_SIGMA
from blqq_pymc.steps.engine.priors import sigmoid, softplus
from blqq_pymc.steps.extended.bivariate import log_rectangle, orthant

# A row's kind is one of these, plus WAYS times one more than its level, or than −1 if it lacks z.
WITHOUT_Y, EXACT, AT_MOST, AT_LEAST = range(WAYS := 4)
FIRST_GAP = 2  # among the parameters
MOST_LOG = 150.0  # a row's log σ and atanh ρ are held within this, so that no square overflows
SMALL_CHANCE = 1e-4  # below this, the quick bivariate probability has too few digits


class Extension(Struct):
    sigma_line: int  # among the linear predictors, or −1 if it has no formula
    rho_line: int
    gap_weights: Matrix  # (gap, threshold)


class Shared(NamedTuple):
    """What the rows of a chunk have in common."""

    level: int
    has_y: bool
    low: float  # the thresholds on either side of the level
    high: float
    has_two_ends: bool
    inverse_sigma: float  # at the average row, like the next two
    cosh: float  # of atanh ρ
    sinh: float


class Rows(NamedTuple):
    """A tile's. Without y, the score and ρ are 0."""

    low: Any  # the ends of U's error
    high: Any
    log_sigma: Any
    inverse_sigma: Any
    score: Any
    cosh: Any
    sinh: Any


class Interval(NamedTuple):
    """A standard normal's chance, and its density at each end, all over exp(`exponent`)."""

    exponent: Any
    chance: Any
    at_low: Any
    at_high: Any


class Slopes(NamedTuple):
    by_low: Any
    by_high: Any
    by_score: Any
    by_atanh_rho: Any


@compiled_once
def extended_kernel(own: Extension, chunk: Chunk) -> float:
    if chunk.kind % WAYS > EXACT:
        _of_censored_rows(own, chunk)
    else:
        _of_uncensored_rows(own, chunk)
    return 0.0


@compiled_once
def _of_uncensored_rows(own: Extension, chunk: Chunk) -> None:
    shared = _shared_by(own, chunk)
    for i in range(0, chunk.size, TILE):
        rows = _rows_at(own, chunk, shared, i)
        given_y = _given_score(rows, rows.score, rows.sinh, shared.has_two_ends)
        of_y = -0.5 * rows.score * rows.score - rows.log_sigma
        store(chunk.log_densities, i, of_y + given_y.exponent + logarithm(given_y.chance))
        if chunk.with_slopes:
            inverse = quotient(1.0, given_y.chance)
            by_low, by_high = -1.0 * given_y.at_low * inverse, given_y.at_high * inverse
            by_both = by_low + by_high
            by_score = -1.0 * rows.score - rows.sinh * by_both
            by_rho = rows.sinh * (by_low * rows.low + by_high * rows.high) - rows.cosh * rows.score * by_both
            slopes = Slopes(by_low * rows.cosh, by_high * rows.cosh, by_score, by_rho)
            _store_slopes(own, chunk, shared, rows, slopes, i)
    if chunk.with_slopes:
        _finish_gaps(own, chunk)


@compiled_once
def _of_censored_rows(own: Extension, chunk: Chunk) -> None:
    """y's error times `side` is below `limit`. The chance's derivatives have closed forms."""
    shared = _shared_by(own, chunk)
    side = 1.0 if chunk.kind % WAYS == AT_MOST else -1.0
    for i in range(0, chunk.size, TILE):
        rows = _rows_at(own, chunk, shared, i)
        limit, sinh = side * rows.score, side * rows.sinh
        log_chance = _log_chance(chunk, shared, rows, limit, sinh, i)
        if chunk.with_slopes:
            at_low, by_rho_at_low = _along_edge(rows.low, limit, rows.cosh, sinh, log_chance)
            at_high, by_rho_at_high = _along_edge(rows.high, limit, rows.cosh, sinh, log_chance)
            given_y = _given_score(rows, limit, sinh, shared.has_two_ends)
            by_limit = given_y.chance * _density_over(limit, given_y.exponent - log_chance)
            by_rho = quotient(by_rho_at_high - by_rho_at_low, rows.cosh)
            _store_slopes(
                own, chunk, shared, rows, Slopes(-1.0 * at_low, at_high, side * by_limit, side * by_rho), i
            )
    if chunk.with_slopes:
        _finish_gaps(own, chunk)


@helper
def _shared_by(own: Extension, chunk: Chunk) -> Shared:
    level, thresholds = chunk.kind // WAYS - 1, own.gap_weights.shape[1]
    has_low, has_high = level > 0, 0 <= level < thresholds
    low = 0.0 if has_low else -UNBOUNDED
    high = 0.0 if has_high else UNBOUNDED
    for m in range(thresholds - 1):
        gap = GAP_KNEE * softplus(chunk.parameters[FIRST_GAP + m] / GAP_KNEE)
        low += gap * _weight(own, m, level - 1)
        high += gap * _weight(own, m, level)
    if chunk.kind % WAYS == WITHOUT_Y:
        return Shared(level, False, low, high, has_low and has_high, 0.0, 1.0, 0.0)
    growth = math.exp(chunk.parameters[ATANH_RHO])
    cosh, sinh = (growth + 1 / growth) / 2, (growth - 1 / growth) / 2
    inverse_sigma = math.exp(-chunk.parameters[LOG_SIGMA])
    return Shared(level, True, low, high, has_low and has_high, inverse_sigma, cosh, sinh)


@helper
def _weight(own: Extension, gap: int, threshold: int) -> float:
    return own.gap_weights[gap, threshold] if 0 <= threshold < own.gap_weights.shape[1] else 0.0


@inlined
def _rows_at(own: Extension, chunk: Chunk, shared: Shared, i: int) -> Rows:
    log_sigma = zero_tile() + (chunk.parameters[LOG_SIGMA] if shared.has_y else 0.0)
    inverse_sigma = zero_tile() + shared.inverse_sigma
    cosh, sinh = zero_tile() + shared.cosh, zero_tile() + shared.sinh
    if shared.has_y and own.sigma_line >= 0:
        log_sigma = _held(log_sigma + load_tile(chunk.predictors[own.sigma_line], i))
        inverse_sigma = exponential(0.0 - log_sigma)
    if shared.has_y and own.rho_line >= 0:
        growth = exponential(
            _held(chunk.parameters[ATANH_RHO] + load_tile(chunk.predictors[own.rho_line], i))
        )
        inverse = quotient(1.0, growth)
        cosh, sinh = 0.5 * (growth + inverse), 0.5 * (growth - inverse)
    index = load_tile(chunk.predictors[0], i)
    residual = load_tile(chunk.observed[Y], chunk.first + i) - load_tile(chunk.predictors[1], i)
    return Rows(
        shared.low - index,
        shared.high - index,
        log_sigma,
        inverse_sigma,
        residual * inverse_sigma,
        cosh,
        sinh,
    )


@inlined
def _held(logarithms: Any) -> Any:
    return greater(-MOST_LOG, lesser(MOST_LOG, logarithms))


@inlined
def _given_score(rows: Rows, score: Any, sinh: Any, has_two_ends: bool) -> Interval:
    """Of U's error lying between its ends, given y's."""
    return _interval(rows.low * rows.cosh - sinh * score, rows.high * rows.cosh - sinh * score, has_two_ends)


@inlined
def _interval(low: Any, high: Any, has_two_ends: bool) -> Interval:
    """It is taken in the nearer tail."""
    middle = low + high
    nearer, further = where_less(0.0, middle, 0.0 - low, high), where_less(0.0, middle, 0.0 - high, low)
    log_bell = -0.5 * nearer * nearer
    exponent = where_less(nearer, 0.0, log_bell, 0.0)
    bell = exponential(where_less(nearer, 0.0, 0.0, log_bell))
    tail = tail_ratio(absolute(nearer)) * bell
    chance = where_less(nearer, 0.0, tail, 1.0 - tail)
    further_bell = zero_tile()
    if has_two_ends:
        further_bell = exponential(lesser(0.0, -0.5 * further * further - exponent))
        chance = greater(1e-300, chance - tail_ratio(absolute(further)) * further_bell)
    at_low = where_less(0.0, middle, bell, further_bell) * (1 / ROOT_TWO_PI)
    return Interval(exponent, chance, at_low, where_less(0.0, middle, further_bell, bell) * (1 / ROOT_TWO_PI))


@inlined
def _log_chance(chunk: Chunk, shared: Shared, rows: Rows, limit: Any, sinh: Any, i: int) -> Any:
    """Of censored rows, which is also stored. Few have a small chance, since they were observed."""
    is_top = shared.level > 0 and not shared.has_two_ends
    chance = zero_tile()
    for end in range(2 if shared.has_two_ends else 1):
        h = rows.low if is_top or end else rows.high
        sign = -1.0 if is_top else 1.0
        chance += (-1.0 if end else 1.0) * orthant(sign * h, limit, rows.cosh, sign * sinh)
    is_sure = count_less(SMALL_CHANCE, chance) == TILE
    store(chunk.log_densities, i, where_less(SMALL_CHANCE, chance, logarithm(chance), math.nan))
    if not is_sure:
        spare = chunk.slopes
        store(spare[0], i, rows.low)
        store(spare[1], i, rows.high)
        store(spare[2], i, limit)
        store(spare[3], i, sinh)
        for j in range(i, i + TILE):
            if math.isnan(chunk.log_densities[j]):
                chunk.log_densities[j] = log_rectangle(spare[0, j], spare[1, j], spare[2, j], spare[3, j])
    return load_tile(chunk.log_densities, i)


@inlined
def _along_edge(end: Any, limit: Any, cosh: Any, sinh: Any, log_chance: Any) -> tuple[Any, Any]:
    """The chance's derivative in an upper end, and s times the density at that corner, over the chance."""
    given_end = _interval(zero_tile() - UNBOUNDED, limit * cosh - end * sinh, False)
    density = _density_over(end, given_end.exponent - log_chance)
    return density * given_end.chance, density * given_end.at_high


@inlined
def _density_over(x: Any, log_factor: Any) -> Any:
    """φ(x) exp(`log_factor`)."""
    return exponential(lesser(MOST_LOG, log_factor - 0.5 * x * x)) * (1 / ROOT_TWO_PI)


@inlined
def _store_slopes(own: Extension, chunk: Chunk, shared: Shared, rows: Rows, slopes: Slopes, i: int) -> None:
    """By the chain rule. Those in the gaps are left for `_finish_gaps`."""
    first = len(chunk.predictors)
    by_log_sigma = -1.0 * slopes.by_score * rows.score - (1.0 if chunk.kind % WAYS == EXACT else 0.0)
    store(chunk.slopes[0], i, -1.0 * (slopes.by_low + slopes.by_high))
    store(chunk.slopes[1], i, -1.0 * slopes.by_score * rows.inverse_sigma)
    store(chunk.slopes[first + LOG_SIGMA], i, by_log_sigma)
    store(chunk.slopes[first + ATANH_RHO], i, slopes.by_atanh_rho)
    if own.sigma_line >= 0:
        store(chunk.slopes[own.sigma_line], i, by_log_sigma)
    if own.rho_line >= 0:
        store(chunk.slopes[own.rho_line], i, slopes.by_atanh_rho)
    for m in range(len(own.gap_weights)):
        by_gap = slopes.by_low * _weight(own, m, shared.level - 1) + slopes.by_high * _weight(
            own, m, shared.level
        )
        store(chunk.slopes[first + FIRST_GAP + m], i, by_gap)


@helper
def _finish_gaps(own: Extension, chunk: Chunk) -> None:
    """From the slopes in the gaps, to those in their coordinates."""
    for m in range(len(own.gap_weights)):
        line = chunk.slopes[len(chunk.predictors) + FIRST_GAP + m]
        growth = sigmoid(chunk.parameters[FIRST_GAP + m] / GAP_KNEE)
        for i in range(0, chunk.size, TILE):
            store(line, i, load_tile(line, i) * growth)
