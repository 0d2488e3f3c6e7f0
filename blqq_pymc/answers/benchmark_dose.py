"""The benchmark dose (Crump, 1984): the least dose whose extra risk over the control reaches a target.

With R(d) the standardised risk at dose d, the extra risk is (R(d) − R(control)) / (1 − R(control)).
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.special import ndtri

from blqq_pymc.answers import labelled_draws, passes
from blqq_pymc.answers.averaged_rows import AveragedRows, rows_for_settings
from blqq_pymc.answers.contrasts import design_moves
from blqq_pymc.answers.crossings import first_crossings
from blqq_pymc.answers.extrapolation import warn_of_misfit, with_note_if_unselected
from blqq_pymc.answers.joint_risk import JointRisk, RiskArguments
from blqq_pymc.answers.prior_influence import with_prior_note
from blqq_pymc.answers.request import Request
from blqq_pymc.answers.settings import observed_values, read_range
from blqq_pymc.answers.standardising import Standardised, standardised
from blqq_pymc.errors import InputError, gathered_warnings, require_share, warn
from blqq_pymc.fitted.posterior import interval_levels
from blqq_pymc.fitted.record import Record
from blqq_pymc.models.scenarios import levels_of, require_predictor
from blqq_pymc.models.specification import Specification
from blqq_pymc.system.progress import progress
from blqq_pymc.system.turns import in_turn
from blqq_pymc.tables import Data, as_table

if TYPE_CHECKING:
    import xarray as xr

COLUMNS = ["median", "lower", "upper", "bmdl"]
# The first grid's intervals: at least so many, and more for a dose that enters through many columns.
LEAST_INTERVALS, MOST_INTERVALS = 8, 32
USUAL_PASSES = 12


@in_turn()
@gathered_warnings()  # or each dose would repeat them
def benchmark_dose(
    record: Record,
    dose: str,
    extra_risk: float,
    doses: tuple[float, float] | None,
    data: Data | None,
    request: Request,
    asked: RiskArguments,
    by: str | None,
    max_rows: int | None,
) -> pd.DataFrame | xr.Dataset:
    spec = record.specification
    risk = asked.or_of_z_alone()
    request = labelled_draws.with_whole_chains(record, request)
    interval_levels(request.prob)  # which refuses a bad one before the work is done
    require_share("extra_risk", extra_risk)
    _require_dose(spec, dose, by)
    data = None if data is None else as_table(data, request.read)
    control, highest = _range(dose, doses, observed_values(record, data, [dose], request))
    rows = rows_for_settings(record, data, request, "A benchmark dose", [dose], risk.columns, by)
    groups = {value: group.at_most(max_rows).distinct() for value, group in rows.groups().items()}
    work = USUAL_PASSES * sum(map(len, groups.values())) * max(passes.risk_work(risk), 1)
    sums = passes.draw_sums(record.parameters(request.draws), work, risk if any(risk.has_limit) else None)
    quantity = "probability" if sums.risk is None else "risk"

    def at_dose(group: AveragedRows, value: float) -> Standardised:
        return standardised(spec, sums, group, {dose: pd.Series([value], dtype=float)}, only=quantity)

    grid = np.linspace(control, highest, _intervals(spec, dose) + 1)
    found, moves = {}, {role: dict[str, np.ndarray]() for role in spec.sides}
    with progress("Finding the benchmark dose", show=request.progressbar):
        for value, group in groups.items():
            where = "" if by is None else f" where {by} = {value}"
            found[value], moved = _solved(partial(at_dose, group), grid, risk, extra_risk, where)
            _warn_if_beyond(found[value], f"{dose} = {highest:g}{where}", request.prob)
            for role, move in moved.items():
                moves[role][f"the rise with {dose}{where}"] = move
    result = (
        _table(record, found, by, request.prob) if request.summary else _draws(record, found, by, request)
    )
    result.attrs |= {"risk": risk.in_words(spec), "extra_risk": extra_risk, "doses": (control, highest)}
    warn_of_misfit(record, risk, rows.predictors)
    return with_note_if_unselected(record, with_prior_note(record, result, moves), risk, "This dose's risk")


def _require_dose(spec: Specification, dose: str, by: str | None) -> None:
    require_predictor(spec, dose)
    if dose in spec.explaining_columns and dose in spec.binary.formula.response_columns:
        raise InputError(f"{dose!r} gives the binary response, so it cannot be the dose.")
    if levels_of(spec, dose):
        raise InputError(
            f"A benchmark dose needs the risk between the doses tried, but {dose!r} is a factor in this fit. "
            "Fit it as a number, or compare its levels with contrast."
        )
    if isinstance(by, str) and by == dose:
        raise InputError(f"by must be another column than the dose, {dose!r}.")


def _range(dose: str, given: object, observed: pd.DataFrame | None) -> tuple[float, float]:
    """The control dose, and the highest that is searched."""
    advice = "Give the control dose and the highest to search, as in doses=(0, 10) (--doses 0 10)."
    if observed is None:
        if given is None:
            raise InputError(f"This fit was saved without its rows, so the doses tried are unknown. {advice}")
        return read_range("doses", given)
    least, greatest = float(observed[dose].min()), float(observed[dose].max())
    if given is None and (least < 0 or greatest <= 0):
        raise InputError(
            f"{dose!r} runs from {least:g} to {greatest:g}, so 0 may not be the control. {advice}"
        )
    control, highest = (0.0, greatest) if given is None else read_range("doses", given)
    if control < least:
        warn(
            f"No row has {dose} below {least:g}, so the risk at the control dose, {control:g}, is an "
            "extrapolation. To choose the control, give doses= (--doses)."
        )
    if highest > greatest:
        warn(f"No row has {dose} above {greatest:g}, so any benchmark dose beyond that is an extrapolation.")
    return control, highest


def _intervals(spec: Specification, dose: str) -> int:
    """A spline's curve can turn as often as it has columns."""
    widths = (
        sum(
            any(dose in factor.columns(spec.settable) for factor in term)
            for term in side.encoding.column_terms
        )
        for side in spec.sides.values()
    )
    return int(np.clip(2 * max(widths), LEAST_INTERVALS, MOST_INTERVALS))


