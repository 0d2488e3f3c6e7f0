"""Logarithms of normal probabilities that stay accurate far out, for NumPy and for PyTensor.

Each function takes the library's functions as `math`. It has no branches, and what `where` does not choose
stays finite, so that PyTensor's gradients do too.
"""

from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy.special import log_ndtr, roots_legendre

UNBOUNDED = 1e8  # stands for an infinite end of an interval
NODES, DEPTH = 24, 30.0  # of the quadrature, which stops where the integrand has fallen by exp(−DEPTH)
ROOT_HALF = 0.5**0.5
LEAST_GAP = 1e-16  # between two logarithms. A smaller one is rounding error

_points, _weights = roots_legendre(NODES)
POINTS, WEIGHTS = (_points + 1) / 2, _weights / 2  # on (0, 1)

NUMPY = SimpleNamespace(
    log_phi=log_ndtr,
    **{name: getattr(np, name) for name in ("exp", "expm1", "log", "sqrt", "stack", "where")},
)


def log_interval(math: Any, low: Any, high: Any) -> Any:
    """log P(low < A < high) for a standard normal, taken in the nearer tail."""
    is_upper = low + high > 0
    nearer, further = math.where(is_upper, -low, high), math.where(is_upper, -high, low)
    return _log_difference(math, math.log_phi(nearer), math.log_phi(further))


def log_rectangle(math: Any, low: Any, high: Any, k: Any, rho: Any, s: Any) -> Any:
    """log P(low < A < high, B < k) for standard normals of correlation `rho`, where s = √(1 − ρ²)."""
    is_upper = low + high > 2 * rho * math.where(k < 0, k, 0.0)  # about twice A's mean, given B < k
    ends = math.stack([math.where(is_upper, -low, high), math.where(is_upper, -high, low)])
    both = log_orthant(math, ends, k, math.where(is_upper, -rho, rho), s)  # in one call, for a smaller graph
    return _log_difference(math, both[0], both[1])


def log_orthant(math: Any, h: Any, k: Any, rho: Any, s: Any) -> Any:
    """log P(A < h, B < k).

    Write B = ρA + sW, and let w be W at the corner. With c the sign of ρ, the probability is
    Φ(h) Φ(w) + c P(−cW < −cw, cB < ck). That pair has the correlation −s, which is weak when ρ is strong.
    """
    h, k = _ascending(math, h, k)
    is_strong, c, w = s < ROOT_HALF, math.where(rho > 0, 1.0, -1.0), (k - rho * h) / s
    pairs = (-c * w, h), (c * k, k), (-s, rho), (c * rho, s)
    weak = _log_weak_orthant(math, *(math.where(is_strong, *pair) for pair in pairs))
    product = math.log_phi(h) + math.log_phi(w)
    less, more = _ascending(math, product, weak)
    added = more + math.log(1 + math.exp(less - more))
    return math.where(is_strong, math.where(rho > 0, added, _log_difference(math, product, weak)), weak)


def _log_weak_orthant(math: Any, h: Any, k: Any, rho: Any, s: Any) -> Any:
    """The same for |ρ| ≤ √½. If both limits are positive, it is found from the opposite corner."""
    h, k = _ascending(math, h, k)
    is_reflected = h > 0
    corner = _log_integral(math, math.where(is_reflected, -k, h), math.where(is_reflected, -h, k), rho, s)
    whole = math.exp(math.log_phi(h)) - math.exp(math.log_phi(-k)) + math.exp(corner)
    return math.where(is_reflected, math.log(math.where(is_reflected, whole, 1.0)), corner)


def _log_integral(math: Any, h: Any, k: Any, rho: Any, s: Any) -> Any:
    """Of φ(x) Φ((k − ρx) / s) up to h, for h ≤ 0 and h ≤ k, by Gauss–Legendre quadrature.

    The integrand is greatest near h, and its logarithm has a curvature between 1 and 2.
    """
    t, slope = (k - rho * h) / s, rho / s
    rate = slope * math.where(t < 0, t, 0.0) - h - 0.8  # no more than its rate of decay at h
    length = 2 * DEPTH / (rate + math.sqrt(rate**2 + 2 * DEPTH))
    steps, at_top = length[..., None] * POINTS, math.log_phi(t)
    falls = math.log_phi(t[..., None] + slope[..., None] * steps) - at_top[..., None]
    falls = falls + steps * (h[..., None] - steps / 2)
    total = (math.exp(math.where(falls < DEPTH, falls, DEPTH)) * WEIGHTS).sum(axis=-1)
    return at_top - h**2 / 2 + math.log(length * total / np.sqrt(2 * np.pi))


def _ascending(math: Any, first: Any, second: Any) -> tuple[Any, Any]:
    return math.where(first < second, first, second), math.where(first < second, second, first)


def _log_difference(math: Any, greater: Any, lesser: Any) -> Any:
    gap = lesser - greater
    return greater + math.log(-math.expm1(math.where(gap < -LEAST_GAP, gap, -LEAST_GAP)))
