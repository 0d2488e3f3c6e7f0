"""Taylor's series of Φ₂ in its limits h and k and its correlation r.

Since ∂/∂r is ∂²/∂h∂k, every term is a derivative in h and k, and those follow Hermite's recurrences.
"""

import math
from typing import Any

import numpy as np

from blqq_pymc.answers.compiled.vectors import tile_of
from blqq_pymc.compiler.compilation import helper, inlined
from blqq_pymc.compiler.special import ROOT_TWO_PI

TOLERANCE = 2e-6  # for the next two degrees' terms at their largest, relative to the risk or its complement
MOST_DEGREE = 8  # beyond this, quadrature is quicker
_SIZE = MOST_DEGREE + 3
SERIES_SHAPE = _SIZE + 2, _SIZE, _SIZE
_INVERSE_FACTORIALS = np.array([1 / math.factorial(n) for n in range(_SIZE)])
Point = tuple[float, float, float]


@helper
def expand(about: Point, reach: Point, risk: float, series: np.ndarray) -> int:
    """Write the terms by powers of (r, h, k). It returns the degree that is enough within reach, or 0.

    Two more layers of `series` hold the derivatives and the reach's powers.
    """
    variance = 1 - about[2] ** 2
    # Φ₂ bends on the scale of the variance. Over a wider reach, small terms could be followed by large ones.
    if not (4 * (reach[0] + reach[1]) ** 2 < variance and 8 * reach[2] < variance):
        return 0
    derivatives, powers = series[_SIZE], series[_SIZE + 1]
    _differentiate(about, derivatives)
    for variable in range(3):
        powers[variable, 0] = 1.0
        for n in range(1, _SIZE):
            powers[variable, n] = powers[variable, n - 1] * reach[variable]
    series[0, 0, 0], previous = 0.0, math.inf
    for degree in range(1, _SIZE):
        size = 0.0
        for c in range(degree + 1):
            for a in range(degree - c + 1):
                b = degree - c - a
                scale = _INVERSE_FACTORIALS[a] * _INVERSE_FACTORIALS[b] * _INVERSE_FACTORIALS[c]
                series[c, a, b] = term = derivatives[a + c, b + c] * scale
                size += abs(term) * powers[0, a] * powers[1, b] * powers[2, c]
        if degree > 2 and previous + size <= TOLERANCE * risk:
            return degree - 2
        previous = size
    return 0


@inlined
def rise(series: np.ndarray, degree: int, h: Any, k: Any, r: Any) -> Any:
    """Φ₂ at these steps from the series' centre, less Φ₂ there."""
    value = tile_of(0.0)
    for c in range(degree, -1, -1):
        plane = tile_of(0.0)
        for a in range(degree - c, -1, -1):
            terms, last = series[np.uintp(c), np.uintp(a)], degree - c - a
            line = tile_of(terms[np.uintp(last)])
            for b in range(last - 1, -1, -1):
                line = line * k + terms[np.uintp(b)]
            plane = plane * h + line
        value = value * r + plane
    return value


@helper
def _differentiate(about: Point, out: np.ndarray) -> None:
    """Write ∂ᵃ⁺ᵇ Φ₂ / ∂hᵃ ∂kᵇ at [a, b], but for [0, 0]."""
    h, k, r = about
    precision = 1 / (1 - r * r)
    of_h, of_k, root = h - r * k, k - r * h, math.sqrt(precision)
    out[1, 1] = math.exp(-(k * k + of_h * of_h * precision) / 2) * root / (2 * math.pi)
    out[1, 0] = math.exp(-h * h / 2) / ROOT_TWO_PI * math.erfc(-of_k * root / math.sqrt(2)) / 2
    out[0, 1] = math.exp(-k * k / 2) / ROOT_TWO_PI * math.erfc(-of_h * root / math.sqrt(2)) / 2
    out[0, 0] = 0.0
    for b in range(1, _SIZE - 1):
        out[1, b + 1] = -precision * (of_k * out[1, b] + (b - 1) * out[1, b - 1])
        out[0, b + 1] = -k * out[0, b] - (b - 1) * out[0, b - 1] - r * out[1, b]
    for a in range(1, _SIZE - 1):
        out[a + 1, 0] = -h * out[a, 0] - (a - 1) * out[a - 1, 0] - r * out[a, 1]
        for b in range(1, _SIZE):
            out[a + 1, b] = -precision * (
                of_h * out[a, b] + (a - 1) * out[a - 1, b] - r * (b - 1) * out[a, b - 1]
            )
