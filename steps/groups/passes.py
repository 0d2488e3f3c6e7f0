"""The pass over rows whose groups' intercepts move with the parameters.

It takes a batch of whole groups at a time, so that the rows are read from memory once.
"""

import numpy as np

from blqq_pymc.compiler.compilation import helper
from blqq_pymc.compiler.pointers import compiled_once
from blqq_pymc.compiler.simd import LANES, TILE, load, load_tile, store, total, zero_tile, zeros
from blqq_pymc.compiler.structs import Matrix, Struct
from blqq_pymc.steps.engine.law import CompiledLaw
from blqq_pymc.steps.engine.rows import RowPass, add_run_gradient, evaluate_run, fill_predictors
from blqq_pymc.steps.groups.constants import Constants, scores_of
from blqq_pymc.steps.groups.effects import Effects
from blqq_pymc.steps.groups.layout import Layout, Sites
from blqq_pymc.steps.groups.transport import Batch, factorize_groups
from blqq_pymc.steps.numerics.linear_algebra import add_multiple, clear, copy


class GroupedPass(Struct):
    """One thread's working space for one layout."""

    layout: Layout
    work: RowPass
    offsets: Matrix  # (response, row): the other groupings' intercepts, if there are any
    predictors: Matrix  # of a batch's rows, without this grouping's intercepts
    slopes: Matrix  # of those rows' weighted log densities
    batch: Batch

    @classmethod
    def over(cls, layout: Layout, law: CompiledLaw) -> "GroupedPass":
        rows = TILE * np.diff(layout.rows.firsts[layout.first_runs]).max(initial=0)
        offsets = np.zeros((2, len(layout.y) * bool(len(layout.others))))
        predictors, slopes = np.zeros((2, len(law.problem.predictors), rows))
        batch = Batch.blank(np.diff(layout.first_groups).max(initial=0))
        return cls(
            layout, RowPass.over(layout.rows, law.problem, law.kernel), offsets, predictors, slopes, batch
        )


@compiled_once
def fill_offsets(own: GroupedPass, effects: Effects) -> None:
    others = own.layout.others
    for response in range(2):
        offsets, intercepts = own.offsets[response], effects.values[response]
        for k in range(len(others)):
            for i in range(len(offsets)):
                offsets[i] = intercepts[others[k, i]] + (offsets[i] if k else 0.0)


@compiled_once
def fill_with_offsets(own: GroupedPass, run: int, out: Matrix, at: int) -> None:
    """A run's linear predictors, with the other groupings' intercepts."""
    fill_predictors(own.work, run, out, at)
    start, size = rows_of(own, run)
    for response in range(2 if own.offsets.size else 0):
        add_multiple(1.0, own.offsets[response, start:], out[response, at : at + size])


@helper
def rows_of(own: GroupedPass, run: int) -> tuple[int, int]:
    """A run's first row, and their number."""
    firsts = own.layout.rows.firsts
    return TILE * firsts[run], TILE * (firsts[run + 1] - firsts[run])


@compiled_once
def open_batch(own: GroupedPass, k: int, sites: Sites, constants: Constants) -> float:
    """Find its rows' predictors, and each group's Gaussian. The result is the transport's log Jacobian."""
    layout, batch, pulls = own.layout, own.batch, own.work.chunk.slopes
    batch.first = layout.first_groups[k]
    batch.count = layout.first_groups[k + 1] - batch.first
    for line in range(2):
        clear(batch.pulls[line, : batch.count])
        clear(batch.pulls_alone[line, : batch.count])
    top = rows_of(own, layout.first_runs[k])[0]
    for run in range(layout.first_runs[k], layout.first_runs[k + 1]):
        (start, size), scores = rows_of(own, run), scores_of(constants, layout.has_y[run] > 0)
        fill_with_offsets(own, run, own.predictors, start - top)
        for i in range(0, size, LANES):
            row = start + i
            residual = load(layout.y, row) - load(own.predictors[1], row - top)
            t = (
                scores.t_by_index * load(own.predictors, row - top)
                + scores.t_by_residual * residual
                + scores.t_start
            )
            r = scores.r_by_residual * residual + scores.r_start
            store(pulls[0], i, load(sites.on_t, row) - load(sites.tt, row) * t - load(sites.tr, row) * r)
            store(pulls[1], i, load(sites.on_r, row) - load(sites.tr, row) * t - load(sites.rr, row) * r)
        sums = batch.pulls if layout.has_y[run] else batch.pulls_alone
        for line in range(2):
            add_by_group(layout.members[0, start : start + size], pulls[line], sums[line])
    return factorize_groups(batch, sites, constants)


