"""Bivariate normal probabilities for compiled code: quickly to an absolute 1e-12, or slowly however small.

Both turn a strong correlation into a weak one, as `models.laws.bivariate` explains. Correlations are given
as the cosh and the sinh of their atanh, which are 1/s and ρ/s.
"""

import math
from typing import Any

from scipy.special import roots_legendre

from blqq_pymc.compiler.compilation import helper, inlined
from blqq_pymc.compiler.lanes import absolute, count_less, quotient, where_less
from blqq_pymc.compiler.pointers import compiled_once
from blqq_pymc.compiler.simd import zero_tile
from blqq_pymc.compiler.special import LOG2_E, ROOT_TWO_PI, fine_cdf, fine_power_of_two
from blqq_pymc.models.laws import bivariate
from blqq_pymc.models.laws.bivariate import DEPTH, LEAST_GAP, ROOT_HALF

FAR_TAIL = -30.0  # erfc underflows soon after
POINTS, WEIGHTS = tuple(bivariate.POINTS.tolist()), tuple(bivariate.WEIGHTS.tolist())
_points, _weights = roots_legendre(8)
FEW_POINTS, FEW_WEIGHTS = tuple(((_points + 1) / 2).tolist()), tuple((_weights / (2 * math.pi)).tolist())


@inlined
def orthant(h: Any, k: Any, cosh: Any, sinh: Any) -> Any:
    """P(A < h, B < k), for a tile."""
    s = quotient(1.0, cosh)
    rho = sinh * s
    w = k * cosh - h * sinh
    c = where_less(0.0, rho, 1.0, -1.0)
    tangent = quotient(
        where_less(s, ROOT_HALF, 0.0 - s, rho), 1.0 + where_less(s, ROOT_HALF, absolute(rho), s)
    )
    weak = _weak_orthant(
        where_less(s, ROOT_HALF, 0.0 - c * w, h), where_less(s, ROOT_HALF, c * k, k), tangent
    )
    if count_less(s, ROOT_HALF):
        return where_less(s, ROOT_HALF, fine_cdf(h) * fine_cdf(w) + c * weak, weak)
    return weak


@inlined
def _weak_orthant(h: Any, k: Any, tangent: Any) -> Any:
    """By Plackett's (1954) integral over the correlation, in t = tan(asin(ρ) / 2), which needs no sines."""
    of_squares = (h * h + k * k) * (-0.5 * LOG2_E)
    of_product = h * k * (2 * LOG2_E)
    integral = zero_tile()
    for node in range(len(FEW_POINTS)):
        t = tangent * FEW_POINTS[node]
        more = 1.0 + t * t
        less = (1.0 - t * t) * (1.0 - t * t)
        inverse = quotient(1.0, more * less)
        power = (of_squares * more + of_product * t) * (more * more * inverse)
        integral += fine_power_of_two(power) * (less * inverse * FEW_WEIGHTS[node])
    return fine_cdf(h) * fine_cdf(k) + tangent * integral


@compiled_once
def log_rectangle(low: float, high: float, k: float, sinh: float) -> float:
    """log P(low < A < high, B < k), for one row."""
    s = 1 / math.hypot(1.0, sinh)
    rho = sinh * s
    if low + high > 2 * rho * min(k, 0.0):
        low, high, rho = -high, -low, -rho
    return _log_difference(_log_orthant(high, k, rho, s), _log_orthant(low, k, rho, s))


@helper
def _log_orthant(first: float, second: float, rho: float, s: float) -> float:
    h, k = min(first, second), max(first, second)
    if s >= ROOT_HALF:
        return _log_weak_orthant(h, k, rho, s)
    c = math.copysign(1.0, rho)
    w = (k - rho * h) / s
    product = _log_phi(h) + _log_phi(w)
    weak = _log_weak_orthant(min(-c * w, c * k), max(-c * w, c * k), -s, c * rho)
    if rho < 0:
        return _log_difference(product, weak)
    return max(product, weak) + math.log1p(math.exp(-abs(product - weak)))


@compiled_once
def _log_weak_orthant(h: float, k: float, rho: float, s: float) -> float:
    """For h ≤ k."""
    top, other = (-k, -h) if h > 0 else (h, k)
    t = (other - rho * top) / s
    rate = rho / s * min(t, 0.0) - top - 0.8
    length = 2 * DEPTH / (rate + math.sqrt(rate * rate + 2 * DEPTH))
    at_top = _log_phi(t)
    total = 0.0
    for node in range(len(POINTS)):
        step = length * POINTS[node]
        fall = _log_phi(t + rho / s * step) - at_top + step * (top - step / 2)
        total += WEIGHTS[node] * math.exp(min(fall, DEPTH))
    corner = at_top - top * top / 2 + math.log(length * total / ROOT_TWO_PI)
    if h > 0:
        return math.log(math.exp(_log_phi(h)) - math.exp(_log_phi(-k)) + math.exp(corner))
    return corner


@helper
def _log_phi(t: float) -> float:
    if t > FAR_TAIL:
        return math.log(0.5 * math.erfc(-t * ROOT_HALF))
    w = 1 / (t * t)
    return math.log((1 - w * (1 - 3 * w * (1 - 5 * w * (1 - 7 * w)))) / (-t * ROOT_TWO_PI)) - t * t / 2


@helper
def _log_difference(greater: float, lesser: float) -> float:
    return greater + math.log(-math.expm1(min(lesser - greater, -LEAST_GAP)))
