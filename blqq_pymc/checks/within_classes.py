"""The posterior predictive check of y within each class of z."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from blqq_pymc.checks.replicates import (
    BLOCK_CELLS,
    INTERVAL,
    REPLICATES,
    compare,
    draw_blocks,
    generator,
    with_flags,
)
from blqq_pymc.checks.rows import LEAST_ROWS, Observed, observed_rows, subset
from blqq_pymc.errors import InputError
from blqq_pymc.fitted.record import HasRecord, Record, record_of
from blqq_pymc.models.laws.row_law import Noise
from blqq_pymc.seeds import Seed
from blqq_pymc.system.threads import single_threaded_blas
from blqq_pymc.system.turns import in_turn
from blqq_pymc.tables import Data, ReadOptions

MAX_ROWS = 5000  # of each class
MOMENTS = ("mean", "sd", "skewness")
# Shares beyond the model's own quantiles: an observed quantile could be one person's value.
TAILS = {"lowest 1%": 0.01, "lowest 5%": 0.05, "highest 5%": 0.95, "highest 1%": 0.99}
BINS = 30


class Histogram(NamedTuple):
    """One class's observed counts, and the interval of the replicated ones."""

    label: str
    edges: np.ndarray
    observed: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def posterior_predictive(
    fit: HasRecord,
    data: Data | None = None,
    *,
    max_rows: int | None = MAX_ROWS,
    seed: Seed = 0,
    read: ReadOptions | None = None,
) -> pd.DataFrame:
    """Compare y in each class of z with replicates drawn given each row's own x and z.

    Args:
        fit: The fit to check.
        data: Rows with the predictors and both responses; by default the training rows.
        max_rows: Use a random subset of any class larger than this. None uses every row.
        seed: Fixes the subset and the replicates.
        read: How to read a file.

    Returns:
        For each `class` and `statistic`: the `rows` checked of those `available`, the `observed`
        value, the replicates' mean (`expected`) and 95% interval (`lower`, `upper`), the two-sided
        `tail_probability`, and whether it is `flagged`. A tail's statistic is the share of rows
        beyond `limit`.
    """
    record = record_of(fit)
    return examine_classes(record, observed_rows(record, data, read), max_rows, seed)[0]


@in_turn()
def examine_classes(
    record: Record, observed: Observed, max_rows: int | None = MAX_ROWS, seed: Seed = 0
) -> tuple[pd.DataFrame, list[Histogram]]:
    spec, rng = record.specification, generator(seed)
    parts, histograms = [], []
    for z, value in enumerate((spec.responses.other, spec.responses.event)):
        eligible = (observed.z == z) & ~np.isnan(observed.y)
        positions = subset(eligible, max_rows, rng)
        if len(positions) < LEAST_ROWS:
            continue
        label = f"{spec.binary.name} = {value}"
        replicator = _Replicator(record, *observed.designs_at(positions), 2 * z - 1, rng)
        with single_threaded_blas():
            part, histogram = _examine_class(label, observed.y[positions], replicator)
        about = pd.DataFrame(
            {"class": label, "rows": len(positions), "available": eligible.sum()}, part.index
        )
        parts.append(about.join(part))
        histograms.append(histogram)
    if not parts:
        raise InputError(
            f"Checking {spec.continuous.name} needs at least {LEAST_ROWS} rows with both responses "
            f"in one class of {spec.binary.name}."
        )
    table = with_flags(parts)
    table.attrs = record.labels | {"scope": "sample"}
    return table, histograms


class _Replicator(NamedTuple):
    """Draws y given x and z, which neither sampling by z nor gaps in y that depend on z can disturb."""

    record: Record
    x1: np.ndarray
    x2: np.ndarray
    sign: int
    rng: np.random.Generator

    def blocks(self, count: int) -> Iterator[np.ndarray]:
        for law, indices in draw_blocks(self.record, count, self.x1, self.x2):
            shape = indices.binary.shape
            noise = Noise(-self.rng.standard_exponential(shape), self.rng.standard_normal(shape))
            yield law.y_given_z_from(indices, self.sign, noise)


def _examine_class(label: str, y: np.ndarray, replicator: _Replicator) -> tuple[pd.DataFrame, Histogram]:
    pilot = np.concatenate(list(replicator.blocks(int(np.clip(BLOCK_CELLS // len(y), 1, REPLICATES)))))
    limits = np.quantile(pilot, list(TAILS.values()))
    edges = _edges(np.concatenate([y, np.quantile(pilot, (0.001, 0.999))]))
    statistics, counts = [], []
    for block in replicator.blocks(REPLICATES):
        statistics.append(_statistics(block, limits))
        counts.append(_counts(block, edges))
    names = pd.DataFrame({"statistic": [*MOMENTS, *TAILS], "limit": [*[np.nan] * len(MOMENTS), *limits]})
    table = names.join(compare(_statistics(y[None], limits)[0], np.concatenate(statistics)))
    lower, upper = np.quantile(np.concatenate(counts), INTERVAL, axis=0)
    return table, Histogram(label, edges, _counts(y[None], edges)[0], lower, upper)


def _statistics(y: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """MOMENTS and TAILS for each replicate in a (replicate, row) array."""
    mean, sd = y.mean(axis=1, keepdims=True), y.std(axis=1, keepdims=True)
    scores = (y - mean) / np.where(sd > 0, sd, 1)
    shares = [
        (y < limit if level < 0.5 else y > limit).mean(axis=1)
        for level, limit in zip(TAILS.values(), limits, strict=True)
    ]
    return np.column_stack([mean, sd, (scores * scores * scores).mean(axis=1), *shares])


def _edges(values: np.ndarray) -> np.ndarray:
    """Equal bins on a round grid, so that the ends do not give away the extreme values."""
    width = float(f"{np.ptp(values) / BINS:.1g}") or 1.0
    return width * np.arange(np.floor(values.min() / width), np.floor(values.max() / width) + 2)


def _counts(y: np.ndarray, edges: np.ndarray) -> np.ndarray:
    return np.diff([np.searchsorted(replicate, edges) for replicate in np.sort(y, axis=1)], axis=1)
