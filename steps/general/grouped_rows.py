"""The pass over rows whose groups' intercepts move with the parameters, by `transport`.

It takes a block of whole groups at a time, so that the rows are read from memory once.
"""

import math
from typing import NamedTuple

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
from blqq_pymc.steps.general.spreads import R_BY_RESIDUAL, R_START, T_BY_INDEX, T_BY_RESIDUAL, T_START
from blqq_pymc.steps.general.transport import FORCE, INTERCEPTS, LOG_LIKELIHOOD, PULL
from blqq_pymc.steps.numerics.compilation import Flag, helper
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
    totals: np.ndarray  # (entry of W, group)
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
def open_block(rows: Rows, groups: Groups, block: int, work: Pass) -> float:
    """Find the rows' indices, and each group's Gaussian. It returns the transport's log Jacobian."""
    (first, count), top = groups_of(groups, block), groups.blocks[block, FIRST_TILE]
    lines, room, sites, at_start = groups.by_row, groups.by_group, groups.sites, work.transport
    for segment in range(groups.blocks[block, FIRST_SEGMENT], groups.blocks[block + 1, FIRST_SEGMENT]):
        pattern = rows.patterns[rows.segments[segment, CELL]]
        of_u, of_y = dot(pattern, work.coefficients[BINARY]), dot(pattern, work.coefficients[CONTINUOUS])
        for tile in range(rows.segments[segment, FIRST], rows.segments[segment, STOP]):
            (index, residual), i, at = (
                indices_at(rows.tiles, tile, work.own, of_u, of_y),
                (tile - top) * TILE,
                tile * SITE * TILE,
            )
            if groups.offsets.size:
                index += load_tile(groups.offsets[BINARY], tile * TILE)
                residual -= load_tile(groups.offsets[CONTINUOUS], tile * TILE)
            store(lines[ROW_INDEX], i, index)
            store(lines[ROW_RESIDUAL], i, residual)
            t = at_start[T_BY_INDEX] * index + at_start[T_BY_RESIDUAL] * residual + at_start[T_START]
            r, across = (
                at_start[R_BY_RESIDUAL] * residual + at_start[R_START],
                load_tile(sites, at + W_TR * TILE),
            )
            on_t = load_tile(sites, at + OF_T * TILE) - load_tile(sites, at + W_TT * TILE) * t - across * r
            on_r = load_tile(sites, at + OF_R * TILE) - across * t - load_tile(sites, at + W_RR * TILE) * r
            store(lines[ROW_BY_INDEX], i, on_t)
            store(lines[ROW_BY_MEAN], i, on_r)
    _total_by_group(groups, block, PULL)
    return transport.factorize_groups(work.transport, groups.totals, first, count, room)


