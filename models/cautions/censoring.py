"""Limits on y that may not be the ones that were meant."""

import numpy as np
import pandas as pd

from blqq_pymc.errors import counted
from blqq_pymc.models.specification import Specification


def censoring_faults(spec: Specification, rows: pd.DataFrame) -> list[str]:
    if (censoring := spec.responses.censoring) is None:
        return []
    formula, name, found = spec.continuous.formula, spec.continuous.name, []
    (y, beyond), limits = spec.responses.censored_y(formula, rows), censoring.limits_in(rows)
    for column in censoring.columns:
        if without := int((rows[column].isna() & ~np.isnan(y) & (beyond == 0)).sum()):
            found.append(
                f"The limit {column!r} is missing in {counted(without, 'row')}, where {name} was taken as "
                "measured exactly."
            )
    column = formula.response_columns[0]
    if formula.response.method == "python" and rows[column].dtype.kind in "iuf":
        values = rows[column].to_numpy(float, na_value=np.nan)
        is_at_limit = (values == limits) & (y != limits)
        is_within = not (values < limits[0]).any(), not (values > limits[1]).any()
        if (is_at_limit.any(axis=1) & is_within).any():
            found.append(
                f"The limits of censored= apply to {name}, but one of them seems to be a limit of {column} "
                "itself. Transform the limit as the formula transforms the column."
            )
    return found
