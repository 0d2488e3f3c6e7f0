"""Predictions, joint risks and joint draws for new rows, a block of rows at a time."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from blqq_pymc.answers import passes
from blqq_pymc.answers.extrapolation import warn_of_misfit, with_selection_note
from blqq_pymc.answers.joint_risk import joint_risk
from blqq_pymc.answers.request import QUIET_CELLS, Request
from blqq_pymc.answers.row_summaries import BLOCK_CELLS, PREDICTION_COLUMNS, RISK_COLUMNS
from blqq_pymc.errors import InputError, counted, gathered_warnings, require_choice, require_count, warn
from blqq_pymc.fitted.posterior import interval_levels
from blqq_pymc.fitted.record import Record
from blqq_pymc.models.design.scaling import Scaling
from blqq_pymc.models.laws.parameters import Parameters
from blqq_pymc.models.laws.row_law import RowLaw
from blqq_pymc.models.limits import require_memory
from blqq_pymc.models.new_rows import designs, given_response, read_new_rows
from blqq_pymc.seeds import Seed, whole_seed
from blqq_pymc.system.progress import progress
from blqq_pymc.system.threads import available_cores, single_threaded_blas
from blqq_pymc.tables import Data, MissingCodes, ReadOptions

if TYPE_CHECKING:
    import xarray as xr

DESIGN_ROWS = 8192  # encoded at once
# For a selection model, by what is given: the subject of its note, and the advice.
UNCONDITIONAL_NOTES = {
    None: ("The prediction of {y}", "For {y} as it is seen, predict rows with {selected}, given='binary'."),
    "continuous": ("A prediction given {y}", "A row whose {y} was seen is already known to have {selected}."),
}


def predict(record: Record, new: Data, given: str | None, request: Request) -> pd.DataFrame:
    require_choice("given", given, (None, "binary", "continuous"))
    parameters = _parameters(record, request)
    telling, levels = parameters.law.telling(given), interval_levels(request.prob)
    choose = partial(passes.predictions, parameters, telling, levels)
    table, known = _by_blocks(record, new, given, request, parameters.draws, choose, PREDICTION_COLUMNS)
    if given != "binary":
        return with_selection_note(record, table, *UNCONDITIONAL_NOTES[given])
    if _reaches_unselected(record, known):
        return with_selection_note(record, table, "The prediction of {y}")
    return table


def risk(
    record: Record, new: Data, below: float | None, above: float | None, event: bool | None, request: Request
) -> pd.DataFrame:
    if (asked := joint_risk(below, above, event)) is None:
        raise InputError("A joint risk needs a limit on the continuous response: give below, above or both.")
    parameters, levels = _parameters(record, request), interval_levels(request.prob)
    choose = partial(passes.risks, parameters, asked, levels)
    table, _ = _by_blocks(record, new, None, request, parameters.draws, choose, RISK_COLUMNS)
    warn_of_misfit(record, asked)
    if _reaches_unselected(record, np.array([0, 1] if event is None else [event])):
        return with_selection_note(record, table, "This risk")
    return table


@gathered_warnings()  # or each block of rows would repeat them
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
    seed = whole_seed(seed)
    rows, complete = read_new_rows(record.specification, new, read, (), missing_codes)
    _notice_empty(rows, complete)
    require_memory(f"{draws:,} draws for {len(rows):,} rows", 2 * draws * len(rows), "Ask for fewer draws.")
    available = record.parameters(draws)
    parameters = available.at(np.arange(draws) % available.draws)
    rng = np.random.default_rng(seed)
    z, y = np.full((2, len(rows), draws), np.nan)
    step = min(DESIGN_ROWS, max(1, 64 * BLOCK_CELLS // draws))
    for start in range(0, len(complete), step):
        positions = complete[start : start + step]
        indices = parameters.indices(*designs(record.specification, rows.iloc[positions]))
        z[positions], y[positions] = parameters.law.draw(indices, rng)
    coords = {"draw": np.arange(draws), "row": rows.index.to_numpy()}
    drawn = xr.Dataset({"z": (("draw", "row"), z.T), "y": (("draw", "row"), y.T)}, coords, record.labels)
    advice = "To compare with data, keep it only in the draws with {selected}."
    return with_selection_note(record, drawn, "The simulated {y}", advice)


def _reaches_unselected(record: Record, z: np.ndarray) -> bool:
    selection = record.specification.sample_selection
    return selection is not None and bool((z != selection.selected_class).any())


def _parameters(record: Record, request: Request) -> Parameters[RowLaw]:
    posterior = record.posterior
    if request.selected:
        selected = {
            f"beta_{role}": _selected(side.scaling, posterior.variables[f"beta_{role}_scaled"], request.prob)
            for role, side in record.specification.sides.items()
        }
        posterior = replace(posterior, variables=posterior.variables | selected)
    return posterior.parameters(record.specification, request.draws)


def _selected(scaling: Scaling, scaled: np.ndarray, prob: float) -> np.ndarray:
    """Terms are judged and dropped on the prior's scale, so that no predictor's origin matters."""
    scaling, scaled = scaling.plain(scaled)
    lower, upper = np.quantile(scaled, interval_levels(prob), axis=(0, 1))
    kept = (lower > 0) | (upper < 0)
    kept[list(scaling.constant)] = True
    return scaling.to_units(scaled * kept)


@gathered_warnings()  # or each block of rows would repeat them
def _by_blocks(
    record: Record,
    new: Data,
    given: str | None,
    request: Request,
    draws: int,
    choose: Callable[[int], passes.RowPass],
    columns: list[str],
) -> tuple[pd.DataFrame, np.ndarray]:
    """The answers, and the given response in the rows that have an answer. `choose` is told how many do."""
    spec = record.specification
    rows, complete = read_new_rows(
        spec,
        new,
        request.read,
        spec.sides[given].formula.response_columns if given else (),
        request.missing_codes,
    )
    known = np.zeros(len(rows))
    if given is not None and len(complete):
        known = given_response(spec, record.rows, given, rows)
    _notice_empty(rows, complete)
    out = np.full((len(rows), len(columns)), np.nan)
    summarise, step = choose(len(complete))

    def fill(positions: np.ndarray, x1: np.ndarray, x2: np.ndarray, start: int) -> None:
        own = slice(start, start + step)
        out[positions[own]] = summarise(x1[own], x2[own], known[positions[own]])

    show = request.progressbar and len(complete) * draws > QUIET_CELLS
    with (
        single_threaded_blas(),
        ThreadPoolExecutor(available_cores()) as pool,
        progress("Predicting", len(complete), show) as report,
    ):
        for first in range(0, len(complete), DESIGN_ROWS):
            positions = complete[first : first + DESIGN_ROWS]
            list(
                pool.map(
                    partial(fill, positions, *designs(spec, rows.iloc[positions])),
                    range(0, len(positions), step),
                )
            )
            report(first + len(positions))
    return record.labelled(pd.DataFrame(out, index=rows.index, columns=columns, copy=False)), known[complete]


def _notice_empty(rows: pd.DataFrame, complete: np.ndarray) -> None:
    if len(complete) < len(rows):
        gaps = ", ".join(f"{name}: {count:,}" for name, count in rows.isna().sum().items() if count)
        warn(
            f"The prediction is empty for {counted(len(rows) - len(complete), 'row')} "
            f"with a missing value ({gaps})."
        )
