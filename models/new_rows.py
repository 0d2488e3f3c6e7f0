"""Reading new rows exactly as the training rows were read."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from blqq_pymc.errors import InputError, listing
from blqq_pymc.models.design.encoding import require_finite, row_label
from blqq_pymc.models.design.responses import Outcomes, has_values, without_masks
from blqq_pymc.models.design.uses import column_uses
from blqq_pymc.models.laws.dependence import Dependence
from blqq_pymc.models.rows.groups import find_groups, numbered
from blqq_pymc.models.specification import RESPONSES, Specification
from blqq_pymc.system.turns import in_turn
from blqq_pymc.tables import Data, MissingCodes, ReadOptions, Table, as_table
from blqq_pymc.tables.columns.levels import factor_dtype
from blqq_pymc.tables.kinds import codebook_in


class RowGroups(NamedTuple):
    """Some rows' groups, by (row, grouping)."""

    known: np.ndarray  # the position among the fitted groups, or −1
    shared: np.ndarray  # a number that rows of one group share, or −1 if the id is not given

    def at(self, rows: np.ndarray | slice) -> "RowGroups":
        return RowGroups(self.known[rows], self.shared[rows])

    def unknown(self) -> np.ndarray:
        """The unknown groups, numbered from 0, and −1 for the rest. A row without an id is alone."""
        numbers, alone = np.full(self.known.shape, -1), -1 - np.arange(len(self.known))
        for own, is_new, shared in zip(numbers.T, self.known.T < 0, self.shared.T, strict=True):
            own[is_new] = pd.factorize(np.where(shared < 0, alone, shared)[is_new])[0]
        return numbers


def new_codes(
    spec: Specification,
    table: Table,
    names: Sequence[str],
    missing_codes: MissingCodes | None,
    known_ids: Sequence[pd.DataFrame] = (),
) -> dict[str, list[float | str]]:
    """For each of these columns, the fit's missing codes and any that are declared now.

    This table may number its labels differently. A code that it gives to a fitted label is not missing.
    """
    added, found = table.checked_codes(missing_codes), {}
    fitted = {name: kind for name, kind in spec.kinds.items() if isinstance(kind, list)}
    for name in names:
        codes = spec.missing_codes.get(name, [])
        if codes and name in table.columns and (labels := table.value_labels(name)):
            levels = {*fitted.get(name, ()), *(label for ids in known_ids for label in ids.get(name, ()))}
            codes = [code for code in codes if labels.get(code, "").strip() not in levels]
        found[name] = [*codes, *added.get(name, ())]
    return found


@in_turn()
def read_new_rows(
    spec: Specification,
    new: Data,
    read: ReadOptions | None,
    response_columns: Sequence[str] = (),
    missing_codes: MissingCodes | None = None,
    unread: Collection[str] = (),
    among: np.ndarray | None = None,
    limits: Sequence[str] = (),
) -> tuple[pd.DataFrame, np.ndarray]:
    """The columns needed but for those `unread`, and the positions of the rows that have all of them.

    Given positions, it is as if the table had only the rows `among` those. The columns of `limits` hold
    limits on y, and need not be in the model. A censored y comes with the columns of its own limits.
    """
    require_row_wise(spec)
    table = as_table(new, read)
    require_numbers(spec, limits)
    names = [
        name for name in dict.fromkeys((*spec.predictors, *response_columns, *limits)) if name not in unread
    ]
    has_y = set(spec.continuous.formula.response_columns) <= set(response_columns)
    censoring = spec.responses.censoring if has_y else None
    of_censoring = [name for name in censoring.columns if name not in names] if censoring else []
    if absent := [name for name in (*names, *of_censoring) if name not in table.columns]:
        raise InputError(
            f"The new rows lack the column {listing(absent)}, which this prediction needs. "
            f"They have {listing(table.columns)}."
        )
    kinds = {name: spec.kinds.get(name, "number") for name in (*names, *of_censoring)}
    codes = new_codes(spec, table, list(kinds), missing_codes)
    uses = column_uses(spec.binary.formula, spec.continuous.formula, censoring)
    rows = table.read(list(kinds), missing_codes=codes, like=kinds, uses=uses)
    rows = rows if among is None else rows.iloc[among].copy()
    for name in names:
        require_finite(rows, name)
        if name in spec.settable and isinstance(levels := spec.kinds[name], list):
            rows[name] = _with_levels(rows[name], name, levels)
    return rows, np.flatnonzero(has_values(rows, names))


