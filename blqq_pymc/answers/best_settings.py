"""The settings with the greatest posterior chance of meeting both specifications (Peterson, 2004).

The chance may have many local maxima. So the search scans the whole region with a few rows and draws, finds
the local maxima near the best points that lie apart, and refines those with more rows and draws. The chances
that are reported come from the same pass as a contrast's, with all of both.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from blqq_pymc.answers import passes
from blqq_pymc.answers.averaged_rows import AveragedRows, rows_for_settings
from blqq_pymc.answers.extrapolation import warn_of_misfit, with_note_if_unselected
from blqq_pymc.answers.joint_risk import JointRisk, RiskArguments
from blqq_pymc.answers.maxima import local_maxima, separated
from blqq_pymc.answers.measures import mean_and_interval
from blqq_pymc.answers.request import Request
from blqq_pymc.answers.risk_surface import RiskSurface
from blqq_pymc.answers.row_summaries import RISK_COLUMNS
from blqq_pymc.answers.settings import Setting, observed_values, read_settings, warn_if_outside
from blqq_pymc.answers.standardising import standardised
from blqq_pymc.errors import InputError, gathered_warnings, warn
from blqq_pymc.fitted.posterior import interval_levels
from blqq_pymc.fitted.record import Record
from blqq_pymc.models.scenarios import plain_value
from blqq_pymc.system.progress import progress
from blqq_pymc.system.turns import in_turn
from blqq_pymc.tables import Data, as_table

SCANNED, STARTS, MOST_REPORTED = 1024, 8, 3
# For each stage: the most rows, and the most rows times draws.
SCAN, LOCAL, REFINE = (8, 1 << 7), (16, 1 << 9), (1000, 1 << 15)
LOCAL_GAIN, REFINED_GAIN = 2e-3, 5e-5  # the least that is worth another move, on the probit scale
USUAL_POINTS = 2000  # that a search over ranges asks for, which decides whether it is worth compiling
LEAST_DRAWS = 32
RIVAL = 0.9  # a local maximum is kept if its chance is at least this share of the best
NEGLIGIBLE = 1e-12  # a smaller risk may be rounding error
ALL_BUT_CERTAIN = 1 - 1e-7
Surface = Callable[[np.ndarray], np.ndarray]


@in_turn()
@gathered_warnings()
def best_settings(
    record: Record,
    given: Mapping[str, Any],
    data: Data | None,
    request: Request,
    asked: RiskArguments,
    max_rows: int | None,
) -> pd.DataFrame:
    spec, risk, levels = record.specification, asked.or_of_z_alone(), interval_levels(request.prob)
    data = None if data is None else as_table(data, request.read)
    settings = read_settings(record, given, data, request)
    names, parameters = [setting.name for setting in settings], record.parameters(request.draws)
    if clash := set(names) & set(RISK_COLUMNS):
        raise InputError(
            f"The result has a column {clash.pop()!r} of its own. Rename that predictor, and refit."
        )
    rows = rows_for_settings(record, data, request, "optimize()", names, risk.columns).at_most(max_rows)
    with progress("Searching the settings", show=request.progressbar):
        with gathered_warnings(quiet=True):  # most are of settings that are not chosen
            positions = _search(record, risk, rows, settings, parameters.draws)
        table = pd.DataFrame({own.name: own.at(at) for own, at in zip(settings, positions.T, strict=True)})
        distinct = rows.distinct()
        sums = passes.draw_sums(parameters, len(table) * len(distinct) * passes.risk_work(risk), risk)
        scenarios = ({name: table[name].iloc[[line]] for name in names} for line in range(len(table)))
        draws = [standardised(spec, sums, distinct, own, only="risk").draws["risk"] for own in scenarios]
    table[RISK_COLUMNS] = np.array([mean_and_interval(own, levels) for own in draws])
    table = table.sort_values("risk", ascending=False, kind="stable", ignore_index=True)
    table.attrs["risk"] = risk.in_words(spec)
    if table["risk"].iloc[0] < 10 * NEGLIGIBLE:
        warn(f"The chance of {table.attrs['risk']} is all but 0 at every setting, so these are arbitrary.")
    chosen = {name: plain_value(table[name].tolist()[0]) for name in names}
    warn_if_outside(chosen, observed_values(record, data, names, request))
    warn_of_misfit(record, risk, rows.predictors)
    return with_note_if_unselected(record, record.labelled(table), risk, "The risk at these settings")


def _search(
    record: Record, risk: JointRisk, rows: AveragedRows, settings: Sequence[Setting], draws: int
) -> np.ndarray:
    """The positions of the best few local maxima, by (maximum, setting)."""
    distinct, positions = rows.distinct(), _scanned(settings)
    points = USUAL_POINTS if any(setting.is_range for setting in settings) else len(positions)
    work = points * min(draws * len(distinct), REFINE[1])

    def surface(most_rows: int, cells: int) -> Surface:
        own = distinct.at_most(most_rows)
        risks = RiskSurface(
            record, risk, own, settings, min(draws, max(LEAST_DRAWS, cells // len(own))), work
        )
        return lambda positions: ndtri(np.clip(risks(positions), NEGLIGIBLE, ALL_BUT_CERTAIN))

    positions, heights = separated(settings, positions, surface(*SCAN)(positions), STARTS)
    positions, heights = separated(
        settings, *local_maxima(surface(*LOCAL), settings, positions, LOCAL_GAIN), STARTS
    )
    refined = surface(*REFINE)
    positions, heights = separated(settings, positions, refined(positions), MOST_REPORTED)
    positions = positions[_are_rivals(heights)]
    positions, heights = separated(
        settings, *local_maxima(refined, settings, positions, REFINED_GAIN), MOST_REPORTED
    )
    return positions[_are_rivals(heights)]


def _are_rivals(probits: np.ndarray) -> np.ndarray:
    return ndtr(probits) >= RIVAL * ndtr(probits.max())


def _scanned(settings: Sequence[Setting]) -> np.ndarray:
    """Every combination of listed values if there are few, or else points spread evenly over the region."""
    from scipy.stats import qmc  # slow to import

    if 0 < math.prod(len(setting.middles) for setting in settings) <= SCANNED:
        return np.array(list(product(*(setting.middles for setting in settings))))
    positions = qmc.Sobol(len(settings), seed=0).random(SCANNED)
    for own, setting in zip(positions.T, settings, strict=True):
        if setting.is_range:
            # An optimum often lies on a face of the region, so a fifth of each range is moved to its ends.
            own[:] = np.clip(1.25 * own - 0.125, 0, 1)
        else:
            own[:] = setting.middles[(own * len(setting.middles)).astype(int)]
    return positions
