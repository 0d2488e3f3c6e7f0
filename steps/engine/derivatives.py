"""Each row's log density and derivatives from its law's kernel, for work that is done in NumPy."""

from collections.abc import Callable

import numpy as np

from blqq_pymc.compiler.pointers import call, compiled_once
from blqq_pymc.compiler.simd import TILE
from blqq_pymc.compiler.structs import Integers, Matrix, Struct, Vector
from blqq_pymc.steps.engine.kernel import CHUNK_ROWS, Chunk, LawKernel, Terms
from blqq_pymc.steps.engine.law import CompiledLaw

NUDGE = 1e-6  # for second derivatives, from the first


class _Unsorted(Struct):
    kernel: LawKernel
    chunk: Chunk
    order: Integers  # by kind
    kinds: Integers
    observed: Matrix
    weights: Vector


class RowDerivatives:
    """The derivatives of some terms' weighted log densities, in their predictors and then the parameters."""

    def __init__(self, law: CompiledLaw, terms: Terms) -> None:
        self.law, self.terms, table = law, terms, law.problem.parameters
        self.count = len(law.problem.predictors)
        chunk = Chunk.blank(np.zeros((len(terms.observed), CHUNK_ROWS)), self.count, table.law.stop - law.p)
        order, observed = terms.kinds.argsort(kind="stable"), np.ascontiguousarray(terms.observed)
        self._rows = _Unsorted(
            law.kernel, chunk, order, terms.kinds.astype(np.int64), observed, terms.weights
        )
        self._parts = [table[parameter.name] for parameter in table.of_coefficients]
        self._nudges = (
            NUDGE * law.scales[[*(part.start for part in self._parts), *range(law.p, table.law.stop)]]
        )

    def move_to(self, point: np.ndarray, offsets: np.ndarray | None = None) -> None:
        """Find `values`, and `slopes` by (input, term). Any `offsets` are added to the first predictors."""
        self.predictors = self.law.problem.linear_predictors(point + self.law.means, self.terms.design)
        if offsets is not None:
            self.predictors[: len(offsets)] += offsets
        self._parameters = point[self.law.problem.parameters.law]
        self.values, self.slopes = self._shifted(np.zeros(len(self._nudges)))

    def curvatures(self, line: int) -> np.ndarray:
        """The negative second derivatives in one input and each, by (input, term)."""
        changes = self._shifted(self._nudges * (np.arange(len(self._nudges)) == line))[1]
        changes -= self.slopes
        changes *= -1 / self._nudges[line]
        return changes

    def sum_of_matrices(self, line_of: Callable[[int], np.ndarray]) -> np.ndarray:
        """In a point's coordinates, of each term's symmetric matrix in its inputs, given a line at a time."""
        law, design = self.law, self.terms.design
        total, columns = np.zeros((law.size, law.size)), [own.columns for own in law.problem.predictors]
        for k, part in enumerate(self._parts):
            for other, values in enumerate(line_of(k)[: k + 1]):
                total[part, self._parts[other]] = design.gram(values)[np.ix_(columns[k], columns[other])]
        for j in np.flatnonzero(law.free[law.problem.parameters.law]).tolist():
            values = line_of(self.count + j)
            sums = [design.sums(line) for line in values[: self.count]]
            total[law.p + j] = joined(law, sums, values[self.count :].sum(axis=1))
        return np.tril(total) + np.tril(total, -1).T

    def _shifted(self, shifts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        self._rows.chunk.parameters[:] = self._parameters + shifts[self.count :]
        out = np.empty((1 + len(shifts), len(self.terms.kinds)))
        _evaluate(self._rows, self.predictors, shifts, out)
        return out[0], out[1:]


def joined(law: CompiledLaw, by_columns: list[np.ndarray], of_parameters: np.ndarray) -> np.ndarray:
    """Each predictor's sums over the design's columns, and the parameters' sums, in a point's coordinates."""
    parts = [sums[..., own.columns] for sums, own in zip(by_columns, law.problem.predictors, strict=True)]
    return law.padded(np.concatenate([*parts, of_parameters], axis=-1))


@compiled_once
def _evaluate(rows: _Unsorted, predictors: Matrix, shifts: Vector, out: Matrix) -> None:
    chunk, start = rows.chunk, 0
    while start < len(rows.order):
        order, count = rows.order[start:], 1
        chunk.kind = rows.kinds[order[0]]
        while count < CHUNK_ROWS and count < len(order) and rows.kinds[order[count]] == chunk.kind:
            count += 1
        chunk.size = -(-count // TILE) * TILE
        for line in range(len(predictors)):
            for i in range(count):
                chunk.predictors[line, i] = predictors[line, order[i]] + shifts[line]
        for line in range(len(rows.observed)):
            for i in range(count):
                chunk.observed[line, i] = rows.observed[line, order[i]]
        call(rows.kernel, chunk)
        for line in range(len(out)):
            found = chunk.slopes[line - 1] if line else chunk.log_densities
            for i in range(count):
                out[line, order[i]] = found[i] * rows.weights[order[i]]
        start += count
