"""A joint risk over a grid of two settings."""

from collections.abc import Mapping
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from blqq_pymc.answers.averaged_rows import rows_for_settings
from blqq_pymc.answers.extrapolation import warn_of_misfit, with_note_if_unselected
from blqq_pymc.answers.joint_risk import JointRisk
from blqq_pymc.answers.request import Request
from blqq_pymc.answers.risk_surface import RiskSurface
from blqq_pymc.answers.settings import Setting, observed_values, read_settings
from blqq_pymc.errors import InputError, gathered_warnings
from blqq_pymc.fitted.record import Record
from blqq_pymc.models.scenarios import require_predictor
from blqq_pymc.system.progress import progress
from blqq_pymc.system.turns import in_turn
from blqq_pymc.tables import Data, as_table

GRID_POINTS = 41


class Window(NamedTuple):
    settings: list[Setting]  # the two that vary, and then those that are held
    values: list[pd.Series]  # of each
    risks: np.ndarray  # the posterior mean, by (first value, second value)
    tried: pd.DataFrame | None  # the two settings' distinct pairs in the data
    averaged: list[str]  # the other predictors


@in_turn()
@gathered_warnings()
def risk_window(
    record: Record,
    axes: tuple[str, str],
    given: Mapping[str, Any] | None,
    data: Data | None,
    request: Request,
    risk: JointRisk,
    max_rows: int | None,
) -> Window:
    for name in axes:
        require_predictor(record.specification, name)
    if axes[0] == axes[1]:
        raise InputError(f"A window needs two different predictors, not {axes[0]!r} twice.")
    if not isinstance(given, Mapping | None):
        raise InputError("settings must map predictors to values or ranges, as in {'gas': 'argon'}.")
    data = None if data is None else as_table(data, request.read)
    settings = read_settings(record, dict.fromkeys(axes) | dict(given or {}), data, request)
    for setting in settings[2:]:
        if len(setting.middles) != 1:
            raise InputError(f"{setting.name!r} is on neither axis, so it can be held at only one value.")
    names = [setting.name for setting in settings]
    rows = rows_for_settings(record, data, request, "A window plot", names, risk.columns)
    grids = [np.linspace(0, 1, GRID_POINTS) if own.is_range else own.middles for own in settings]
    positions = np.array(list(product(*grids)))
    with progress("Mapping the window", show=request.progressbar):
        used = rows.distinct().at_most(max_rows)
        cells = len(positions) * len(used) * record.parameters(request.draws).draws
        surface = RiskSurface(record, risk, used, settings, request.draws, cells)
        risks = surface(positions).reshape(len(grids[0]), len(grids[1]))
    tried = observed_values(record, data, axes, request)
    window = Window(
        settings,
        [setting.at(grid) for setting, grid in zip(settings, grids, strict=True)],
        risks,
        None if tried is None else tried.drop_duplicates(),
        [name for name in record.specification.predictors if name not in names],
    )
    warn_of_misfit(record, risk, rows.predictors)
    return with_note_if_unselected(record, window, risk, "The risk in this window")
