"""The rows that a check looks at: the training rows, or others that the user brings."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from blqq_pymc.errors import InputError, counted, require_count, warn
from blqq_pymc.fitted.record import Record
from blqq_pymc.models.new_rows import designs, read_new_rows
from blqq_pymc.models.specification import Specification
from blqq_pymc.system.turns import in_turn
from blqq_pymc.tables import Data, ReadOptions

LEAST_ROWS = 10  # a summary of fewer would say little, and come close to showing single records


@dataclass(frozen=True)
class Observed:
    """Rows that have every predictor, and their responses, which are NaN where missing."""

    spec: Specification
    rows: pd.DataFrame
    z: np.ndarray
    y: np.ndarray

    def designs_at(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if not self.spec.row_dependent_terms:
            return designs(self.spec, self.rows.iloc[positions])
        # Such terms have their fitted values only in the whole training table.
        x1, x2 = designs(self.spec, self.rows)
        return x1[positions], x2[positions]


@in_turn()
def observed_rows(record: Record, data: Data | None, read: ReadOptions | None) -> Observed:
    spec = record.specification
    if data is not None:
        rows = _other_rows(record, data, read)
    elif record.rows is not None:
        rows = record.rows
    else:
        raise InputError(
            "A check needs rows, and this fit was saved without its training rows. "
            "Pass rows as data, or save the fit with include_data=True (--include-data)."
        )
    z, y = spec.responses.z(spec.binary.formula, rows), spec.responses.y(spec.continuous.formula, rows)
    return Observed(spec, rows, z, y)


def subset(eligible: np.ndarray, max_rows: int | None, rng: np.random.Generator) -> np.ndarray:
    """The positions of the eligible rows, or of a random `max_rows` of them."""
    positions = np.flatnonzero(eligible)
    if max_rows is None:
        return positions
    require_count("max_rows", max_rows, LEAST_ROWS)
    return (
        positions if len(positions) <= max_rows else np.sort(rng.choice(positions, max_rows, replace=False))
    )


def _other_rows(record: Record, data: Data, read: ReadOptions | None) -> pd.DataFrame:
    spec = record.specification
    responses = dict.fromkeys(name for side in spec.sides.values() for name in side.formula.response_columns)
    rows, _ = read_new_rows(spec, data, read, list(responses))
    usable = rows[list(spec.predictors)].notna().all(axis=1).to_numpy()
    if not usable.any():
        raise InputError("No row has every predictor, so there is nothing to check.")
    if not usable.all():
        warn(f"Left out {counted(int((~usable).sum()), 'row')} with a missing predictor.")
    return rows[usable]
