"""Weighted rows, laid out in tiles, and the pass over them that gives the likelihood and its gradient."""

import math
from typing import Any, NamedTuple

import numpy as np

from blqq_pymc.models.design.matrix import DesignMatrix
from blqq_pymc.models.problem import Problem
from blqq_pymc.steps.collapsed.rows import add_column_sums
from blqq_pymc.steps.general import components, spreads
from blqq_pymc.steps.general.components import (
    BY_INDEX,
    BY_MEAN,
    CHUNK_ROWS,
    INDEX,
    OF_U,
    OF_Y,
    RESIDUAL,
    SIGN,
    WEIGHT,
    add_derivatives,
    fill_constants,
    log_densities,
)
from blqq_pymc.steps.numerics.compilation import Flag, helper, inlined
from blqq_pymc.steps.numerics.linear_algebra import dot
from blqq_pymc.steps.numerics.simd import TILE, load_tile, padded, store, zero_tile
from blqq_pymc.steps.parameters import BINARY, CONTINUOUS

HAS_Y, IS_SAMPLING = 1, 2  # the bits of a row's kind
KINDS = 4
KIND, CELL, FIRST, STOP = range(4)  # of a segment, whose tiles are FIRST:STOP
CHUNK = CHUNK_ROWS // TILE


class Table(NamedTuple):
    """The likelihood's terms. Sampling by outcome gives each row a second one, with a negative weight."""

    design: DesignMatrix
    y: np.ndarray  # 0 where missing
    signs: np.ndarray
    weights: np.ndarray
    kinds: np.ndarray


class Rows(NamedTuple):
    tiles: np.ndarray  # (tile, column, row in tile): the design's stored columns, then y, sign and weight
    segments: np.ndarray  # each holds one cell's rows of one kind
    positions: np.ndarray  # of the stored columns in the design
    patterns: np.ndarray  # (cell, column of the design)
    floor: float  # the lesser sampling rate over the greater


class Pass(NamedTuple):
    """A pass's input, its gradient in the same shapes, and its room."""

    coefficients: np.ndarray  # (response, column of the design)
    law: np.ndarray  # (component, parameter)
    by_coefficients: np.ndarray
    by_law: np.ndarray
    constants: np.ndarray
    own: np.ndarray  # the stored columns' coefficients, and their gradients
    chunk: np.ndarray
    transport: np.ndarray  # its constants, if there are groups
    by_transport: np.ndarray


def table_of(problem: Problem) -> Table:
    y, signs, kinds = np.nan_to_num(problem.y), np.nan_to_num(2 * problem.z - 1), HAS_Y * problem.has_y
    weights = problem.weights
    if (rates := problem.sampling_rates) is None:
        return Table(problem.design, y, signs, weights, kinds)
    favoured = 1.0 if rates[1] > rates[0] else -1.0
    return Table(
        problem.design.at(np.tile(np.arange(len(y)), 2)),
        np.r_[y, 0 * y],
        np.r_[np.where(problem.has_z, signs, favoured), np.full(len(y), favoured)],
        np.r_[weights, -weights],
        np.r_[kinds + IS_SAMPLING * ~problem.has_z, np.full(len(y), IS_SAMPLING)],
    )


def rows_of(table: Table, rates: tuple[float, float] | None) -> Rows:
    return laid_out(table, rates, 0)[0]


