"""Average marginal effects on the event's probability and on y."""

import numpy as np
import pandas as pd

from blqq_pymc.answers.averaged_rows import rows_encoded_at_once, rows_to_average
from blqq_pymc.answers.extrapolation import with_selection_note
from blqq_pymc.answers.request import QUIET_CELLS, Request
from blqq_pymc.answers.row_summaries import BLOCK_CELLS
from blqq_pymc.errors import counted, gathered_warnings, warn
from blqq_pymc.fitted.posterior import interval_levels
from blqq_pymc.fitted.record import Record
from blqq_pymc.models.design.changes import Change, changes, design_at, design_slope
from blqq_pymc.models.design.side import Side
from blqq_pymc.models.laws.parameters import Parameters
from blqq_pymc.models.laws.row_law import RowLaw
from blqq_pymc.models.specification import RESPONSES
from blqq_pymc.system.progress import progress
from blqq_pymc.system.turns import in_turn
from blqq_pymc.tables import Data


@in_turn()
@gathered_warnings()  # or each block of rows would repeat them
def average_effects(
    record: Record, data: Data | None, max_rows: int | None, request: Request
) -> pd.DataFrame:
    spec, levels = record.specification, interval_levels(request.prob)
    averaged = rows_to_average(record, data, request, "effects()").at_most(max_rows)
    rows, weights = averaged.predictors, averaged.shares
    parameters = record.parameters(request.draws)
    step = rows_encoded_at_once(spec)
    # Building designs is much of the work, so formulas with the same terms share it.
    shared = spec.binary.encoding.terms == spec.continuous.encoding.terms
    wanted = [
        (roles, change)
        for roles in ([RESPONSES] if shared else [(role,) for role in RESPONSES])
        for change in changes(spec.sides[roles[0]], rows, spec.indicators)
    ]
    lines = []
    show = request.progressbar and len(rows) * parameters.draws * len(wanted) > 4 * QUIET_CELLS
    with progress("Averaging effects", len(wanted), show) as report:
        for done, (roles, change) in enumerate(wanted, 1):
            totals = np.zeros((len(roles), parameters.draws))
            slopeless = 0
            for first in range(0, len(rows), step):
                own = slice(first, first + step)
                start, shift = _start_and_shift(spec.sides[roles[0]], change, rows.iloc[own])
                slopeless += int((~np.isfinite(shift).all(axis=1)).sum())
                if not slopeless:
                    totals += [
                        _weighted_sum(role, parameters, change, start, shift, weights[own]) for role in roles
                    ]
            if slopeless:
                totals[:] = np.nan
                warn(
                    f"The slope in {change.predictor} is infinite or undefined in "
                    f"{counted(slopeless, 'row')}, as that of sqrt(x) is at 0, so its average is left empty. "
                    "For the average elsewhere, give effects() the other rows."
                )
            for role, draws in zip(roles, totals, strict=True):
                lines.append(
                    (role, change.predictor, change.label, draws.mean(), *np.quantile(draws, levels))
                )
            report(done)
    lines.sort(key=lambda line: RESPONSES.index(line[0]))
    table = pd.DataFrame(lines, columns=["response", "predictor", "contrast", "mean", "lower", "upper"])
    table.attrs["rows"] = len(rows)
    table = record.labelled(table)
    return (
        with_selection_note(record, table, "The effect on {y}")
        if spec.continuous.formula.predictors
        else table
    )


def _start_and_shift(side: Side, change: Change, rows: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """The design before the change, and how the change moves it."""
    if change.is_slope:
        return side.encoding.matrix(rows), design_slope(side, rows, change.target)
    start = design_at(side, rows, change.target, change.reference)
    return start, design_at(side, rows, change.target, change.level) - start


def _weighted_sum(
    role: str,
    parameters: Parameters[RowLaw],
    change: Change,
    start: np.ndarray,
    shift: np.ndarray,
    weights: np.ndarray,
) -> np.ndarray:
    """Σ weight × effect over some rows, for each draw."""
    if role == "continuous":
        return parameters.beta_continuous @ (weights @ shift)
    beta, law = parameters.beta_binary, parameters.law
    total, step = np.zeros(len(beta)), max(1, BLOCK_CELLS // len(beta))
    moved = np.flatnonzero(shift.any(axis=0))
    shift, moved_beta = shift[:, moved], beta[:, moved]
    for first in range(0, len(start), step):
        own = slice(first, first + step)
        index, rise = start[own] @ beta.T, shift[own] @ moved_beta.T
        if change.is_slope:
            total += weights[own] @ (rise * law.chance_slope(index))
        else:
            total += weights[own] @ (law.chance(index + rise) - law.chance(index))
    return total