def _solved(
    at_dose: Callable[[float], Standardised], grid: np.ndarray, risk: JointRisk, extra_risk: float, where: str
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Each draw's benchmark dose, and how the designs move between the control and the next dose."""
    seen: list[Standardised] = []

    def risk_at(dose: float) -> np.ndarray:
        seen.append(at_dose(dose))
        ((quantity, draws),) = seen[-1].draws.items()
        return 1 - draws if quantity == "probability" and risk.sign == -1 else draws

    try:
        background = risk_at(grid[0])
    except InputError as error:
        raise InputError(f"{error} To use another control dose, give doses= (--doses).") from None
    if np.isnan(background).any():
        raise InputError(f"No row{where} has the predictors that this risk needs.")
    # A risk is close to a straight line on the probit scale, so it is interpolated there.
    target = _probit(background + extra_risk * (1 - background))
    at_control = np.minimum(_probit(background) - target, -np.finfo(float).eps)
    doses = first_crossings(lambda dose: _probit(risk_at(dose)) - target, grid, at_control)
    return np.where(background < 1, doses, np.inf), design_moves(seen[0], seen[1])


def _probit(chance: np.ndarray) -> np.ndarray:
    """Chances too near 0 or 1 to be accurate are held at a limit."""
    return ndtri(np.clip(chance, 1e-13, 1 - 1e-13))


def _warn_if_beyond(doses: np.ndarray, end: str, prob: float) -> None:
    if (share := np.isinf(doses).mean()) >= interval_levels(prob)[0]:
        warn(
            f"In {share:.0%} of the draws the extra risk is not reached by {end}. They count as beyond the "
            "range, and a figure that lies among them is given as inf."
        )


def _table(record: Record, found: dict[object, np.ndarray], by: str | None, prob: float) -> pd.DataFrame:
    levels, lines = (0.5, *interval_levels(prob), 1 - prob), []
    for doses in found.values():
        is_beyond = np.isinf(np.quantile(doses, levels, method="higher"))
        within = np.where(np.isinf(doses), doses.max(where=np.isfinite(doses), initial=0), doses)
        lines.append(np.where(is_beyond, np.inf, np.quantile(within, levels)))
    table = pd.DataFrame(lines, columns=COLUMNS)
    if by is not None:
        table.insert(0, f"by_{by}" if by in COLUMNS else by, list(found))
    return record.labelled(table)


def _draws(record: Record, found: dict[object, np.ndarray], by: str | None, request: Request) -> xr.Dataset:
    numbers, name = labelled_draws.draw_numbers(record, request.draws), "benchmark_dose"
    if by is None:
        return labelled_draws.dataset_of(record, numbers, {name: ((), found[None])}, {})
    heading = f"by_{by}" if by in (*labelled_draws.SAMPLE, name) else by
    variables = {name: ((heading,), np.array(list(found.values())))}
    return labelled_draws.dataset_of(record, numbers, variables, {heading: list(found)})
