"""A design matrix that does not spell out the columns of factors with many levels.

Rows with the same levels of those factors make a cell, and have the same values in those columns.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

BLOCK_ROWS = 32_768
LONG_RUNS = 8


@dataclass(frozen=True, eq=False)
class DesignMatrix:
    """Row i is `patterns[cells[i]]`, with `stored[i]` at `positions`."""

    stored: np.ndarray  # column-major; with cells, one column is all ones
    positions: np.ndarray  # increasing
    patterns: np.ndarray  # (cell, column), and zero at `positions`
    cells: np.ndarray | None = None

    @classmethod
    def of(cls, matrix: np.ndarray) -> Self:
        return cls(matrix, np.arange(matrix.shape[1]), np.zeros((1, matrix.shape[1])))

    def __len__(self) -> int:
        return len(self.stored)

    @property
    def width(self) -> int:
        return self.patterns.shape[1]

    @property
    def folded(self) -> np.ndarray:
        """The positions of the columns that only the patterns hold."""
        return np.delete(np.arange(self.width), self.positions)

    def at(self, rows: np.ndarray | slice) -> Self:
        return replace(self, stored=self.stored[rows], cells=None if self.cells is None else self.cells[rows])

    def spelled_out(self) -> np.ndarray:
        if self.cells is None:
            return self.stored
        matrix = self.patterns.T.take(self.cells, axis=1).T
        matrix[:, self.positions] = self.stored
        return matrix

    def column(self, position: int) -> np.ndarray:
        if position in self.positions:
            return self.stored[:, self.positions.searchsorted(position)]
        return self.patterns[:, position][self.cells]

    def leading(self, width: int) -> Self:
        """The first columns."""
        count = self.positions.searchsorted(width)
        cells = None if count == width else self.cells
        return type(self)(self.stored[:, :count], self.positions[:count], self.patterns[:, :width], cells)

    def without(self, columns: np.ndarray) -> Self:
        """With zeros in the leading columns that this marks, which must be stored ones."""
        if not columns.any():
            return self
        return replace(self, stored=self.stored * ~np.isin(self.positions, np.flatnonzero(columns)))

    def has_column(self, position: int, other: Self, of_other: int) -> bool:
        """Whether a column is the same as one of another design, whose cells are these."""
        if position in self.positions or of_other in other.positions:
            return np.array_equal(self.column(position), other.column(of_other))
        return np.array_equal(self.patterns[:, position], other.patterns[:, of_other])

    def joined(self, other: Self, columns: list[int]) -> Self:
        """With some columns of another design after its own. Their cells are the same, or one has none."""
        if not columns:
            return self
        is_stored = np.isin(columns, other.positions)
        taken = other.positions.searchsorted(np.array(columns)[is_stored])
        patterns = np.zeros((max(len(self.patterns), len(other.patterns)), self.width + len(columns)))
        patterns[:, : self.width], patterns[:, self.width :] = self.patterns, other.patterns[:, columns]
        return type(self)(
            np.vstack([self.stored.T, other.stored.T[taken]]).T if len(taken) else self.stored,
            np.r_[self.positions, self.width + np.flatnonzero(is_stored)],
            patterns,
            other.cells if self.cells is None else self.cells,
        )

    def copy(self) -> Self:
        return replace(self, stored=self.stored.copy("F"), patterns=self.patterns.copy())

    def times(self, beta: np.ndarray) -> np.ndarray:
        """Xβ."""
        product = self.stored @ beta[self.positions]
        return product if self.cells is None else product + (self.patterns @ beta)[self.cells]

    def sums(self, weights: np.ndarray) -> np.ndarray:
        """X'w."""
        sums = np.zeros(self.width)
        if self.cells is not None:
            sums = np.bincount(self.cells, weights, len(self.patterns)) @ self.patterns
        sums[self.positions] = weights @ self.stored
        return sums

    def sums_by(self, bins: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """X'w among the rows of each bin, by (bin, column)."""
        sums = np.zeros((bins.max() + 1, self.width))
        if self.cells is not None:
            sums += (
                sparse.csr_array((weights, (bins, self.cells)), (len(sums), len(self.patterns)))
                @ self.patterns
            )
        sums[:, self.positions] = binned(bins, (weights * column for column in self.stored.T), len(sums))
        return sums

    def gram(self, weights: np.ndarray | None = None) -> np.ndarray:
        """X'WX."""
        stored, step = self.stored, max(BLOCK_ROWS, len(self.patterns) * self.width)
        if weights is not None and len(self) > step:  # so that no weighted copy of them all is made
            blocks = (slice(first, first + step) for first in range(0, len(self), step))
            return sum((self.at(rows).gram(weights[rows]) for rows in blocks), np.zeros(()))
        weighted = stored if weights is None else stored * weights[:, None]
        if self.cells is None:
            return weighted.T @ stored
        cells, count = self.cells.astype(np.intp), len(self.patterns)
        gram = self.patterns.T * np.bincount(cells, weights, count) @ self.patterns
        across = np.array([np.bincount(cells, column, count) for column in weighted.T]) @ self.patterns
        gram[self.positions], gram[:, self.positions] = across, across.T
        gram[np.ix_(self.positions, self.positions)] = weighted.T @ stored
        return gram


def binned(bins: np.ndarray, columns: Iterable[np.ndarray], count: int) -> np.ndarray:
    """Each column's sum in each bin, by (bin, column)."""
    (starts,) = np.nonzero(np.r_[True, bins[1:] != bins[:-1]])
    if LONG_RUNS * len(starts) < len(bins):  # where `bincount` would wait on each addition
        bins, columns = bins[starts], (np.add.reduceat(column, starts) for column in columns)
    return np.array([np.bincount(bins, column, count) for column in columns]).T
