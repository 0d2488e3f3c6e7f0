"""Learning a specification, and the posterior's arrays, from a table that has been read."""

from dataclasses import replace

import numpy as np
import pandas as pd

from blqq_pymc.errors import InputError
from blqq_pymc.models.coefficient_priors import named_columns, scaled_normals
from blqq_pymc.models.design.cells import Cells, find_cells, folded_terms
from blqq_pymc.models.design.encoding import require_finite, term_widths
from blqq_pymc.models.design.formulas import Formula, predictors_used
from blqq_pymc.models.design.matrix import DesignMatrix
from blqq_pymc.models.design.responses import blame_gaps, learn_responses, without_masks
from blqq_pymc.models.design.scaling import centre_and_scale
from blqq_pymc.models.design.side import Side, learn_side, with_orders
from blqq_pymc.models.groups import Members, learn_members, require_distinct_groups
from blqq_pymc.models.limits import require_columns, require_memory
from blqq_pymc.models.priors import Priors
from blqq_pymc.models.problem import Problem
from blqq_pymc.models.selection_faults import blame_selection
from blqq_pymc.models.specification import ModelOptions, RowCounts, Specification
from blqq_pymc.system.turns import in_turn
from blqq_pymc.tables import column_kinds

DESIGN_COPIES = 3  # the table, the design and the sampler's tiles


@in_turn()
def specify(
    table: pd.DataFrame,
    binary: Formula,
    continuous: Formula,
    options: ModelOptions,
    missing_codes: dict[str, list[float | str]] | None = None,
    ids: pd.DataFrame | None = None,
) -> tuple[Specification, Problem, pd.DataFrame]:
    """Learn the model from a table of numbers, booleans and categories. Also returns the rows used.

    `ids` has the same rows, and the columns that put them in groups.
    """
    ids = table[[]] if ids is None else ids
    rows, keep, missing_predictors, without_predictors = _usable_rows(
        table, ids, binary, continuous, options.missing
    )
    try:
        responses, z, y = learn_responses(binary, continuous, rows, options.event)
    except InputError as error:
        blamed = blame_gaps(error, binary, continuous, table, rows, options.event)
        if options.missing == "drop":
            blamed = blame_selection(blamed, binary, continuous, table, options.event)
        raise blamed from None
    counts = RowCounts(
        total=len(table),
        used=len(rows),
        events=int(np.sum(z == 1)),
        without_z=int(np.isnan(z).sum()),
        without_y=int(np.isnan(y).sum()),
        missing_predictors=missing_predictors,
        left_out_for_predictors=without_predictors,
        left_out_for_responses=len(table) - len(rows) - without_predictors,
        with_y=(int(np.sum(~np.isnan(y[z == 0]))), int(np.sum(~np.isnan(y[z == 1])))),
    )
    members = learn_members(binary, continuous, ids[keep]) if len(ids.columns) else ()
    require_distinct_groups(members, (~np.isnan(z), ~np.isnan(y)))
    cells = find_cells((binary, continuous), rows)
    _require_room(rows, binary, continuous, cells)
    first, x1, dependent = learn_side(binary, rows, options.standardize, cells)
    if continuous.terms == binary.terms:
        second, x2 = replace(first, formula=continuous), x1
    else:
        second, x2, also_dependent = learn_side(continuous, rows, options.standardize, cells)
        dependent += also_dependent
    if options.standardize:
        (mean,), (scale,) = centre_and_scale(y[~np.isnan(y), None])
        centre = float(mean) if second.scaling.constant else 0.0
        scaling = replace(second.scaling, response_centre=centre, response_scale=float(scale))
        second = replace(second, scaling=scaling)
    first, second = with_orders(first, second, options.orders or {})
    first = _with_named_terms(options.priors, "binary", first)
    second = _with_named_terms(options.priors, "continuous", second)
    indicators = tuple(name for name in predictors_used(binary, continuous) if _is_indicator(rows[name]))
    specification = Specification(
        first,
        second,
        responses,
        options,
        counts,
        indicators,
        dependent,
        column_kinds(rows),
        missing_codes or {},
        tuple(own.grouping for own in members),
    )
    return specification, _problem(specification, x1, x2, y, z, members), rows


def problem_of(spec: Specification, rows: pd.DataFrame, members: tuple[Members, ...] = ()) -> Problem:
    """The posterior that a fit sampled, given its training rows. Nothing is learned afresh."""
    predictors = without_masks(rows[list(spec.predictors)])
    x1, x2 = (DesignMatrix.of(side.encoding.matrix(predictors)) for side in spec.sides.values())
    z, y = spec.responses.z(spec.binary.formula, rows), spec.responses.y(spec.continuous.formula, rows)
    return _problem(spec, x1, x2, y, z, members)


