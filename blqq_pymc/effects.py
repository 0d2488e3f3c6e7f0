"""Average marginal effects on the event's probability and on y."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.special import ndtr

from blqq_pymc.errors import InputError, counted, require_count, warn
from blqq_pymc.models.contrasts import Change, changes, design_at, design_slope
from blqq_pymc.models.responses import without_masks
from blqq_pymc.models.specification import Side
from blqq_pymc.new_rows import each_warning_once, read_new_rows, require_row_wise
from blqq_pymc.posterior import interval_levels
from blqq_pymc.prediction import BLOCK_CELLS, QUIET_CELLS, Request
from blqq_pymc.preparation import Data
from blqq_pymc.progress import progress

if TYPE_CHECKING:
    from blqq_pymc.result import Fit

DESIGN_CELLS = 1 << 21  # rows times columns, encoded at once


@each_warning_once
def average_effects(fit: Fit, data: Data | None, max_rows: int | None, request: Request) -> pd.DataFrame:
    spec, levels = fit._spec, interval_levels(request.prob)
    rows, weights = _weighted_rows(fit, data, max_rows, request)
    parameters = fit._posterior.parameters(request.draws)
    step = DESIGN_CELLS // max(len(side.encoding.names) for side in spec.sides.values())
    wanted = [
        (role, side, beta, change)
        for (role, side), beta in zip(spec.sides.items(), parameters, strict=False)
        for change in changes(side, rows, spec.indicators)
    ]
    records = []
    show = request.progressbar and len(rows) * len(parameters.sigma) * len(wanted) > 8 * QUIET_CELLS
    with progress("Averaging effects", len(wanted), show) as report:
        for role, side, beta, change in wanted:
            parts = (slice(start, start + step) for start in range(0, len(rows), step))
            draws = np.sum(
                [_weighted_sum(role, side, beta, change, rows.iloc[at], weights[at]) for at in parts], axis=0
            )
            records.append((role, change.predictor, change.label, draws.mean(), *np.quantile(draws, levels)))
            report(len(records))
    table = pd.DataFrame(records, columns=["response", "predictor", "contrast", "mean", "lower", "upper"])
    table.attrs["rows"] = len(rows)
    return table


def _weighted_rows(
    fit: Fit, data: Data | None, max_rows: int | None, request: Request
) -> tuple[pd.DataFrame, np.ndarray]:
    spec = fit._spec
    if data is None:
        require_row_wise(spec)
        rows = fit._training_rows("effects() with no data")
        weights = np.ones(len(rows))
        if (rates := spec.sampling_rates) is not None:
            # Undo the sampling by outcome. A row whose outcome is unknown has no known weight.
            z = spec.responses.z(spec.binary.formula, rows)
            weights = (z == 0) / rates[0] + (z == 1) / rates[1]
    else:
        everything, complete = read_new_rows(fit, data, request.read)
        if not len(complete):
            raise InputError("No row has every predictor, so there is nothing to average over.")
        if len(complete) < len(everything):
            warn(f"Left out {counted(len(everything) - len(complete), 'row')} with a missing predictor.")
        rows, weights = everything.iloc[complete], np.ones(len(complete))
    if max_rows is not None:
        require_count("max_rows", max_rows, 1)
        if max_rows < len(rows):
            chosen = np.sort(np.random.default_rng(0).choice(len(rows), max_rows, replace=False))
            rows, weights = rows.iloc[chosen], weights[chosen]
    return without_masks(rows[list(spec.predictors)]), weights / weights.sum()


def _weighted_sum(
    role: str, side: Side, beta: np.ndarray, change: Change, rows: pd.DataFrame, weights: np.ndarray
) -> np.ndarray:
    """Σ weight × effect over some rows, for each draw."""
    if change.is_slope:
        start, shift = side.encoding.matrix(rows), design_slope(side, rows, change.target)
    else:
        start = design_at(side, rows, change.target, change.reference)
        shift = design_at(side, rows, change.target, change.level) - start
    if role == "continuous":
        return beta @ (weights @ shift)
    total, step = np.zeros(len(beta)), max(1, BLOCK_CELLS // len(beta))
    moved = np.flatnonzero(shift.any(axis=0))
    shift, moved_beta = shift[:, moved], beta[:, moved]
    for first in range(0, len(rows), step):
        own = slice(first, first + step)
        index, rise = start[own] @ beta.T, shift[own] @ moved_beta.T
        if change.is_slope:
            total += weights[own] @ (rise * np.exp(-0.5 * index**2)) / math.sqrt(2 * math.pi)
        else:
            total += weights[own] @ (ndtr(index + rise) - ndtr(index))
    return total
