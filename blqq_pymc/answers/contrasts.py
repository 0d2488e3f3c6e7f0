"""Contrasts between two scenarios: adjusted risks and means, their differences, and their ratios."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from blqq_pymc.answers import passes
from blqq_pymc.answers.averaged_rows import require_data_for_reading, rows_to_average
from blqq_pymc.answers.extrapolation import warn_of_misfit, with_selection_note
from blqq_pymc.answers.joint_risk import joint_risk
from blqq_pymc.answers.prior_influence import with_prior_note
from blqq_pymc.answers.request import Request
from blqq_pymc.answers.row_summaries import Levels
from blqq_pymc.answers.standardising import standardised
from blqq_pymc.errors import InputError, gathered_warnings, warn
from blqq_pymc.fitted.posterior import interval_levels
from blqq_pymc.fitted.record import Record
from blqq_pymc.models.scenarios import read_scenario
from blqq_pymc.system.progress import progress
from blqq_pymc.system.turns import in_turn
from blqq_pymc.tables import Data

COLUMNS = ["quantity", "measure", "mean", "lower", "upper"]
# Bounds on rounding error. A joint risk is a difference of larger terms, and keeps their error.
RELATIVE_ERROR, ABSOLUTE_ERROR = 1e-14, {"probability": 1e-300, "risk": 1e-14}
RATIO_TOLERANCE = 1e-3


@in_turn()
@gathered_warnings()  # or each block of rows would repeat them
def contrast(
    record: Record,
    changed: Mapping[str, Any],
    baseline: Mapping[str, Any],
    data: Data | None,
    request: Request,
    *,
    below: float | None,
    above: float | None,
    event: bool | None,
    by: str | None,
    max_rows: int | None,
) -> pd.DataFrame:
    spec, levels = record.specification, interval_levels(request.prob)
    scenarios = read_scenario(spec, "baseline", baseline), read_scenario(spec, "changed", changed)
    risk, parameters = joint_risk(below, above, event), record.parameters(request.draws)
    if risk is None and not event:
        raise InputError("event chooses among joint risks, so it needs below, above or both.")
    require_data_for_reading(data, request)
    always_set = scenarios[0].keys() & scenarios[1].keys()
    rows = rows_to_average(record, data, request, "A contrast", always_set, by)
    groups = {value: group.at_most(max_rows) for value, group in rows.groups().items()}
    used, done, lines = sum(map(len, groups.values())), 0.0, []
    moves: dict[str, dict[str, np.ndarray]] = {role: {} for role in spec.sides}
    work = 2 * used * (1 + passes.risk_work(risk))
    with progress("Standardising", 2 * used, request.progressbar) as report:
        sums = passes.draw_sums(parameters, work, risk)

        def advance(more: float) -> None:
            nonlocal done
            done += more
            report(round(done))

        for value, group in groups.items():
            before, after = (standardised(spec, sums, group, one, advance) for one in scenarios)
            where = "" if by is None else f" where {by} = {value}"
            lines += [
                (value, quantity, measure, *summary)
                for quantity, draws in before.draws.items()
                for measure, summary in _measures(quantity, draws, after.draws[quantity], levels, where)
            ]
            for role, average in before.average_rows.items():
                moves[role][f"the contrast{where}"] = _difference(after.average_rows[role], average)
    table = pd.DataFrame([line[1:] for line in lines], columns=COLUMNS)
    if by is not None:
        table.insert(0, _group_heading(by), [line[0] for line in lines])
    table.attrs["rows"] = sum(group.size for group in groups.values())
    warn_of_misfit(record, risk)
    table = with_prior_note(record, table, moves)
    return with_selection_note(record, record.labelled(table), "What this contrast says of {y}")


def _difference(after: np.ndarray, before: np.ndarray) -> np.ndarray:
    """Exactly 0 where a column has not moved, since the data may leave its coefficient boundless."""
    return np.where(np.isclose(after, before, rtol=RELATIVE_ERROR, atol=0), 0, after - before)


def _measures(
    quantity: str, baseline: np.ndarray, changed: np.ndarray, levels: Levels, where: str
) -> Iterator[tuple[str, np.ndarray]]:
    for measure, draws in (("baseline", baseline), ("changed", changed), ("difference", changed - baseline)):
        yield measure, _summary(draws, levels)
    if quantity == "mean":
        return
    if np.isnan(baseline).all():  # none of these rows has the predictors
        yield from ((measure, np.full(3, np.nan)) for measure in ("ratio", "odds_ratio"))
        return
    error = RELATIVE_ERROR * np.stack([changed, baseline]) + ABSOLUTE_ERROR[quantity]
    # The chances as computed, then as rounding may have left them: for the least ratio, and the greatest.
    moves = np.array([[0, 0], [-1, 1], [1, -1]])[..., None]
    chances = np.clip(np.stack([changed, baseline]) + moves * error, 0, 1)
    with np.errstate(all="ignore"):
        for measure, terms in (("ratio", chances), ("odds_ratio", chances / (1 - chances))):
            subject = f"The {measure.replace('_', ' ')} of the {quantity}{where}"
            summary = _ratio_summary(terms[:, 0] / terms[:, 1], levels, subject)
            yield measure, summary


def _ratio_summary(ratios: np.ndarray, levels: Levels, subject: str) -> np.ndarray:
    """Of a ratio's draws and their two bounds. A figure that rounding could move is left empty."""
    summary, least, greatest = (_summary(draws, levels) for draws in ratios)
    is_known = np.isfinite(summary) & (greatest - least <= RATIO_TOLERANCE * summary)
    if not is_known.all():
        warn(
            f"{subject} is left {'partly ' * bool(is_known.any())}empty: in some draws a chance is too near "
            "0 or 1 to divide accurately. Go by the difference."
        )
    if is_known[0] and summary[0] > (1 + RATIO_TOLERANCE) * np.quantile(ratios[0], 0.975):
        warn(f"{subject} has a mean that rests on a few extreme draws. Go by its interval.")
    return np.where(is_known, summary, np.nan)


def _summary(draws: np.ndarray, levels: Levels) -> np.ndarray:
    return np.array([draws.mean(), *np.quantile(draws, levels)])


def _group_heading(by: str) -> str:
    if by not in COLUMNS:
        return by
    warn(f"The result has a column {by!r} of its own, so the groups are under 'by_{by}'.")
    return f"by_{by}"
