"""The passes over a batch's rows, which carry values from each group's effects to its rows and back."""

import numpy as np

from blqq_pymc.compiler.compilation import helper
from blqq_pymc.compiler.pointers import compiled_once
from blqq_pymc.compiler.simd import LANES, TILE, load, load_tile, store, total, zeros
from blqq_pymc.compiler.structs import Matrix, Struct, Vector
from blqq_pymc.steps.engine.rows import add_run_gradient, evaluate_run
from blqq_pymc.steps.groups.effects import Effects
from blqq_pymc.steps.groups.passes import GroupedPass, add_by_group, fill_with_offsets, rows_of
from blqq_pymc.steps.numerics.linear_algebra import clear, copy, dot
from blqq_pymc.steps.slopes.covariance import Precision, Spread
from blqq_pymc.steps.slopes.sites import Sites
from blqq_pymc.steps.slopes.transport import Batch, factorize_groups


class OtherEffect(Struct):
    """One effect of another grouping."""

    grouping: int  # among the others
    line: int
    response: int
    column: Vector


class SlopePass(Struct):
    """One thread's working space for one grouping."""

    rows: GroupedPass
    spread: Spread
    sites: Sites
    others: tuple[OtherEffect, ...]
    batch: Batch
    precision: Precision  # Q
    sigma: float = 1.0


@compiled_once
def fill_offsets(own: SlopePass, effects: Effects) -> None:
    """What the other groupings add to each row."""
    for response in range(2):
        clear(own.rows.offsets[response])
    for k in range(len(own.others)):
        other = own.others[k]
        offsets, values = own.rows.offsets[other.response], effects.values[other.line]
        groups, column = own.rows.layout.others[other.grouping], other.column
        for i in range(len(offsets)):
            offsets[i] += column[i] * values[groups[i]]


@compiled_once
def open_batch(own: SlopePass, k: int) -> float:
    """Find its rows' predictors, and each group's Gaussian. The result is the transport's log Jacobian."""
    rows = own.rows
    layout = own.rows.layout
    batch = own.batch
    sites = own.sites
    pulls = own.rows.work.chunk.slopes
    batch.first = layout.first_groups[k]
    batch.count = layout.first_groups[k + 1] - batch.first
    for j in range(len(batch.pulls)):
        clear(batch.pulls[j, : batch.count])
    top = rows_of(rows, layout.first_runs[k])[0]
    for run in range(layout.first_runs[k], layout.first_runs[k + 1]):
        start, size = rows_of(rows, run)
        fill_with_offsets(rows, run, rows.predictors, start - top)
        for i in range(0, size, LANES):
            row = start + i
            index = load(rows.predictors[0], row - top)
            score = (load(rows.predictors[1], row - top) - load(layout.y, row)) * (1 / own.sigma)
            store(
                pulls[0], i, load(sites.on_u, row) - load(sites.uu, row) * index - load(sites.uy, row) * score
            )
            store(
                pulls[1], i, load(sites.on_y, row) - load(sites.uy, row) * index - load(sites.yy, row) * score
            )
        _add_to_groups(own, start, size, pulls, 1.0, batch.pulls)
    return factorize_groups(batch, own.precision.matrix, sites.curvatures)


@compiled_once
def sum_batch(own: SlopePass, k: int, with_gradient: bool, for_each: bool) -> float:
    """The log likelihood at the batch's effects. If asked, it finds the forces and each group's own."""
    rows, layout, batch, chunk, value = own.rows, own.rows.layout, own.batch, own.rows.work.chunk, 0.0
    for j in range(len(batch.forces)):
        clear(batch.forces[j, : batch.count])
    top = rows_of(rows, layout.first_runs[k])[0]
    for run in range(layout.first_runs[k], layout.first_runs[k + 1]):
        start, size = rows_of(rows, run)
        for line in range(len(rows.predictors)):
            copy(rows.predictors[line, start - top : start - top + size], chunk.predictors[line])
        _add_to_rows(own, start, size, batch.effects, own.sigma, chunk.predictors)
        value += evaluate_run(rows.work, run, with_gradient)
        if with_gradient:
            _add_to_groups(own, start, size, chunk.slopes, own.sigma, batch.forces)
            for line in range(len(rows.slopes)):
                copy(chunk.slopes[line, :size], rows.slopes[line, start - top :])
        if for_each:
            for i in range(0, size, TILE):
                weighted = load_tile(chunk.log_densities, i) * load_tile(layout.rows.weights, start + i)
                store(chunk.log_densities, i, weighted)
            add_by_group(layout.members[0, start : start + size], chunk.log_densities, batch.log_densities)
    return value