@helper
def block_densities(
    rows: Rows, groups: Groups, block: int, work: Pass, with_gradient: Flag, for_each: Flag
) -> float:
    """At the groups' INTERCEPTS. It may leave their FORCE, and `for_each` their LOG_LIKELIHOOD."""
    top, lines, room, chunk = groups.blocks[block, FIRST_TILE], groups.by_row, groups.by_group, work.chunk
    of_u, of_y, each, value = room[INTERCEPTS], room[INTERCEPTS + 1], room[LOG_LIKELIHOOD], 0.0
    for g in range(0, groups_of(groups, block)[1] if for_each else 0, LANES):
        store(each, g, zeros())
    for segment in range(groups.blocks[block, FIRST_SEGMENT], groups.blocks[block + 1, FIRST_SEGMENT]):
        has_y, last = rows.segments[segment, KIND] & HAS_Y > 0, rows.segments[segment, STOP]
        fill_constants(work.law, has_y, work.constants)
        for first in range(rows.segments[segment, FIRST], last, CHUNK):
            stop, start = min(first + CHUNK, last), (first - top) * TILE
            members, count = groups.members[first * TILE : stop * TILE], (stop - first) * TILE
            index, residual = lines[ROW_INDEX, start:], lines[ROW_RESIDUAL, start:]
            for i in range(count):
                chunk[INDEX, i], chunk[RESIDUAL, i] = (
                    index[i] + of_u[members[i]],
                    residual[i] - of_y[members[i]],
                )
            for tile in range(first, stop):
                end = (tile + 1) * rows.tiles.shape[1] * TILE
                store(chunk[SIGN], (tile - first) * TILE, load_tile(rows.tiles, end - 2 * TILE))
                store(chunk[WEIGHT], (tile - first) * TILE, load_tile(rows.tiles, end - TILE))
            value += log_densities(work.law, work.constants, np.float64(0), chunk, count)
            for i in range(count if for_each else 0):
                each[members[i]] += chunk[LOG_DENSITY, i]
            if with_gradient:
                add_derivatives(work.law, work.constants, has_y, chunk, count, work.by_law)
                for i in range(0, count, TILE):
                    store(lines[ROW_BY_INDEX], start + i, load_tile(chunk[BY_INDEX], i))
                    store(lines[ROW_BY_MEAN], start + i, load_tile(chunk[BY_MEAN], i))
    if with_gradient:
        _total_by_group(groups, block, FORCE)
    return value


@helper
def _total_by_group(groups: Groups, block: int, line: int) -> None:
    """Of the rows' last two lines."""
    members = groups.members[
        groups.blocks[block, FIRST_TILE] * TILE : groups.blocks[block + 1, FIRST_TILE] * TILE
    ]
    one, two = groups.by_group[line], groups.by_group[line + 1]
    first, second = groups.by_row[ROW_BY_INDEX], groups.by_row[ROW_BY_MEAN]
    for g in range(0, groups_of(groups, block)[1], LANES):
        store(one, g, zeros())
        store(two, g, zeros())
    for i in range(len(members)):
        g, of_first, of_second = members[i], first[i], second[i]
        one[g] += of_first
        two[g] += of_second


@helper
def _pull_back_rows(rows: Rows, groups: Groups, block: int, work: Pass) -> None:
    """Add the derivatives in the coefficients and the scores' constants, both direct and through h."""
    top, chunk, columns = groups.blocks[block, FIRST_TILE], work.chunk, len(rows.positions)
    by_t, by_r = groups.by_group[PULL], groups.by_group[PULL + 1]
    for segment in range(groups.blocks[block, FIRST_SEGMENT], groups.blocks[block + 1, FIRST_SEGMENT]):
        last, pattern = rows.segments[segment, STOP], rows.patterns[rows.segments[segment, CELL]]
        for first in range(rows.segments[segment, FIRST], last, CHUNK):
            stop = min(first + CHUNK, last)
            members = groups.members[first * TILE : stop * TILE]
            for i in range(len(members)):
                chunk[BY_INDEX, i], chunk[BY_MEAN, i] = by_t[members[i]], by_r[members[i]]
            of_u, of_y = _through_sites(groups, first, stop, (first - top) * TILE, work)
            add_column_sums(rows.tiles, first, stop, chunk[BY_INDEX], columns, work.own[2 + BINARY])
            add_column_sums(rows.tiles, first, stop, chunk[BY_MEAN], columns, work.own[2 + CONTINUOUS])
            if len(rows.patterns) > 1:
                add_multiple(of_u, pattern, work.by_coefficients[BINARY])
                add_multiple(of_y, pattern, work.by_coefficients[CONTINUOUS])


@helper
def _through_sites(groups: Groups, first: int, stop: int, start: int, work: Pass) -> tuple[float, float]:
    """Turn a chunk's derivatives in h into whole ones in its two indices, and return their sums."""
    chunk, lines, sites, constants = work.chunk, groups.by_row, groups.sites, work.transport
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
        work.by_transport[T_BY_INDEX + j] += sums[j]
    return total(of_u), total(of_y)
