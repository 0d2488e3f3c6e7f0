"""The derivatives of polynomial and spline bases, from what each learned of the training rows."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev


def polynomial_slopes(u: np.ndarray, state: dict[str, Any], degree: int = 1, raw: bool = False) -> np.ndarray:
    """Of ``poly``: the derivative of its recurrence P[k+1] = (u − α[k]) P[k] − β[k] P[k−1]."""
    if raw:
        return np.column_stack([k * u ** (k - 1) for k in range(1, degree + 1)])
    alpha, norms = state["alpha"], state["norms2"]
    values, slopes = [0 * u, 0 * u + 1], [0 * u, 0 * u]
    for k in range(degree):
        beta = norms[k] / norms[k - 1] if k else 0.0
        slopes.append(values[-1] + (u - alpha[k]) * slopes[-1] - beta * slopes[-2])
        values.append((u - alpha[k]) * values[-1] - beta * values[-2])
    return np.array(slopes)[2:].T / np.sqrt([norms[k + 1] for k in range(degree)])


def spline_rates(
    basis: Callable[[np.ndarray], np.ndarray], state: dict[str, Any], u: np.ndarray, du: np.ndarray
) -> np.ndarray:
    """The basis's rates of change as u moves at the rates `du`, of which there is one for each direction.

    Between two knots a spline is a polynomial, which a few of its values give exactly.
    """
    knots = np.unique(state["knots"])
    lower, upper = knots[0], knots[-1]
    if state.get("cyclic"):
        u = np.where((u < lower) | (u > upper), lower + (u - lower) % (upper - lower), u)
    # A B-spline repeats its first knot once for each degree; the other splines are cubic.
    degree = max(3, state["knots"].count(lower) - 1)
    edges = np.concatenate([[min(2 * lower - upper, u.min())], knots, [max(2 * upper - lower, u.max())]])
    # A row on a knot takes the piece that it moves into, and a row on a bound the piece inside.
    pieces = np.where(du > 0, np.searchsorted(knots, u, "right"), np.searchsorted(knots, u, "left"))
    pieces = np.where((lower <= u) & (u <= upper), pieces.clip(1, len(knots) - 1), pieces)
    slopes = np.zeros((*du.shape, basis(u[:1]).shape[1]))
    for piece in np.unique(pieces):
        start, half = edges[piece], (edges[piece + 1] - edges[piece]) / 2
        nodes = start + half * (1 + chebyshev.chebpts1(degree + 1))
        vander = chebyshev.chebvander((nodes - start) / half - 1, degree)
        derivative = chebyshev.chebder(np.linalg.lstsq(vander, basis(nodes))[0]) / half
        own = pieces == piece
        slopes[own] = chebyshev.chebval((u[own.nonzero()[1]] - start) / half - 1, derivative).T
    return du[..., None] * slopes
