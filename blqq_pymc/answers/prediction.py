"""Predictions, joint risks and joint draws for new rows, a block of rows at a time."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from blqq_pymc.answers import labelled_draws, passes
from blqq_pymc.answers import row_summaries as summaries
from blqq_pymc.answers.extrapolation import warn_of_misfit, with_note_if_unselected, with_selection_note
from blqq_pymc.answers.joint_risk import JointRisk, RiskArguments
from blqq_pymc.answers.known_groups import GivenGroups, given_groups
from blqq_pymc.answers.new_groups import (
    GroupedDraws,
    by_known_groupings,
    new_groups,
    warn_if_groups_are_known,
    what_was_known,
)
from blqq_pymc.answers.request import Request
from blqq_pymc.answers.row_blocks import DESIGN_ROWS, Job, answer_rows
from blqq_pymc.answers.row_summaries import BLOCK_CELLS, PREDICTION_COLUMNS, RISK_COLUMNS
from blqq_pymc.errors import InputError, counted, gathered_warnings, require_choice, require_count, warn
from blqq_pymc.fitted.posterior import Posterior, interval_levels
from blqq_pymc.fitted.record import Record
from blqq_pymc.models.design.side import Side
from blqq_pymc.models.laws.parameters import Parameters
from blqq_pymc.models.laws.row_law import RowLaw
from blqq_pymc.models.limits import require_memory
from blqq_pymc.models.new_rows import given_outcomes, open_designs, read_new_rows
from blqq_pymc.seeds import Seed, whole_seed
from blqq_pymc.system.progress import progress
from blqq_pymc.tables import Data, MissingCodes, ReadOptions, as_table

if TYPE_CHECKING:
    import xarray as xr

# For a selection model, by what is given: the subject of its note, and the advice.
UNCONDITIONAL_NOTES = {
    None: ("The prediction of {y}", "For {y} as it is seen, predict rows with {selected}, given='binary'."),
    "continuous": ("A prediction given {y}", "A row whose {y} was seen is already known to have {selected}."),
}


class _NewRows(NamedTuple):
    table: pd.DataFrame
    complete: np.ndarray  # the positions of those that can be answered
    known: np.ndarray  # the given response, or y's limits
    groups: np.ndarray | None  # by (row, grouping), if the rows' own are to be used
    given: str | None


class _Passes(NamedTuple):
    """The ways to summarise some rows."""

    of_regression: Callable[[Parameters[RowLaw], int], passes.RowPass]  # for so many, given no groups
    in_groups: Callable[[GivenGroups], passes.RowPass]
    work: int  # for one row at one draw


@gathered_warnings()  # or each block of rows would repeat them
def predict(record: Record, new: Data, given: str | None, request: Request) -> pd.DataFrame | xr.Dataset:
    require_choice("given", given, (None, "binary", "continuous"))
    request = labelled_draws.with_whole_chains(record, request)
    posterior, levels = _posterior(record, request), interval_levels(request.prob)
    parameters = posterior.parameters(record.specification, request.draws)
    rows, telling = _read(record, new, request, given), parameters.law.telling(given)
    if (structure := record.specification.structure) and given == structure.explained:
        telling = given  # even if the errors are independent
    of_levels = [f"probability[{level}]" for level in record.specification.responses.ordered]
    if request.summary:

        def in_groups(groups: GivenGroups) -> passes.RowPass:
            noise = summaries.even_noise(groups.within.draws, telling)
            return passes.in_groups(groups, partial(summaries.predictions, noise, telling, levels))

        def of_regression(parameters: Parameters[RowLaw], count: int) -> passes.RowPass:
            return passes.predictions(parameters, telling, levels, count)

        choices = _Passes(of_regression, in_groups, passes.PREDICTION_WORK[telling])
        result = _table(record, posterior, rows, request, choices, PREDICTION_COLUMNS + of_levels)
    else:
        names = ["probability", "mean", *of_levels, *["weight"] * (telling is not None)]
        result = _draws(record, posterior, rows, request, partial(summaries.prediction_draws, telling), names)
        if given is not None:  # a coordinate, so that ArviZ does not take it for a quantity
            weight = result.get("weight", 0 * result["mean"] + 1)
            result = result.drop_vars("weight", errors="ignore").assign_coords(weight=weight)
    if given != "binary":
        return with_selection_note(record, result, *UNCONDITIONAL_NOTES[given])
    selection = record.specification.sample_selection
    classes = record.specification.responses.is_event(rows.known[rows.complete])
    if selection is not None and (classes != selection.selected_class).any():
        return with_selection_note(record, result, "The prediction of {y}")
    return result


@gathered_warnings()
def risk(
    record: Record, new: Data, arguments: RiskArguments, groups: str, request: Request
) -> pd.DataFrame | xr.Dataset:
    asked, request = arguments.required(), labelled_draws.with_whole_chains(record, request)
    require_choice("groups", groups, ("averaged", "known"))
    if groups == "known" and not record.specification.groupings:
        raise InputError(
            'groups="known" needs a random intercept, such as (1 | mother), and this fit has none.'
        )
    posterior, levels = _posterior(record, request), interval_levels(request.prob)
    new = as_table(new, request.read)
    rows = _read(record, new, request, risk=asked, uses_groups=groups == "known")
    if request.summary:
        choices = _Passes(
            lambda parameters, count: passes.risks(parameters, asked, levels, count),
            partial(passes.in_groups, of_block=partial(summaries.risks, asked, levels)),
            passes.risk_work(asked),
        )
        result = _table(record, posterior, rows, request, choices, RISK_COLUMNS)
    else:
        result = _draws(record, posterior, rows, request, partial(summaries.risk_draws, asked), ["risk"])
    warn_of_misfit(record, asked, rows.table)
    if groups == "averaged":
        warn_if_groups_are_known(record, new, request.missing_codes)
    return with_note_if_unselected(record, result, asked, "This risk")


@gathered_warnings()
def simulate(
    record: Record,
    new: Data,
    draws: int,
    seed: Seed,
    read: ReadOptions | None,
    missing_codes: MissingCodes | None = None,
) -> xr.Dataset:
    import xarray as xr

    require_count("draws", draws, 1)
    spec, rng, new = record.specification, np.random.default_rng(whole_seed(seed)), as_table(new, read)
    rows, complete = read_new_rows(spec, new, None, (), missing_codes)
    _notice_empty(rows, complete)
    numbers = 2 * draws * len(rows) * (1 + sum(1 + len(own.slopes) for own in spec.groupings))
    require_memory(f"{draws:,} draws for {len(rows):,} rows", numbers, "Ask for fewer draws.")
    available = record.parameters(draws)
    parameters = available.at(np.arange(draws) % available.draws)
    grouped = (
        GroupedDraws(record, new_groups(record, new, missing_codes), draws, rng) if spec.groupings else None
    )
    level, y = np.full((2, len(rows), draws), np.nan)
    step = min(DESIGN_ROWS, max(1, 64 * BLOCK_CELLS // draws))
    for start in range(0, len(complete), step):
        positions = complete[start : start + step]
        x1, x2, dependence = open_designs(spec, rows.iloc[positions])
        if grouped:
            law, indices = grouped.rows(x1, x2, positions, dependence)
        else:
            law, indices = parameters.predictive(x1, x2, dependence)
        level[positions], y[positions] = law.draw(indices, rng)
    coords: dict[str, Any] = {"draw": np.arange(draws), "row": rows.index.to_numpy()}
    if grouped:
        coords["intercepts"] = "row", np.asarray(what_was_known(spec, grouped.known, complete))
    variables = {"z": spec.responses.is_event(level), "y": y}
    if labels := spec.responses.ordered:
        known = np.array([*labels, np.nan], object if any(isinstance(own, str) for own in labels) else float)
        variables["level"] = known[np.nan_to_num(level, nan=-1).astype(int)]
    drawn = xr.Dataset(
        {name: (("draw", "row"), own.T) for name, own in variables.items()}, coords, record.labels
    )
    advice = "To compare with data, keep it only in the draws with {selected}."
    return with_selection_note(record, drawn, "The simulated {y}", advice)


def _posterior(record: Record, request: Request) -> Posterior:
    spec, posterior = record.specification, record.posterior
    for role, side in spec.sides.items() if request.selected else ():
        selected = _selected(side, posterior.variables[f"beta_{role}_scaled"], request.prob)
        posterior = posterior.with_coefficients(spec, role, selected)
    return posterior


def _selected(side: Side, scaled: np.ndarray, prob: float) -> np.ndarray:
    """Terms are judged and dropped on the prior's scale, so that no predictor's origin matters."""
    scaling, scaled = side.scaling.plain(scaled)
    lower, upper = np.quantile(scaled, interval_levels(prob), axis=(0, 1))
    kept = (lower > 0) | (upper < 0) | side.encoding.is_penalised
    kept[list(scaling.constant)] = True
    return scaling.to_units(scaled * kept)


def _read(
    record: Record,
    new: Data,
    request: Request,
    given: str | None = None,
    risk: JointRisk | None = None,
    uses_groups: bool = True,
) -> _NewRows:
    spec, new = record.specification, as_table(new, request.read)
    responses, codes = spec.sides[given].formula.response_columns if given else (), request.missing_codes
    with progress("Reading the rows", show=request.progressbar):
        rows, complete = read_new_rows(spec, new, None, responses, codes, limits=risk.columns if risk else ())
    known = risk.limits_in(rows) if risk else np.zeros(len(rows))
    if given is not None and len(complete):
        level, y, beyond = given_outcomes(spec, record.rows, [given], rows)
        known = level if given == "binary" else np.column_stack([y, beyond])
    _notice_empty(rows, complete)
    groups = new_groups(record, new, codes).known if spec.groupings and uses_groups else None
    return _NewRows(rows, complete, known, groups, given)


def _table(
    record: Record,
    posterior: Posterior,
    rows: _NewRows,
    request: Request,
    choices: _Passes,
    columns: list[str],
) -> pd.DataFrame:
    spec, groups, jobs = record.specification, rows.groups, []
    for positions in [rows.complete] if groups is None else by_known_groupings(groups, rows.complete):
        if groups is None or (groups[positions] < 0).all():
            parameters = posterior.parameters(spec, request.draws)
            jobs.append(Job(positions, choices.of_regression(parameters, len(positions))))
            continue
        given = given_groups(record, request.draws, posterior)
        is_large = passes.is_large(given.within.draws, len(positions) * choices.work)
        if is_large and given.within.has_one_law and (groups[positions] >= 0).all():
            positions = positions[np.lexsort(groups[positions].T)]  # so that a block has few groups
            row_pass = passes.in_known_groups(given, choices.of_regression, len(positions))
        else:
            row_pass = choices.in_groups(given)
        jobs.append(Job(positions, row_pass, groups))
    out = answer_rows(spec, rows.table, rows.known, jobs, len(columns), request.progressbar, rows.given)
    table = pd.DataFrame(out, index=rows.table.index, columns=columns, copy=False)
    if groups is not None:
        table["intercepts"] = what_was_known(spec, groups, rows.complete)
    return record.labelled(table)


def _draws(
    record: Record,
    posterior: Posterior,
    rows: _NewRows,
    request: Request,
    of_block: passes.OfBlock,
    names: list[str],
) -> xr.Dataset:
    """If any row's group is known, all have only the draws at which the intercepts were kept."""
    spec, groups, stride = record.specification, rows.groups, 1
    if groups is not None and record.groups is not None and (groups[rows.complete] >= 0).any():
        row_pass = passes.in_groups(given_groups(record, request.draws, posterior), of_block)
        jobs = [Job(positions, row_pass, groups) for positions in by_known_groupings(groups, rows.complete)]
        stride = record.groups.stride
    else:
        jobs = [Job(rows.complete, passes.general(posterior.parameters(spec, request.draws), of_block))]
    numbers = labelled_draws.draw_numbers(record, request.draws, stride)
    count, draws = len(rows.table), posterior.shape[0] * len(numbers)
    labelled_draws.require_room(counted(count, "row"), len(names) * count, draws)
    out = answer_rows(spec, rows.table, rows.known, jobs, len(names) * draws, request.progressbar, rows.given)
    parts = np.split(out, len(names), axis=1)
    variables = {name: (("row",), part) for name, part in zip(names, parts, strict=True)}
    coordinates: dict[str, Any] = {"row": rows.table.index.to_numpy()}
    if groups is not None:
        coordinates["intercepts"] = "row", np.asarray(what_was_known(spec, groups, rows.complete))
    return labelled_draws.dataset_of(record, numbers, variables, coordinates)


def _notice_empty(rows: pd.DataFrame, complete: np.ndarray) -> None:
    if len(complete) < len(rows):
        gaps = ", ".join(f"{name}: {count:,}" for name, count in rows.isna().sum().items() if count)
        warn(
            f"The prediction is empty for {counted(len(rows) - len(complete), 'row')} "
            f"with a missing value ({gaps})."
        )
