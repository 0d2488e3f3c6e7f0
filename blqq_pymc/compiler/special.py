"""The normal distribution's functions on vectors, by polynomials that are fitted on import."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from scipy.special import erfcx, ndtri_exp

from blqq_pymc.compiler.compilation import inlined
from blqq_pymc.compiler.lanes import (
    absolute,
    binary_exponent,
    from_low_bits,
    greater,
    lesser,
    polynomial,
    quotient,
    square_root,
    where_less,
)

LOG2_E, ROOT_TWO_PI = 1 / math.log(2), math.sqrt(2 * math.pi)
REACH = 39.0  # Φ(−39) underflows
_LEAST_POWER = -1023.0  # its bits are those of zero
_ROUNDER = 1.5 * 2**52 - _LEAST_POWER  # adding it leaves a number's biased whole part in the lowest bits
_BEND = 5.0  # (x − 5) / (x + 5) straightens Mills's ratio best


def _fitted(function: Callable[[np.ndarray], np.ndarray], degree: int, low: float, high: float) -> Any:
    powers = Chebyshev.interpolate(function, degree, [low, high]).convert(kind=Polynomial)
    return polynomial(np.asarray(powers.coef, float).tolist())


def _straightened_tail(u: np.ndarray) -> np.ndarray:
    x = _BEND * (1 + u) / (1 - u)
    return erfcx(x / math.sqrt(2)) / 2 * (x + _BEND)


_log_over_ratio = polynomial([2 / k for k in range(1, 20, 2)])  # of (1 + r) / (1 − r), in r²
_quantile = _fitted(lambda v: ndtri_exp(-0.5 / v**4) * v**2, 16, REACH**-0.5, math.log(4) ** -0.25)


def _functions(power_degree: int, tail_degree: int) -> tuple[Any, Any, Any]:
    small_power = _fitted(np.exp2, power_degree, -0.5, 0.5)
    straightened = _fitted(_straightened_tail, tail_degree, -1, (REACH - _BEND) / (REACH + _BEND))

    @inlined
    def power_of_two(x: Any) -> Any:
        """For x below 1023. It is 0 where the answer would be subnormal."""
        x = greater(_LEAST_POWER, x)
        rounded = x + _ROUNDER
        return small_power(x - (rounded - _ROUNDER)) * from_low_bits(rounded)

    @inlined
    def bell(x: Any) -> Any:
        """exp(−x² / 2)."""
        return power_of_two(x * x * (-0.5 * LOG2_E))

    @inlined
    def cdf(x: Any) -> Any:
        """Φ(x)."""
        distance = lesser(REACH, absolute(x))
        inverse = quotient(1.0, distance + _BEND)
        tail = straightened(1.0 - 2 * _BEND * inverse) * inverse * bell(x)
        return where_less(x, 0.0, tail, 1.0 - tail)

    return power_of_two, bell, cdf


# Relative errors, down to 1e-300, are below 1e-8 and 1e-12. Joint risks and resampling need the second.
_, bell, cdf = _functions(6, 11)
fine_power_of_two, fine_bell, fine_cdf = _functions(10, 18)


finest_power_of_two = _functions(11, 2)[0]
_whole_straightened = _fitted(_straightened_tail, 20, -1, 1)


@inlined
def exponential(x: Any) -> Any:
    """For x below 709, to a relative 1e-13. It is 0 where the answer would be subnormal."""
    return finest_power_of_two(x * LOG2_E)


@inlined
def tail_ratio(distance: Any) -> Any:
    """Φ(−x) exp(x² / 2), for any x ≥ 0, to a relative 1e-13."""
    inverse = quotient(1.0, distance + _BEND)
    return _whole_straightened(1.0 - 2 * _BEND * inverse) * inverse


@inlined
def logarithm(x: Any) -> Any:
    """For a positive x that is not subnormal."""
    exponent = binary_exponent(x * math.sqrt(2))
    mantissa = x * from_low_bits(_ROUNDER - exponent)
    ratio = quotient(mantissa - 1.0, mantissa + 1.0)
    return exponent * math.log(2) + ratio * _log_over_ratio(ratio * ratio)


_sine, _cosine = (_fitted(function, 17, -math.pi / 2, math.pi / 2) for function in (np.sin, np.cos))


@inlined
def normal_pair(first: Any, second: Any) -> tuple[Any, Any]:
    """Box and Muller's two standard normals, from two uniforms on [0, 1)."""
    radius, half = square_root(greater(-2.0 * logarithm(1.0 - first), 0.0)), math.pi * (second - 0.5)
    sine, cosine = _sine(half), _cosine(half)
    return radius * (cosine * cosine - sine * sine), 2.0 * radius * sine * cosine


@inlined
def quantile(chance: Any) -> Any:
    """Φ⁻¹, to an absolute 1e-9, for chances from 1e-300 to 1 − 1e-6."""
    depth = square_root(-2.0 * logarithm(lesser(chance, 1.0 - chance)))
    value = _quantile(quotient(1.0, square_root(depth))) * depth
    return where_less(chance, 0.5, value, 0.0 - value)
