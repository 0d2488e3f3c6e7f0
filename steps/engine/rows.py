"""The rows laid out in tiles, and the pass over them that gives the log likelihood and its gradient."""

import numpy as np

from blqq_pymc.compiler.compilation import helper
from blqq_pymc.compiler.pointers import call, compiled_once
from blqq_pymc.compiler.simd import TILE, load_tile, padded, store, total, zero_tile
from blqq_pymc.compiler.structs import Integers, Matrices, Matrix, Struct, Vector
from blqq_pymc.models.problem import Problem
from blqq_pymc.steps.engine.kernel import CHUNK_ROWS, Chunk, LawKernel, Terms
from blqq_pymc.steps.numerics.linear_algebra import add_multiple, clear, dot
from blqq_pymc.steps.numerics.tiles import add_column_sums


class Rows(Struct):
    """They are cut into runs, each of one kind and one cell, and no longer than a chunk.

    A run's last tile is filled out with copies of its last row, which have no weight.
    """

    tiles: Matrices  # (tile, stored column, row in tile)
    observed: Matrix
    weights: Vector
    sources: Integers  # each row's place among the terms
    firsts: Integers  # each run's first tile, and then where the last ends
    kinds: Integers
    cells: Integers
    patterns: Matrix  # (cell, column that is not stored)
    places: Integers  # of the design's columns, when the stored ones are put first

    @classmethod
    def of(cls, terms: Terms, batches: np.ndarray | int = 0, within: np.ndarray | None = None) -> "Rows":
        """No run crosses from one of the `batches` to the next. Rows are sorted by those, and by `within`."""
        design, cell_count = terms.design, len(terms.design.patterns)
        cells = np.zeros(len(design), np.int64) if design.cells is None else design.cells.astype(np.int64)
        keys = (batches * (terms.kinds.max(initial=0) + 1) + terms.kinds) * cell_count + cells
        order = keys.argsort(kind="stable") if within is None else np.lexsort((within, keys))
        _, begins, counts = np.unique(keys[order], return_index=True, return_counts=True)
        sizes = TILE * -(-counts // TILE)
        steps = np.arange(sizes.sum()) - np.repeat(sizes.cumsum() - sizes, sizes)
        last_steps = np.repeat(counts - 1, sizes)
        sources = order[np.repeat(begins, sizes) + np.minimum(steps, last_steps)]
        starts = np.flatnonzero(steps % CHUNK_ROWS == 0)

        tiles = np.empty((len(sources) // TILE, len(design.positions), TILE))
        for j, column in enumerate(design.stored.T):
            tiles[:, j] = column[sources].reshape(-1, TILE)
        patterns = np.zeros((cell_count, padded(len(design.folded))))
        patterns[:, : len(design.folded)] = design.patterns[:, design.folded]
        return cls(
            tiles,
            terms.observed.take(sources, axis=1),
            terms.weights[sources] * (steps <= last_steps),
            sources,
            np.append(starts // TILE, len(tiles)),
            terms.kinds[sources[starts]].astype(np.int64),
            cells[sources[starts]],
            patterns,
            np.r_[design.positions, design.folded].argsort(),
        )

    def work(self, of_tile: float) -> float:
        """A pass's time, over that of one column of one tile."""
        return len(self.tiles) * (self.tiles.shape[1] + of_tile) + 12 * len(self.kinds)


class RowPass(Struct):
    """One thread's working space for a pass."""

    rows: Rows
    kernel: LawKernel
    chunk: Chunk
    predictor_of: Integers  # each coefficient's
    column_of: Integers
    coefficients: Matrix  # (predictor, column)
    by_coefficients: Matrix  # the gradient so far
    by_parameters: Vector

    @classmethod
    def over(cls, rows: Rows, problem: Problem, kernel: LawKernel) -> "RowPass":
        columns, law = [predictor.columns for predictor in problem.predictors], problem.parameters.law
        chunk = Chunk.blank(rows.observed, len(columns), law.stop - law.start)
        predictor_of = np.repeat(np.arange(len(columns)), list(map(len, columns)))
        coefficients, gradient = np.zeros((2, len(columns), rows.tiles.shape[1] + rows.patterns.shape[1]))
        column_of = rows.places[np.concatenate(columns)]
        return cls(
            rows,
            kernel,
            chunk,
            predictor_of,
            column_of,
            coefficients,
            gradient,
            np.zeros(len(chunk.parameters)),
        )


@compiled_once
def begin_pass(work: RowPass, point: Vector) -> None:
    """Take the coefficients and the law's parameters from a point, and clear the gradient."""
    p = len(work.column_of)
    for j in range(p):
        work.coefficients[work.predictor_of[j], work.column_of[j]] = point[j]
    for j in range(len(work.by_parameters)):
        work.chunk.parameters[j] = point[p + j]
        work.by_parameters[j] = 0.0
    for k in range(len(work.coefficients)):
        clear(work.by_coefficients[k])


@helper
def add_coefficients_gradient(work: RowPass, gradient: np.ndarray) -> None:
    for j in range(len(work.column_of)):
        gradient[j] += work.by_coefficients[work.predictor_of[j], work.column_of[j]]


@helper
def add_gradient(work: RowPass, gradient: np.ndarray) -> None:
    add_coefficients_gradient(work, gradient)
    for j in range(len(work.by_parameters)):
        gradient[len(work.column_of) + j] += work.by_parameters[j]


@compiled_once
def sum_rows(work: RowPass, with_gradient: bool) -> float:
    value = 0.0
    for run in range(len(work.rows.kinds)):
        fill_predictors(work, run, work.chunk.predictors, 0)
        value += evaluate_run(work, run, with_gradient)
        if with_gradient:
            add_run_gradient(work, run)
    return value


@compiled_once
def fill_predictors(work: RowPass, run: int, out: Matrix, at: int) -> None:
    """Write a run's linear predictors in the lines of `out`, from `at` on."""
    rows, columns = work.rows, work.rows.tiles.shape[1]
    first, stop = rows.firsts[run], rows.firsts[run + 1]
    for k in range(0, len(work.coefficients), 2):  # two at once, which spares loading the tiles
        other = k + 1 if k + 1 < len(work.coefficients) else k
        one, two, pattern = work.coefficients[k], work.coefficients[other], rows.patterns[rows.cells[run]]
        of_cell = dot(pattern, one[columns:]), dot(pattern, two[columns:])
        for tile in range(first, stop):
            predictors = zero_tile() + of_cell[0], zero_tile() + of_cell[1]
            for j in range(columns):
                column = load_tile(rows.tiles, (tile * columns + j) * TILE)
                predictors = predictors[0] + one[j] * column, predictors[1] + two[j] * column
            store(out[k], at + (tile - first) * TILE, predictors[0])
            store(out[other], at + (tile - first) * TILE, predictors[1])


@compiled_once
def evaluate_run(work: RowPass, run: int, with_gradient: bool) -> float:
    """A run's log likelihood at the chunk's predictors.

    The gradient in the law's parameters is added. The chunk keeps the weighted slopes in the predictors.
    """
    rows, chunk, predictors = work.rows, work.chunk, len(work.coefficients)
    chunk.first = TILE * rows.firsts[run]
    chunk.size = TILE * rows.firsts[run + 1] - chunk.first
    chunk.kind = rows.kinds[run]
    chunk.with_slopes = with_gradient
    call(work.kernel, chunk)
    weights = rows.weights[chunk.first :]
    for line in range(len(chunk.slopes) if with_gradient else 0):
        if line >= predictors:
            work.by_parameters[line - predictors] += weighted_sum(chunk.slopes[line], weights, chunk.size)
        else:
            for i in range(0, chunk.size, TILE):
                store(chunk.slopes[line], i, load_tile(chunk.slopes[line], i) * load_tile(weights, i))
    return weighted_sum(chunk.log_densities, weights, chunk.size)


@compiled_once
def add_run_gradient(work: RowPass, run: int) -> None:
    """Add the gradient in the coefficients, from the chunk's weighted slopes in the predictors."""
    rows, columns = work.rows, work.rows.tiles.shape[1]
    first, stop = rows.firsts[run], rows.firsts[run + 1]
    for k in range(len(work.coefficients)):
        slopes, gradient = work.chunk.slopes[k], work.by_coefficients[k]
        add_column_sums(rows.tiles, first, stop, slopes, columns, gradient)
        if rows.patterns.shape[1]:
            sums = zero_tile()
            for i in range(0, (stop - first) * TILE, TILE):
                sums += load_tile(slopes, i)
            add_multiple(total(sums), rows.patterns[rows.cells[run]], gradient[columns:])


@helper
def weighted_sum(values: np.ndarray, weights: np.ndarray, size: int) -> float:
    sums = zero_tile()
    for i in range(0, size, TILE):
        sums += load_tile(values, i) * load_tile(weights, i)
    return total(sums)
