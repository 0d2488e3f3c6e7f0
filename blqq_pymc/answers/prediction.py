"""Predictions, joint risks and joint draws for new rows, a block of rows at a time."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from blqq_pymc.answers import passes
from blqq_pymc.answers.extrapolation import warn_of_misfit, with_selection_note
from blqq_pymc.answers.joint_risk import joint_risk
from blqq_pymc.answers.known_groups import given_groups
from blqq_pymc.answers.new_groups import (
    GroupedDraws,
    by_known_groupings,
    new_groups,
    warn_if_groups_are_known,
    what_was_known,
)
from blqq_pymc.answers.request import Request
from blqq_pymc.answers.row_summaries import BLOCK_CELLS, PREDICTION_COLUMNS, RISK_COLUMNS
from blqq_pymc.errors import InputError, counted, gathered_warnings, require_choice, require_count, warn
from blqq_pymc.fitted.posterior import Posterior, interval_levels
from blqq_pymc.fitted.record import Record
from blqq_pymc.models.design.scaling import Scaling
from blqq_pymc.models.limits import require_memory
from blqq_pymc.models.new_rows import designs, given_response, read_new_rows
from blqq_pymc.seeds import Seed, whole_seed
from blqq_pymc.system.progress import progress
from blqq_pymc.system.threads import available_cores, single_threaded_blas, thread_pool
from blqq_pymc.tables import Data, MissingCodes, ReadOptions, as_table

if TYPE_CHECKING:
    import xarray as xr

DESIGN_ROWS = 8192  # encoded at once
# For a selection model, by what is given: the subject of its note, and the advice.
UNCONDITIONAL_NOTES = {
    None: ("The prediction of {y}", "For {y} as it is seen, predict rows with {selected}, given='binary'."),
    "continuous": ("A prediction given {y}", "A row whose {y} was seen is already known to have {selected}."),
}


class _Job(NamedTuple):
    """Some of the new rows, and how to answer for them."""

    positions: np.ndarray
    row_pass: passes.RowPass
    groups: np.ndarray | None = None  # of all the new rows, if the pass needs them


@gathered_warnings()  # or each block of rows would repeat them
def predict(record: Record, new: Data, given: str | None, request: Request) -> pd.DataFrame:
    require_choice("given", given, (None, "binary", "continuous"))
    spec, posterior, levels = record.specification, _posterior(record, request), interval_levels(request.prob)
    parameters, new = posterior.parameters(spec, request.draws), as_table(new, request.read)
    (rows, complete, known), telling = _read(record, new, given, request), parameters.law.telling(given)
    groups = new_groups(record, new, request.missing_codes).known if spec.groupings else None
    jobs = []
    for positions in [complete] if groups is None else by_known_groupings(groups, complete):
        if groups is None or (groups[positions] < 0).all():
            jobs.append(_Job(positions, passes.predictions(parameters, telling, levels, len(positions))))
        else:
            in_groups = given_groups(record, request.draws, posterior)
            jobs.append(_Job(positions, passes.predictions_in_groups(in_groups, telling, levels), groups))
    table = _by_blocks(record, rows, known, jobs, request, PREDICTION_COLUMNS)
    if groups is not None:
        table["intercepts"] = what_was_known(spec, groups, complete)
    if given != "binary":
        return with_selection_note(record, table, *UNCONDITIONAL_NOTES[given])
    if _reaches_unselected(record, known[complete]):
        return with_selection_note(record, table, "The prediction of {y}")
    return table


@gathered_warnings()
def risk(
    record: Record, new: Data, below: float | None, above: float | None, event: bool | None, request: Request
) -> pd.DataFrame:
    if (asked := joint_risk(below, above, event)) is None:
        raise InputError("A joint risk needs a limit on the continuous response: give below, above or both.")
    parameters = _posterior(record, request).parameters(record.specification, request.draws)
    levels, new = interval_levels(request.prob), as_table(new, request.read)
    rows, complete, known = _read(record, new, None, request)
    job = _Job(complete, passes.risks(parameters, asked, levels, len(complete)))
    table = _by_blocks(record, rows, known, [job], request, RISK_COLUMNS)
    warn_of_misfit(record, asked)
    warn_if_groups_are_known(record, new, request.missing_codes)
    if _reaches_unselected(record, np.array([0, 1] if event is None else [event])):
        return with_selection_note(record, table, "This risk")
    return table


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
    numbers = 2 * draws * len(rows) * (1 + len(spec.groupings))
    require_memory(f"{draws:,} draws for {len(rows):,} rows", numbers, "Ask for fewer draws.")
    available = record.parameters(draws)
    parameters = available.at(np.arange(draws) % available.draws)
    grouped = (
        GroupedDraws(record, new_groups(record, new, missing_codes), draws, rng) if spec.groupings else None
    )
    z, y = np.full((2, len(rows), draws), np.nan)
    step = min(DESIGN_ROWS, max(1, 64 * BLOCK_CELLS // draws))
    for start in range(0, len(complete), step):
        positions = complete[start : start + step]
        x1, x2 = designs(spec, rows.iloc[positions])
        law, indices = (
            grouped.rows(x1, x2, positions) if grouped else (parameters.law, parameters.indices(x1, x2))
        )
        z[positions], y[positions] = law.draw(indices, rng)
    coords: dict[str, Any] = {"draw": np.arange(draws), "row": rows.index.to_numpy()}
    if grouped:
        coords["intercepts"] = "row", np.asarray(what_was_known(spec, grouped.known, complete))
    drawn = xr.Dataset({"z": (("draw", "row"), z.T), "y": (("draw", "row"), y.T)}, coords, record.labels)
    advice = "To compare with data, keep it only in the draws with {selected}."
    return with_selection_note(record, drawn, "The simulated {y}", advice)


def _reaches_unselected(record: Record, z: np.ndarray) -> bool:
    selection = record.specification.sample_selection
    return selection is not None and bool((z != selection.selected_class).any())


def _posterior(record: Record, request: Request) -> Posterior:
    posterior = record.posterior
    if request.selected:
        selected = {
            f"beta_{role}": _selected(side.scaling, posterior.variables[f"beta_{role}_scaled"], request.prob)
            for role, side in record.specification.sides.items()
        }
        posterior = replace(posterior, variables=posterior.variables | selected)
    return posterior


def _selected(scaling: Scaling, scaled: np.ndarray, prob: float) -> np.ndarray:
    """Terms are judged and dropped on the prior's scale, so that no predictor's origin matters."""
    scaling, scaled = scaling.plain(scaled)
    lower, upper = np.quantile(scaled, interval_levels(prob), axis=(0, 1))
    kept = (lower > 0) | (upper < 0)
    kept[list(scaling.constant)] = True
    return scaling.to_units(scaled * kept)


def _read(
    record: Record, new: Data, given: str | None, request: Request
) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """The rows, the positions of those that can be answered, and the given response."""
    spec, new = record.specification, as_table(new, request.read)
    responses = spec.sides[given].formula.response_columns if given else ()
    with progress("Reading the rows", show=request.progressbar):
        rows, complete = read_new_rows(spec, new, None, responses, request.missing_codes)
    known = np.zeros(len(rows))
    if given is not None and len(complete):
        known = given_response(spec, record.rows, given, rows)
    _notice_empty(rows, complete)
    return rows, complete, known


def _by_blocks(
    record: Record,
    rows: pd.DataFrame,
    known: np.ndarray,
    jobs: list[_Job],
    request: Request,
    columns: list[str],
) -> pd.DataFrame:
    out, total, done = np.full((len(rows), len(columns)), np.nan), sum(len(job.positions) for job in jobs), 0

    def fill(job: _Job, positions: np.ndarray, x1: np.ndarray, x2: np.ndarray, start: int) -> None:
        at = positions[own := slice(start, start + job.row_pass.step)]
        groups = [] if job.groups is None else [job.groups[at]]
        out[at] = job.row_pass.summarise(x1[own], x2[own], known[at], *groups)

    with (
        single_threaded_blas(),
        thread_pool(available_cores()) as pool,
        progress("Predicting", total, request.progressbar) as report,
    ):
        for job in jobs:
            for first in range(0, len(job.positions), DESIGN_ROWS):
                positions = job.positions[first : first + DESIGN_ROWS]
                of_block = partial(fill, job, positions, *designs(record.specification, rows.iloc[positions]))
                list(pool.map(of_block, range(0, len(positions), job.row_pass.step)))
                report(done := done + len(positions))
    return record.labelled(pd.DataFrame(out, index=rows.index, columns=columns, copy=False))


def _notice_empty(rows: pd.DataFrame, complete: np.ndarray) -> None:
    if len(complete) < len(rows):
        gaps = ", ".join(f"{name}: {count:,}" for name, count in rows.isna().sum().items() if count)
        warn(
            f"The prediction is empty for {counted(len(rows) - len(complete), 'row')} "
            f"with a missing value ({gaps})."
        )