@in_turn()
def read_new_groups(
    spec: Specification,
    known_ids: Sequence[pd.DataFrame] | None,
    new: Data,
    missing_codes: MissingCodes | None = None,
) -> RowGroups:
    """A grouping's columns need not be there."""
    table = as_table(new, None)
    present = [own for own in spec.groupings if set(own.columns) <= set(table.columns)]
    names = [name for own in present for name in own.columns]
    ids = table.read_ids(names, new_codes(spec, table, names, missing_codes, known_ids or ()), is_new=True)
    groups = RowGroups(*np.full((2, len(ids), len(spec.groupings)), -1))
    for k, grouping in enumerate(spec.groupings):
        if grouping in present:
            groups.shared[:, k] = numbered(ids[list(grouping.columns)])
            groups.known[:, k] = -1 if known_ids is None else find_groups(known_ids[k], ids)
    return groups


@in_turn()
def given_outcomes(
    spec: Specification, training: pd.DataFrame | None, roles: Collection[str], rows: pd.DataFrame
) -> Outcomes:
    """These responses in new rows. They are NaN where they are missing, and so is any other response."""
    responses = spec.responses
    for role in roles:
        formula = spec.sides[role].formula
        # A response such as `y > y.median()` cannot be saved, so a fit that has one still has its rows.
        if training is not None and responses.depends_on_other_rows(role, formula, training):
            raise InputError(
                f"The response {formula.response.code!r} depends on the other rows of the table, so it "
                "cannot be given for new ones. Make it a column, and refit."
            )
    unknown = np.full(len(rows), np.nan)
    level = responses.level(spec.binary.formula, rows) if "binary" in roles else unknown
    if "continuous" not in roles:
        return Outcomes(level, unknown, np.zeros(len(rows), np.int8))
    return Outcomes(level, *responses.censored_y(spec.continuous.formula, rows))


def designs(spec: Specification, rows: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Both design matrices, in the user's units, for rows that have every predictor. See `Side.matrix`."""
    both = designs_of(spec, rows, RESPONSES)
    return both["binary"], both["continuous"]


@in_turn()
def designs_of(spec: Specification, rows: pd.DataFrame, roles: Sequence[str]) -> dict[str, np.ndarray]:
    """The same by response, for rows that have the predictors of these."""
    rows = without_masks(rows[[name for name in spec.settable if name in rows.columns]])
    sides = {spec.sides[role].design_terms: spec.sides[role] for role in roles}
    matrices = {terms: side.matrix(rows) for terms, side in sides.items()}
    return {role: matrices[spec.sides[role].design_terms] for role in roles}


@in_turn()
def open_designs(
    spec: Specification, rows: pd.DataFrame, known: str | None = None
) -> tuple[np.ndarray, np.ndarray, Dependence | None]:
    """The designs of rows in which only the `known` response has a value, and what the other may add."""
    if spec.structure is None or known == spec.structure.explaining:
        return *designs(spec, rows), None
    rows = without_masks(rows[list(spec.predictors)])
    return *designs(spec, spec.structure.at_reference(rows)), Dependence.of(spec.structure, rows)


@in_turn()
def fitted_designs(spec: Specification, rows: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """The same for rows with their responses, which may lack the predictors of a response that they lack."""
    matrix = spec.binary.fitted_design(rows)
    is_shared = spec.continuous.design_terms == spec.binary.design_terms
    return matrix, matrix if is_shared else spec.continuous.fitted_design(rows)


def complete_rows(spec: Specification, new: Data) -> pd.DataFrame:
    """A new table, in which no row may lack a predictor."""
    rows, complete = read_new_rows(spec, new, None)
    if len(complete) < len(rows):
        first = int(np.setdiff1d(np.arange(len(rows)), complete)[0])
        raise InputError(f"A predictor is missing in {row_label(rows, first)}. Leave such rows out.")
    return rows


def complete_designs(spec: Specification, new: Data) -> tuple[np.ndarray, np.ndarray]:
    return open_designs(spec, complete_rows(spec, new))[:2]


def require_numbers(spec: Specification, limits: Sequence[str]) -> None:
    for name in limits:
        if spec.kinds.get(name, "number") not in ("number", "double"):
            raise InputError(
                f"The column {name!r} cannot be a limit, since the fit did not read it as numbers."
            )


def require_row_wise(spec: Specification) -> None:
    if spec.row_dependent_terms:
        raise InputError(
            f"The term {listing(spec.row_dependent_terms)} depends on the other rows of the table, so it has "
            "no fixed meaning for new ones. Use center(), scale() or poly(), or make it a column, and refit."
        )


def _with_levels(values: pd.Series, name: str, levels: list[str]) -> pd.Categorical:
    unseen = (values.notna() & ~values.isin(levels)).to_numpy()
    if unseen.any():
        raise InputError(
            f"The column {name!r} has the level {listing(values[unseen].unique())} (first in "
            f"{row_label(values, int(unseen.argmax()))}), which the fit never saw. "
            f"It knows {listing(levels)}."
        )
    # The known levels come first, so the rows' codes stand.
    return pd.Categorical.from_codes(values.array.codes, dtype=factor_dtype(levels, codebook_in(levels)))
