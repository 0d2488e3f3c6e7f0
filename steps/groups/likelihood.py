"""The pass over rows whose groups' intercepts move with the parameters, by `transport`.

It takes a block of whole groups at a time, so that the rows are read from memory once.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from blqq_pymc.steps.collapsed.rows import add_column_sums
from blqq_pymc.steps.general import transport
from blqq_pymc.steps.general.components import (
    BY_INDEX,
    BY_MEAN,
    INDEX,
    LOG_DENSITY,
    RESIDUAL,
    SIGN,
    WEIGHT,
    add_derivatives,
    fill_constants,
    log_densities,
)
from blqq_pymc.steps.general.rows import (
    CELL,
    CHUNK,
    FIRST,
    HAS_Y,
    KIND,
    STOP,
    Pass,
    Rows,
    begin_pass,
    end_pass,
    indices_at,
)
from blqq_pymc.steps.general.spreads import (
    R_BY_RESIDUAL,
    R_START,
    T_BY_INDEX,
    T_BY_RESIDUAL,
    T_START,
    WITHOUT_Y,
)
from blqq_pymc.steps.general.transport import FORCE, INTERCEPTS, LOG_LIKELIHOOD, PULL, PULL_WITHOUT_Y
from blqq_pymc.steps.numerics.compilation import Flag, helper, inlined
from blqq_pymc.steps.numerics.linear_algebra import add_multiple, dot
from blqq_pymc.steps.numerics.simd import LANES, TILE, load, load_tile, store, total, zeros
from blqq_pymc.steps.parameters import BINARY, CONTINUOUS

FIRST_SEGMENT, FIRST_TILE, FIRST_GROUP = range(3)  # of a block
# A site is exp(v'g − v'Wv / 2) in the scores v = (t, r): g's entries, and then W's.
OF_T, OF_R, W_TT, W_TR, W_RR = range(SITE := 5)
# A block's rows: the index and the residual without this grouping's intercepts, and the derivatives.
ROW_INDEX, ROW_RESIDUAL, ROW_BY_INDEX, ROW_BY_MEAN = range(ROW_LINES := 4)


class Groups(NamedTuple):
    """One grouping. Chains share the first four."""

    blocks: np.ndarray  # with one more, where the last ends; or empty, if there are no groups
    members: np.ndarray  # each row's group, counted within its block
    sites: np.ndarray  # (tile, SITE, row in tile)
    totals: np.ndarray  # (TOTALS, group)
    noise: np.ndarray  # (2, group)
    offsets: np.ndarray  # (response, row): the other groupings' intercepts, if there are any
    by_row: np.ndarray
    by_group: np.ndarray


def no_groups() -> Groups:
    tables = (np.zeros((0, 0)) for _ in range(5))
    return Groups(np.zeros((0, 0), np.int64), np.zeros(0, np.uint32), np.zeros((0, 0, 0)), *tables)


@helper
def grouped_log_likelihood(rows: Rows, groups: Groups, work: Pass, with_gradient: Flag) -> float:
    """The log density of the rows and the noise, given the parameters."""
    begin_pass(rows, work)
    value, room = 0.0, groups.by_group
    for block in range(len(groups.blocks) - 1):
        first, count = groups_of(groups, block)
        value += open_block(rows, groups, block, work)
        value += transport.place_groups(work.transport, groups.noise, first, count, room)
        value += block_densities(rows, groups, block, work, with_gradient, np.bool_(False))
        if with_gradient:
            transport.pull_back_groups(work.transport, groups.totals, first, count, room, work.by_transport)
            _pull_back_rows(rows, groups, block, work)
    end_pass(rows, work)
    return value if math.isfinite(value) else -math.inf


@helper
def groups_of(groups: Groups, block: int) -> tuple[int, int]:
    """The first of a block's groups, and their number, padded to whole vectors."""
    first = groups.blocks[block, FIRST_GROUP]
    return first, groups.blocks[block + 1, FIRST_GROUP] - first


@helper
def scores_of(rows: Rows, segment: int) -> tuple[int, int]:
    """Where a segment's scores have their constants, and the line of their totals."""
    return (0, PULL) if rows.segments[segment, KIND] & HAS_Y else (WITHOUT_Y, PULL_WITHOUT_Y)