def laid_out(
    table: Table, rates: tuple[float, float] | None, blocks: np.ndarray | int
) -> tuple[Rows, np.ndarray]:
    """The rows in the order of their blocks, and each one's place."""
    design, cell_count = table.design, len(table.design.patterns)
    keys = (KINDS * blocks + table.kinds) * cell_count + (
        0 if design.cells is None else design.cells.astype(np.intp)
    )
    counts = np.bincount(keys)
    sizes = -(-counts // TILE)
    stops, order = sizes.cumsum(), keys.argsort(kind="stable")
    places = np.empty_like(order)
    places[order] = np.arange(len(keys)) + np.repeat(
        TILE * (stops - sizes) - counts.cumsum() + counts, counts
    )
    columns = [*design.stored.T, table.y, table.signs, table.weights]
    tiles, (tile, lane) = np.zeros((stops[-1], len(columns), TILE)), np.divmod(places, TILE)
    for j, column in enumerate(columns):
        tiles[tile, j, lane] = column
    (used,) = counts.nonzero()
    segments = np.column_stack(
        [*np.divmod(used % (KINDS * cell_count), cell_count), (stops - sizes)[used], stops[used]]
    )
    patterns = np.zeros((cell_count, padded(design.width)))
    patterns[:, : design.width] = design.patterns
    floor = 0.0 if rates is None else min(rates) / max(rates)
    return Rows(tiles, segments.astype(np.int64), design.positions.astype(np.int64), patterns, floor), places


def blank_pass(width: int, count: int) -> Pass:
    """For a design of this width, and this many components."""
    coefficients, by_coefficients = np.zeros((2, 2, padded(width)))
    law, by_law, constants = np.zeros((3, count, components.PARAMETERS))
    own, chunk = np.zeros((4, padded(width))), components.blank_chunk(count)
    return Pass(
        coefficients, law, by_coefficients, by_law, constants, own, chunk, *np.zeros((2, spreads.CONSTANTS))
    )


@helper
def log_likelihood(rows: Rows, work: Pass, with_gradient: Flag) -> float:
    value, latest_kind = 0.0, -1
    begin_pass(rows, work)
    for segment in range(len(rows.segments)):
        if rows.segments[segment, KIND] != latest_kind:
            latest_kind = rows.segments[segment, KIND]
            fill_constants(work.law, latest_kind & HAS_Y > 0, work.constants)
        value += _segment_pass(rows, segment, work, with_gradient)
    end_pass(rows, work)
    return value if math.isfinite(value) else -math.inf


@helper
def begin_pass(rows: Rows, work: Pass) -> None:
    own = work.own
    for response in range(2):
        for j in range(len(rows.positions)):
            own[response, j], own[2 + response, j] = work.coefficients[response, rows.positions[j]], 0.0
        for j in range(rows.patterns.shape[1]):
            work.by_coefficients[response, j] = 0.0
    for k in range(len(work.law)):
        for j in range(components.PARAMETERS):
            work.by_law[k, j] = 0.0
    for j in range(spreads.CONSTANTS):
        work.by_transport[j] = 0.0


@helper
def end_pass(rows: Rows, work: Pass) -> None:
    for response in range(2):
        for j in range(len(rows.positions)):
            work.by_coefficients[response, rows.positions[j]] += work.own[2 + response, j]


@helper
def _segment_pass(rows: Rows, segment: int, work: Pass, with_gradient: Flag) -> float:
    kind, pattern = rows.segments[segment, KIND], rows.patterns[rows.segments[segment, CELL]]
    of_u, of_y = dot(pattern, work.coefficients[BINARY]), dot(pattern, work.coefficients[CONTINUOUS])
    floor, columns, value = rows.floor if kind & IS_SAMPLING else 0.0, len(rows.positions), 0.0
    before = _by_shifts(work.by_law)
    for first in range(rows.segments[segment, FIRST], rows.segments[segment, STOP], CHUNK):
        stop = min(first + CHUNK, rows.segments[segment, STOP])
        _fill_indices(rows.tiles, first, stop, of_u, of_y, work)
        value += log_densities(work.law, work.constants, floor, work.chunk, TILE * (stop - first))
        if with_gradient:
            has_y = kind & HAS_Y > 0
            add_derivatives(work.law, work.constants, has_y, work.chunk, TILE * (stop - first), work.by_law)
            add_column_sums(rows.tiles, first, stop, work.chunk[BY_INDEX], columns, work.own[2 + BINARY])
            add_column_sums(rows.tiles, first, stop, work.chunk[BY_MEAN], columns, work.own[2 + CONTINUOUS])
    if with_gradient and len(rows.patterns) > 1:
        after = _by_shifts(work.by_law)
        for j in range(len(pattern)):
            work.by_coefficients[BINARY, j] += (after[0] - before[0]) * pattern[j]
            work.by_coefficients[CONTINUOUS, j] += (after[1] - before[1]) * pattern[j]
    return value


@helper
def _by_shifts(by_law: np.ndarray) -> tuple[float, float]:
    """The derivatives so far in a shift of every component, which is what a cell makes."""
    of_u = of_y = 0.0
    for k in range(len(by_law)):
        of_u, of_y = of_u + by_law[k, OF_U], of_y + by_law[k, OF_Y]
    return of_u, of_y


@helper
def _fill_indices(tiles: np.ndarray, first: int, stop: int, of_u: float, of_y: float, work: Pass) -> None:
    width, chunk = tiles.shape[1], work.chunk
    for tile in range(first, stop):
        at, i = tile * width * TILE, (tile - first) * TILE
        index, residual = indices_at(tiles, tile, work.own, of_u, of_y)
        store(chunk[INDEX], i, index)
        store(chunk[RESIDUAL], i, residual)
        store(chunk[SIGN], i, load_tile(tiles, at + (width - 2) * TILE))
        store(chunk[WEIGHT], i, load_tile(tiles, at + (width - 1) * TILE))


@inlined
def indices_at(tiles: np.ndarray, tile: int, own: np.ndarray, of_u: float, of_y: float) -> tuple[Any, Any]:
    """A tile's probit indices and residuals, given what its cell adds to each index."""
    width = tiles.shape[1]
    at, index, mean = tile * width * TILE, zero_tile() + of_u, zero_tile() + of_y
    for j in range(width - 3):
        column = load_tile(tiles, at + j * TILE)
        index, mean = index + own[BINARY, j] * column, mean + own[CONTINUOUS, j] * column
    return index, load_tile(tiles, at + (width - 3) * TILE) - mean
