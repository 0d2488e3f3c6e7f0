"""Rows and draws, laid out for the kernels. The draws are padded to whole tiles with copies of the last."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import roots_legendre

from blqq_pymc.answers.compiled.vectors import TILE
from blqq_pymc.answers.joint_risk import JointRisk
from blqq_pymc.compiler.compilation import kernel
from blqq_pymc.compiler.special import LOG2_E
from blqq_pymc.models.laws.row_law import NormalComponents

CACHE_LINE = 64
# Gauss–Legendre nodes: the least, and how many more for each unit of |atanh ρ|.
LEAST_NODES, NODES_PER_UNIT = 4, 10


class SparseRows(NamedTuple):
    """A matrix without its zeros. Row i has the entries from `starts[i]` to `starts[i + 1]`."""

    starts: np.ndarray
    columns: np.ndarray
    values: np.ndarray


class Regression(NamedTuple):
    x: SparseRows
    beta: np.ndarray  # (tile, term, lane)


class Components(NamedTuple):
    """A law's normal components, by (component, draw)."""

    draws: int
    binary_shift_range: np.ndarray  # (component, end)
    share: np.ndarray
    binary_shift: np.ndarray
    continuous_shift: np.ndarray
    inverse_sigma: np.ndarray
    rho: np.ndarray
    inverse_s: np.ndarray  # 1 / √(1 − ρ²)
    shared_sd: np.ndarray  # σρ
    own_sd: np.ndarray  # σ √(1 − ρ²)


class Errors(NamedTuple):
    """Values of y − E[y], each with the draw that it belongs to. Both end with a tile of padding."""

    ascending: np.ndarray
    owners: np.ndarray


class RiskRule(NamedTuple):
    """A joint risk, with a quadrature for each component's each tile of draws.

    For correlation r, Φ₂(h, k) − Φ(h) Φ(k) is the integral, over v from 0 to atanh r, of
    exp(−[(h + k)² (1 + e⁻²ᵛ) + (h − k)² (1 + e²ᵛ)] / 8) / (2π cosh v). That is Plackett's identity in
    Fisher's scale, where the integrand stays smooth as r nears ±1.
    """

    sign: float  # 2z − 1 in the class where the limits decide, or 0 for both classes
    adds_other_class: bool  # whatever its y
    starts: np.ndarray  # of each tile's nodes
    nodes: np.ndarray  # (node, 3, lane): log₂ of a term is a (h + k)² + b (h − k)² + c


def room(*shape: int) -> np.ndarray:
    """An empty array that starts a cache line, so that no load of a register straddles two."""
    spare = np.empty(math.prod(shape) + CACHE_LINE // 8)
    return spare[-spare.ctypes.data % CACHE_LINE // 8 :][: math.prod(shape)].reshape(shape)


def by_draw(values: np.ndarray) -> np.ndarray:
    """With the last axis padded."""
    *others, draws = values.shape
    padded = room(*others, draws + -draws % TILE)
    padded[..., :draws], padded[..., draws:] = values, values[..., -1:]
    return padded


def by_tile(beta: np.ndarray) -> np.ndarray:
    """From (draw, term) to (tile, term, lane)."""
    return by_draw(by_draw(beta.T).reshape(beta.shape[1], -1, TILE).swapaxes(0, 1))


def sparse_rows(matrix: np.ndarray) -> SparseRows:
    starts, entries = np.zeros(len(matrix) + 1, np.intp), np.count_nonzero(matrix) + 1
    rows = SparseRows(starts, np.empty(entries, np.intp), np.empty(entries))
    _drop_zeros(np.array(matrix, float, order="C"), rows)
    return rows


@kernel
def _drop_zeros(matrix: np.ndarray, rows: SparseRows) -> None:
    entry = 0
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            rows.columns[entry], rows.values[entry] = j, matrix[i, j]
            entry += matrix[i, j] != 0
        rows.starts[i + 1] = entry


def components_of(law: NormalComponents) -> Components:
    s = np.sqrt(np.maximum((1 - law.rho) * (1 + law.rho), 1e-300))
    fields = law.share, law.binary_shift, law.continuous_shift, 1 / law.sigma, law.rho, 1 / s
    span = np.column_stack([law.binary_shift.min(axis=1), law.binary_shift.max(axis=1)])
    return Components(law.rho.shape[1], span, *map(by_draw, (*fields, law.sigma * law.rho, law.sigma * s)))


def sorted_errors(errors: np.ndarray) -> Errors:
    """From (repeat, draw)."""
    order = np.pad(errors.argsort(axis=None), (0, TILE))
    return Errors(errors.ravel()[order], order % errors.shape[1])


def risk_rule(law: Components, risk: JointRisk) -> RiskRule:
    sign, almost_one = risk.limited_sign or 0.0, np.nextafter(1, 0)
    has_limit = any(risk.has_limit)
    reach = np.arctanh(np.clip(-sign * has_limit * law.rho, -almost_one, almost_one))
    tiles = [_nodes(tile) for tile in reach.reshape(-1, TILE)]
    starts = np.cumsum([0, *map(len, tiles)], dtype=np.intp)
    return RiskRule(sign, risk.either, starts, by_draw(np.concatenate(tiles)))


def _nodes(reach: np.ndarray) -> np.ndarray:
    if not reach.any():
        return np.empty((0, 3, TILE))
    points, weights = _legendre(math.ceil(LEAST_NODES + NODES_PER_UNIT * abs(reach).max()))
    v = np.outer((points + 1) / 2, reach)
    with np.errstate(divide="ignore"):
        log_weights = np.log2(np.outer(weights, abs(reach)) / (4 * math.pi * np.cosh(v)))
    return np.stack([*(-LOG2_E / 8 * (1 + np.exp(2 * side * v)) for side in (-1, 1)), log_weights], axis=1)


_legendre = cache(roots_legendre)
