"""Rows with their observed responses, for the crude figures that are shown beside a model's."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from blqq_pymc.answers.averaged_rows import new_column, outcome_weights, training_column
from blqq_pymc.answers.request import Request
from blqq_pymc.errors import InputError, listing
from blqq_pymc.fitted.record import Record
from blqq_pymc.models.new_rows import given_outcomes, read_new_rows
from blqq_pymc.models.rows.weighting import Weighting
from blqq_pymc.models.weight_columns import new_weighting, without_totals
from blqq_pymc.tables import Data, as_table


class OutcomeRows(NamedTuple):
    table: pd.DataFrame
    z: np.ndarray  # NaN where it is missing
    y: np.ndarray
    beyond: np.ndarray  # where it is censored
    weighting: Weighting
    weights: np.ndarray  # the weighting's, and for training rows those that undo sampling by outcome
    by: pd.Series | None


def outcome_rows(
    record: Record,
    data: Data | None,
    request: Request,
    purpose: str,
    limits: Sequence[str] = (),
    by: str | None = None,
    roles: Collection[str] = ("binary", "continuous"),
) -> OutcomeRows:
    """The training rows, or those of `data` that have every predictor. Only these responses are read."""
    spec = record.specification
    if data is None:
        rows = record.training_rows(purpose)
        level, y, beyond = spec.outcomes(rows)
        weights = record.weighting.times(outcome_weights(spec, rows))
        column = None if by is None else training_column(record, rows, by)
        return OutcomeRows(rows, spec.responses.is_event(level), y, beyond, record.weighting, weights, column)
    codes = request.missing_codes
    table = without_totals(as_table(data, request.read), spec.options, spec.columns, codes)
    responses = [name for role in roles for name in spec.sides[role].formula.response_columns]
    responses += spec.explaining_columns
    if absent := [name for name in (*spec.predictors, *responses) if name not in table.columns]:
        raise InputError(f"{purpose} needs the column {listing(absent)}, which these rows lack.")
    weighting, kept = new_weighting(spec, table, codes)
    rows = read_new_rows(spec, table, None, responses, codes, (), kept, limits)[0]
    (complete,) = np.nonzero(rows[[*spec.predictors, *limits]].notna().all(axis=1).to_numpy())
    rows, weighting = rows.iloc[complete], weighting.at(complete)
    level, y, beyond = given_outcomes(spec, record.rows, roles, rows)
    places = complete if kept is None else kept[complete]
    column = None if by is None else new_column(record, table, by, request).iloc[places]
    return OutcomeRows(
        rows,
        spec.responses.is_event(level),
        y,
        beyond,
        weighting,
        weighting.times(np.ones(len(rows))),
        column,
    )