@helper
def open_block(rows: Rows, groups: Groups, block: int, work: Pass) -> float:
    """Find the rows' indices, and each group's Gaussian. It returns the transport's log Jacobian."""
    (first, count), top = groups_of(groups, block), groups.blocks[block, FIRST_TILE]
    _clear(groups.by_group[PULL : PULL_WITHOUT_Y + 2], count)
    for segment in range(groups.blocks[block, FIRST_SEGMENT], groups.blocks[block + 1, FIRST_SEGMENT]):
        pattern, (at, line) = rows.patterns[rows.segments[segment, CELL]], scores_of(rows, segment)
        of_u, of_y = dot(pattern, work.coefficients[BINARY]), dot(pattern, work.coefficients[CONTINUOUS])
        start, stop = rows.segments[segment, FIRST], rows.segments[segment, STOP]
        for tile in range(start, stop):
            index, residual = indices_at(rows.tiles, tile, work.own, of_u, of_y)
            if groups.offsets.size:
                index += load_tile(groups.offsets[BINARY], tile * TILE)
                residual -= load_tile(groups.offsets[CONTINUOUS], tile * TILE)
            on_t, on_r = _pulls(groups.sites[tile], work.transport[at:], index, residual)
            for j, values in enumerate((index, residual, on_t, on_r)):
                store(groups.by_row[j], (tile - top) * TILE, values)
        members, pulls = groups.members[start * TILE : stop * TILE], groups.by_row[ROW_BY_INDEX:]
        _add_by_group(
            members,
            pulls[0, (start - top) * TILE :],
            pulls[1, (start - top) * TILE :],
            groups.by_group[line:],
        )
    return transport.factorize_groups(work.transport, groups.totals, first, count, groups.by_group)


@inlined
def scores_at(constants: np.ndarray, index: Any, residual: Any) -> tuple[Any, Any]:
    t = constants[T_BY_INDEX] * index + constants[T_BY_RESIDUAL] * residual + constants[T_START]
    return t, constants[R_BY_RESIDUAL] * residual + constants[R_START]


@inlined
def _pulls(sites: np.ndarray, constants: np.ndarray, index: Any, residual: Any) -> tuple[Any, Any]:
    """g − Wv, for one tile."""
    (t, r), across = scores_at(constants, index, residual), load_tile(sites[W_TR], 0)
    on_t = load_tile(sites[OF_T], 0) - load_tile(sites[W_TT], 0) * t - across * r
    return on_t, load_tile(sites[OF_R], 0) - across * t - load_tile(sites[W_RR], 0) * r


@helper
def block_densities(
    rows: Rows, groups: Groups, block: int, work: Pass, with_gradient: Flag, for_each: Flag
) -> float:
    """At the groups' INTERCEPTS. It may leave their FORCE, and `for_each` their LOG_LIKELIHOOD."""
    top, lines, room, chunk = groups.blocks[block, FIRST_TILE], groups.by_row, groups.by_group, work.chunk
    of_u, of_y, each, value = room[INTERCEPTS], room[INTERCEPTS + 1], room[LOG_LIKELIHOOD], 0.0
    indices, residuals, densities = chunk[INDEX], chunk[RESIDUAL], chunk[LOG_DENSITY]
    _clear(room[FORCE : LOG_LIKELIHOOD + 1], groups_of(groups, block)[1])
    for segment in range(groups.blocks[block, FIRST_SEGMENT], groups.blocks[block + 1, FIRST_SEGMENT]):
        has_y, last = rows.segments[segment, KIND] & HAS_Y > 0, rows.segments[segment, STOP]
        fill_constants(work.law, has_y, work.constants)
        for first in range(rows.segments[segment, FIRST], last, CHUNK):
            stop, start = min(first + CHUNK, last), (first - top) * TILE
            members, count = groups.members[first * TILE : stop * TILE], (stop - first) * TILE
            index, residual = lines[ROW_INDEX, start:], lines[ROW_RESIDUAL, start:]
            for i in range(count):
                g = members[i]
                indices[i], residuals[i] = index[i] + of_u[g], residual[i] - of_y[g]
            for tile in range(first, stop):
                end = (tile + 1) * rows.tiles.shape[1] * TILE
                store(chunk[SIGN], (tile - first) * TILE, load_tile(rows.tiles, end - 2 * TILE))
                store(chunk[WEIGHT], (tile - first) * TILE, load_tile(rows.tiles, end - TILE))
            value += log_densities(work.law, work.constants, np.float64(0), chunk, count)
            for i in range(count if for_each else 0):
                each[members[i]] += densities[i]
            if with_gradient:
                add_derivatives(work.law, work.constants, has_y, chunk, count, work.by_law)
                _add_by_group(members, chunk[BY_INDEX], chunk[BY_MEAN], room[FORCE:])
                for i in range(0, count, TILE):
                    store(lines[ROW_BY_INDEX], start + i, load_tile(chunk[BY_INDEX], i))
                    store(lines[ROW_BY_MEAN], start + i, load_tile(chunk[BY_MEAN], i))
    return value