@helper
def by_log_sigma_of_effects(own: SlopePass) -> float:
    """The log likelihood's derivative in log σ through the effects on y, which are in units of σ."""
    batch, value = own.batch, 0.0
    for j in range(len(batch.forces)):
        value += own.spread.responses[j] * dot(batch.forces[j, : batch.count], batch.effects[j])
    return value


@compiled_once
def pull_back_rows(own: SlopePass, k: int) -> float:
    """Add the derivatives in the coefficients, direct and through h. It returns that in log σ through h."""
    rows = own.rows
    layout = own.rows.layout
    sites = own.sites
    slopes = own.rows.work.chunk.slopes
    by_log_sigma = zeros()
    top = rows_of(rows, layout.first_runs[k])[0]
    for run in range(layout.first_runs[k], layout.first_runs[k + 1]):
        start, size = rows_of(rows, run)
        for line in range(2):
            clear(slopes[line, :size])
        _add_to_rows(own, start, size, own.batch.pulls, 1.0, slopes)
        for i in range(0, size, LANES):
            row, one, two = start + i, load(slopes[0], i), load(slopes[1], i)
            against_index = load(sites.uu, row) * one + load(sites.uy, row) * two
            against_mean = (load(sites.uy, row) * one + load(sites.yy, row) * two) * (1 / own.sigma)
            by_log_sigma += against_mean * (load(rows.predictors[1], row - top) - load(layout.y, row))
            store(slopes[0], i, load(rows.slopes[0], row - top) - against_index)
            store(slopes[1], i, load(rows.slopes[1], row - top) - against_mean)
        for line in range(2, len(rows.slopes)):
            copy(rows.slopes[line, start - top : start - top + size], slopes[line])
        add_run_gradient(rows.work, run)
    return total(by_log_sigma)


# A run's rows are sorted by group. So a tile whose first and last rows share a group has no other.


@compiled_once
def _add_to_rows(
    own: SlopePass, start: int, size: int, by_group: Matrix, y_factor: float, out: Matrix
) -> None:
    """Add each effect times its column to its response's line."""
    members = own.rows.layout.members[0, start:]
    for j in range(len(by_group)):
        response = own.spread.responses[j]
        factor = y_factor if response else 1.0
        values, column, line = by_group[j], own.sites.columns[j, start:], out[response]
        for at in range(0, size, TILE):
            if members[at] == members[at + TILE - 1]:
                store(line, at, load_tile(line, at) + factor * values[members[at]] * load_tile(column, at))
            else:
                for i in range(np.uintp(at), np.uintp(at + TILE)):
                    line[i] += factor * values[members[i]] * column[i]


@compiled_once
def _add_to_groups(
    own: SlopePass, start: int, size: int, by_row: Matrix, y_factor: float, out: Matrix
) -> None:
    """The transpose of that."""
    members = own.rows.layout.members[0, start:]
    for j in range(len(out)):
        response = own.spread.responses[j]
        factor = y_factor if response else 1.0
        sums, column, line = out[j], own.sites.columns[j, start:], by_row[response]
        for at in range(0, size, TILE):
            if members[at] == members[at + TILE - 1]:
                sums[members[at]] += factor * total(load_tile(line, at) * load_tile(column, at))
            else:
                for i in range(np.uintp(at), np.uintp(at + TILE)):
                    sums[members[i]] += factor * line[i] * column[i]