@compiled_once
def sum_batch(own: GroupedPass, k: int, with_gradient: bool, for_each: bool) -> float:
    """The log likelihood at the batch's intercepts. If asked, it leaves the forces and each group's own."""
    layout, batch, chunk, value = own.layout, own.batch, own.work.chunk, 0.0
    for line in range(2):
        clear(batch.forces[line, : batch.count])
    clear(batch.log_likelihoods[: batch.count * for_each])
    top = rows_of(own, layout.first_runs[k])[0]
    for run in range(layout.first_runs[k], layout.first_runs[k + 1]):
        start, size = rows_of(own, run)
        members = layout.members[0, start : start + size]
        _look_up(members, batch.intercepts, chunk.predictors)
        for line in range(len(own.predictors)):
            if line < 2:
                add_multiple(1.0, own.predictors[line, start - top :], chunk.predictors[line, :size])
            else:
                copy(own.predictors[line, start - top : start - top + size], chunk.predictors[line])
        value += evaluate_run(own.work, run, with_gradient)
        if with_gradient:
            for line in range(2):
                add_by_group(members, chunk.slopes[line], batch.forces[line])
            for line in range(len(own.slopes)):
                copy(chunk.slopes[line, :size], own.slopes[line, start - top :])
        if for_each:
            for i in range(0, size, TILE):
                store(
                    chunk.log_densities,
                    i,
                    load_tile(chunk.log_densities, i) * load_tile(layout.rows.weights, start + i),
                )
            add_by_group(members, chunk.log_densities, batch.log_likelihoods)
    return value


@compiled_once
def pull_back_rows(own: GroupedPass, k: int, sites: Sites, constants: Constants, by: Constants) -> None:
    """Add the derivatives in the coefficients and in the scores' constants, both direct and through h."""
    layout, slopes = own.layout, own.work.chunk.slopes
    top = rows_of(own, layout.first_runs[k])[0]
    for run in range(layout.first_runs[k], layout.first_runs[k + 1]):
        (start, size), has_y = rows_of(own, run), layout.has_y[run] > 0
        scores = scores_of(constants, has_y)
        _look_up(
            layout.members[0, start : start + size],
            own.batch.pulls if has_y else own.batch.pulls_alone,
            slopes,
        )
        t_by_index = t_by_residual = t_start = r_by_residual = r_start = zeros()
        for i in range(0, size, LANES):
            row, one, two = start + i, load(slopes[0], i), load(slopes[1], i)
            by_t = -1.0 * (load(sites.tt, row) * one + load(sites.tr, row) * two)
            by_r = -1.0 * (load(sites.tr, row) * one + load(sites.rr, row) * two)
            residual = load(layout.y, row) - load(own.predictors[1], row - top)
            t_by_index += by_t * load(own.predictors, row - top)
            t_by_residual += by_t * residual
            t_start += by_t
            r_by_residual += by_r * residual
            r_start += by_r
            by_residual = scores.t_by_residual * by_t + scores.r_by_residual * by_r
            store(slopes[0], i, load(own.slopes[0], row - top) + scores.t_by_index * by_t)
            store(slopes[1], i, load(own.slopes[1], row - top) - by_residual)
        for line in range(2, len(own.slopes)):
            copy(own.slopes[line, start - top : start - top + size], slopes[line])
        add_run_gradient(own.work, run)
        if has_y:
            by.t_by_index += total(t_by_index)
            by.t_by_residual += total(t_by_residual)
            by.t_start += total(t_start)
            by.r_by_residual += total(r_by_residual)
            by.r_start += total(r_start)
        else:
            by.alone_by_index += total(t_by_index)
            by.alone_start += total(t_start)


# A run's rows are sorted by group. So a tile whose first and last rows share a group has no other.


@helper
def _look_up(members: np.ndarray, by_group: np.ndarray, out: np.ndarray) -> None:
    """Give each row its group's pair."""
    first, second = by_group[0], by_group[1]
    for at in range(0, len(members), TILE):
        if members[at] == members[at + TILE - 1]:
            store(out[0], at, zero_tile() + first[members[at]])
            store(out[1], at, zero_tile() + second[members[at]])
        else:
            tile, one, two = members[at:], out[0, at:], out[1, at:]
            for i in range(TILE):
                one[i], two[i] = first[tile[i]], second[tile[i]]


@helper
def add_by_group(members: np.ndarray, values: np.ndarray, sums: np.ndarray) -> None:
    for at in range(0, len(members), TILE):
        if members[at] == members[at + TILE - 1]:
            sums[members[at]] += total(load_tile(values, at))
        else:
            tile, own = members[at:], values[at:]
            for i in range(TILE):
                sums[tile[i]] += own[i]
