"""Reading the columns that hold counts, or a survey's weights, strata and clusters."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from blqq_pymc.errors import InputError, counted, listing, warn
from blqq_pymc.models.new_rows import new_codes
from blqq_pymc.models.options import ModelOptions
from blqq_pymc.models.rows.survey import clusters_of
from blqq_pymc.models.rows.weighting import UNWEIGHTED, Weighting
from blqq_pymc.models.specification import Specification
from blqq_pymc.tables import MissingCodes, Table
from blqq_pymc.tables.spellings import as_text

MOST_COUNTED = 10**12  # beyond this, rounding error in the log likelihood would sway the sampler
NEGLIGIBLE = 1e-8  # of the largest weight, or of a count of 1


def read_weighting(
    table: Table, options: ModelOptions, missing_codes: MissingCodes | None, with_ids: bool = True
) -> Weighting:
    """Of every row, from those of the columns that the table has. The weights are as they were written."""
    if (name := options.weight_column) is None or name not in table.columns:
        return UNWEIGHTED
    weights = _without_residues(name, table.read_weights(name, missing_codes), options.survey is None)
    _require_weights(table, name, weights, is_count=options.survey is None)
    if options.survey is None:
        return Weighting(weights)
    names = [name for name in options.survey.id_columns if with_ids and name in table.columns]
    found = table.read_ids(names, missing_codes) if names else pd.DataFrame(index=range(len(weights)))
    for column, values in found.items():
        role = "stratum" if column == options.survey.strata else "cluster"
        advice = f"Every row needs its {role}, even one that is left out of the fit."
        _refuse(table, values.isna().to_numpy(), f"The {role} {column!r} is missing", advice)
    return Weighting(weights, clusters_of(options.survey, found))


def without_totals(
    table: Table, options: ModelOptions, used: Sequence[str], missing_codes: MissingCodes | None = None
) -> Table:
    """Less any lines of a table of counts that only add up others. The model reads the `used` columns."""
    if options.counts is None or (counts := read_weighting(table, options, missing_codes).weights) is None:
        return table
    return table.without_totals(options.counts, counts, [name for name in used if name in table.columns])


def new_weighting(
    spec: Specification, table: Table, missing_codes: MissingCodes | None = None, with_ids: bool = False
) -> tuple[Weighting, np.ndarray | None]:
    """Other rows are weighted as the training rows were, as far as they have the columns for it.

    It is of the rows that have some weight, whose positions are returned too, unless there are no weights.
    Only a check, which asks how its statistics vary, needs the ids of strata and clusters.
    """
    names = [name for name in spec.options.design_columns if name in table.columns]
    codes = new_codes(spec, table, names, missing_codes)
    if (weighting := read_weighting(table, spec.options, codes, with_ids)).weights is None:
        return weighting, None
    ids = spec.options.survey.id_columns if with_ids and spec.options.survey else []
    if absent := [name for name in ids if name not in names]:
        warn(f"These rows lack {listing(absent)} of the survey's design, so the bands may be too narrow.")
    return weighting.at(kept := np.flatnonzero(weighting.weights)), kept


def warn_if_unweighted(spec: Specification, weighting: Weighting, rows: int) -> None:
    if (name := spec.options.weight_column) is not None and weighting.weights is None and rows > 1:
        warn(f"These rows have no column {name!r}, by which the fit was weighted, so each counts once.")


def _without_residues(name: str, weights: np.ndarray, is_count: bool) -> np.ndarray:
    """Standardising would blow a term up if only rows of next to no weight told of it."""
    unit = 1 if is_count else weights.max(initial=0, where=np.isfinite(weights))
    is_residue = (weights != 0) & (np.abs(weights) < NEGLIGIBLE * unit)
    if not is_residue.any():
        return weights
    size = "all but 0" if is_count else f"under {NEGLIGIBLE:g} of its largest value"
    warn(
        f"The {'count' if is_count else 'weight'} {name!r} is {size} in "
        f"{counted(int(is_residue.sum()), 'row')}, and was taken as 0 there."
    )
    return np.where(is_residue, 0.0, weights)


def _require_weights(table: Table, name: str, weights: np.ndarray, is_count: bool) -> None:
    subject = f"The {'count' if is_count else 'weight'} {name!r} is"
    _refuse(table, np.isnan(weights), f"{subject} missing", "To leave such a row out, give it 0.")
    _refuse(table, np.isinf(weights), f"{subject} infinite")
    _refuse(table, is_negative := weights < 0, f"{subject} negative, {_first(weights, is_negative)},")
    if len(weights) and not weights.any():
        raise InputError(f"{subject} 0 in every row, so there is nothing to go by.")
    if is_count:
        is_fraction = weights % 1 != 0
        advice = "A count is a number of identical rows. For sampling weights, use survey= (--weights)."
        if np.allclose(weights, weights.round(), rtol=1e-9, atol=0):
            advice = "That looks like rounding error, so round the counts."
        _refuse(
            table, is_fraction, f"{subject} not a whole number, but {_first(weights, is_fraction)},", advice
        )
        if weights.max(initial=0) > MOST_COUNTED or weights.sum() > MOST_COUNTED:
            raise InputError(f"The counts {name!r} add up to more than the limit, {MOST_COUNTED:,}.")


def _first(values: np.ndarray, is_faulty: np.ndarray) -> str:
    return as_text(float(values[is_faulty.argmax()])) if is_faulty.any() else ""


def _refuse(table: Table, is_faulty: np.ndarray, fault: str, advice: str = "") -> None:
    if count := int(is_faulty.sum()):
        others = f", and in {counted(count - 1, 'other row')}" * (count > 1)
        raise InputError(f"{fault} in {table.place(int(is_faulty.argmax()))}{others}. {advice}".rstrip())