def _with_named_terms(priors: Priors, role: str, side: Side) -> Side:
    """The side, scaled so that a prior in the user's units falls on one coefficient."""
    if not (columns := tuple(named_columns(priors, role, side))):
        return side
    return replace(side, scaling=replace(side.scaling, isolated=columns))


def _is_indicator(values: pd.Series) -> bool:
    if values.dtype.kind != "f":
        return False
    numbers = values.to_numpy()
    return bool(numbers[0] in (0, 1) and ((numbers == 0) | (numbers == 1)).all())


def _usable_rows(
    table: pd.DataFrame, ids: pd.DataFrame, binary: Formula, continuous: Formula, missing: str
) -> tuple[pd.DataFrame, np.ndarray, dict[str, int], int]:
    """Them, which they are, and how many lack a predictor or an id: by column, and in all."""
    if not len(table):
        raise InputError("The table has no rows.")
    absent = {}
    for name, values in table.items():
        # A finite sum clears a numeric column in one pass.
        if values.dtype.kind != "f" or not np.isfinite(values.to_numpy().sum()):
            require_finite(table, name)
            absent[name] = values.isna().to_numpy()
    for name, values in ids.items():
        absent[name] = absent.get(name, False) | values.isna().to_numpy()

    def lacking(names: tuple[str, ...]) -> np.ndarray:
        return np.logical_or.reduce([np.zeros(len(table), bool), *(absent[n] for n in names if n in absent)])

    predictors = predictors_used(binary, continuous)
    needed = (*predictors, *ids.columns)
    no_x, no_z, no_y = map(lacking, (needed, binary.response_columns, continuous.response_columns))
    keep = ~no_x & ~(no_z | no_y if missing == "drop" else no_z & no_y)
    gaps = {name: int(mask.sum()) for name, mask in absent.items() if mask.any()}
    if not keep.any():
        by_column = ", ".join(f"{name}: {count:,}" for name, count in gaps.items())
        raise InputError(f"No rows are left once those with missing values are set aside ({by_column}).")
    rows = table if keep.all() else table[keep]
    if others := [name for name in predictors if name in absent and rows[name].dtype.kind != "f"]:
        rows = rows.copy(deep=False)
        for name, values in without_masks(rows[others]).items():
            rows[name] = values if values.dtype.kind in "biu" else values.cat.remove_unused_categories()
    return rows, keep, {name: gaps[name] for name in needed if name in gaps}, int(no_x.sum())


def _require_room(rows: pd.DataFrame, binary: Formula, continuous: Formula, cells: Cells | None) -> None:
    widths: dict[str, int] = {}
    for formula in (binary,) if binary.terms == continuous.terms else (binary, continuous):
        require_columns(formula.text, own := term_widths(formula, rows), formula.lone_columns)
        folded = [term[0].code for term in folded_terms(formula, rows, cells)]
        widths |= {name: width for name, width in own.items() if name not in folded}
    columns = sum(widths.values())
    require_memory(
        f"A design of {len(rows):,} rows and {columns:,} columns",
        DESIGN_COPIES * len(rows) * (columns + 2),
        "Use fewer terms or rows.",
    )


def _problem(
    spec: Specification,
    x1: DesignMatrix,
    x2: DesignMatrix,
    y: np.ndarray,
    z: np.ndarray,
    members: tuple[Members, ...],
) -> Problem:
    """From designs in the user's units, which are overwritten. They may be one and the same."""
    if x2 is not x1 or spec.binary.scaling.isolated != spec.continuous.scaling.isolated:
        x2 = spec.continuous.scaling.apply(x2.copy() if x2 is x1 else x2)
    spec.binary.scaling.apply(x1)
    position = {name: j for j, name in enumerate(spec.binary.encoding.names)}
    columns: list[int] = []
    extra: list[int] = []
    for j, name in enumerate(spec.continuous.encoding.names):
        if name in position and (x1 is x2 or x1.has_column(position[name], x2, j)):
            columns.append(position[name])
        else:
            columns.append(x1.width + len(extra))
            extra.append(j)
    x = x1.joined(x2, extra)
    scaling, priors = spec.continuous.scaling, spec.options.priors
    y = (y - scaling.response_centre) / scaling.response_scale
    for array in (x.stored, x.patterns, y, z):
        array.flags.writeable = False
    problem = Problem(
        x,
        y,
        z,
        np.array(columns),
        np.array(spec.binary.encoding.orders),
        np.array(spec.continuous.encoding.orders),
        priors,
        bool(spec.options.joint),
        spec.sampling_rates,
        (
            scaled_normals(priors, "binary", spec.binary),
            scaled_normals(priors, "continuous", spec.continuous),
        ),
        spec.options.errors == "mixture",
        members,
    )
    with np.errstate(over="ignore", invalid="ignore"):
        if not np.isfinite(problem.gram).all() or not np.isfinite(np.nansum(y * y)):
            raise InputError("A column's values are too large to square. Change its units.")
    return problem
