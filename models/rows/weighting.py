"""How much each row counts: once, as several identical rows, or by its weight in a survey."""

from dataclasses import dataclass

import numpy as np

from blqq_pymc.models.rows.survey import Clusters

MOST_LOOKED_AT = 200_000  # of an expanded table's rows


@dataclass(frozen=True, eq=False)
class Weighting:
    """Weights multiply the rows' log likelihoods. Those without a survey's clusters are counts.

    The *expanded* table has each row as often as its count, in order. Without counts it is the table itself.
    """

    weights: np.ndarray | None = None
    clusters: Clusters | None = None

    @property
    def counts(self) -> np.ndarray | None:
        return self.weights if self.clusters is None else None

    @property
    def copies(self) -> np.ndarray | None:
        """How often each row is in the expanded table, or 0 if it has no weight."""
        return self.weights if self.weights is None or self.clusters is None else self.weights > 0

    def at(self, rows: np.ndarray) -> "Weighting":
        if self.weights is None or (rows.dtype == bool and rows.all()):
            return self
        return Weighting(self.weights[rows], self.clusters and self.clusters.at(rows))

    def normalised(self) -> "Weighting":
        """With a survey's weights scaled to sum to the number of rows."""
        if self.weights is None or self.clusters is None:
            return self
        relative = self.weights / self.weights.max()  # whose sum cannot overflow
        return Weighting(relative / relative.mean(), self.clusters)

    def weights_of(self, rows: np.ndarray) -> np.ndarray | None:
        return None if self.weights is None else self.weights[rows]

    def times(self, values: np.ndarray) -> np.ndarray:
        return values if self.weights is None else self.weights * values

    def total(self, is_counted: np.ndarray) -> float:
        """The weight of some rows."""
        return float(self.times(is_counted).sum())

    def rows(self, is_counted: np.ndarray) -> int:
        """How many of the expanded table's rows they are."""
        return int(np.count_nonzero(is_counted) if self.counts is None else self.counts @ is_counted)

    def originals(self, is_counted: np.ndarray, places: np.ndarray) -> np.ndarray:
        """The rows of which those at some places in the expanded table are copies. Only some rows count."""
        (rows,) = is_counted.nonzero()
        return rows[
            places if self.counts is None else self.counts[rows].cumsum().searchsorted(places, "right")
        ]

    def evenly(self, is_counted: np.ndarray, most: int) -> np.ndarray:
        """The originals of so many evenly spaced rows, or of all. The table may be sorted by anything."""
        count = self.rows(is_counted)
        return self.originals(is_counted, np.linspace(0, count - 1, min(count, most)).round().astype(int))

    def looked_at(self, is_counted: np.ndarray) -> np.ndarray:
        """An index of the rows by which to judge how the expanded table looks."""
        return is_counted if self.counts is None else self.evenly(is_counted, MOST_LOOKED_AT)


UNWEIGHTED = Weighting()