@helper
def _clear(lines: np.ndarray, count: int) -> None:
    for j in range(len(lines)):
        for g in range(0, count, LANES):
            store(lines[j], g, zeros())


@helper
def _add_by_group(members: np.ndarray, first: np.ndarray, second: np.ndarray, sums: np.ndarray) -> None:
    one, two = sums[0], sums[1]
    for i in range(len(members)):
        g, of_first, of_second = members[i], first[i], second[i]
        one[g] += of_first
        two[g] += of_second


@helper
def _pull_back_rows(rows: Rows, groups: Groups, block: int, work: Pass) -> None:
    """Add the derivatives in the coefficients and the scores' constants, both direct and through h."""
    top, chunk, columns = groups.blocks[block, FIRST_TILE], work.chunk, len(rows.positions)
    by_index, by_mean = chunk[BY_INDEX], chunk[BY_MEAN]
    for segment in range(groups.blocks[block, FIRST_SEGMENT], groups.blocks[block + 1, FIRST_SEGMENT]):
        last, pattern = rows.segments[segment, STOP], rows.patterns[rows.segments[segment, CELL]]
        at, line = scores_of(rows, segment)
        by_t, by_r = groups.by_group[line], groups.by_group[line + 1]
        for first in range(rows.segments[segment, FIRST], last, CHUNK):
            stop = min(first + CHUNK, last)
            members = groups.members[first * TILE : stop * TILE]
            for i in range(len(members)):
                g = members[i]
                by_index[i], by_mean[i] = by_t[g], by_r[g]
            of_u, of_y = _through_sites(groups, first, stop, (first - top) * TILE, at, work)
            add_column_sums(rows.tiles, first, stop, chunk[BY_INDEX], columns, work.own[2 + BINARY])
            add_column_sums(rows.tiles, first, stop, chunk[BY_MEAN], columns, work.own[2 + CONTINUOUS])
            if len(rows.patterns) > 1:
                add_multiple(of_u, pattern, work.by_coefficients[BINARY])
                add_multiple(of_y, pattern, work.by_coefficients[CONTINUOUS])


@helper
def _through_sites(
    groups: Groups, first: int, stop: int, start: int, scores: int, work: Pass
) -> tuple[float, float]:
    """Turn a chunk's derivatives in h into whole ones in its two indices, and return their sums."""
    chunk, lines, sites, constants = work.chunk, groups.by_row, groups.sites, work.transport[scores:]
    t_index, t_residual, t_start, r_residual, r_start = zeros(), zeros(), zeros(), zeros(), zeros()
    of_u, of_y = zeros(), zeros()
    for tile in range(first, stop):
        for lane in range(0, TILE, LANES):
            i, at = (tile - first) * TILE + lane, tile * SITE * TILE + lane
            one, two, across = (
                load(chunk[BY_INDEX], i),
                load(chunk[BY_MEAN], i),
                load(sites, at + W_TR * TILE),
            )
            on_t = load(sites, at + W_TT * TILE) * one + across * two
            on_r = across * one + load(sites, at + W_RR * TILE) * two
            residual = load(lines[ROW_RESIDUAL], start + i)
            t_index -= on_t * load(lines[ROW_INDEX], start + i)
            t_residual, t_start = t_residual - on_t * residual, t_start - on_t
            r_residual, r_start = r_residual - on_r * residual, r_start - on_r
            by_index = load(lines[ROW_BY_INDEX], start + i) - constants[T_BY_INDEX] * on_t
            by_mean = load(lines[ROW_BY_MEAN], start + i) + constants[T_BY_RESIDUAL] * on_t
            by_mean += constants[R_BY_RESIDUAL] * on_r
            store(chunk[BY_INDEX], i, by_index)
            store(chunk[BY_MEAN], i, by_mean)
            of_u, of_y = of_u + by_index, of_y + by_mean
    sums = total(t_index), total(t_residual), total(t_start), total(r_residual), total(r_start)
    for j in range(len(sums)):
        work.by_transport[scores + j] += sums[j]
    return total(of_u), total(of_y)
