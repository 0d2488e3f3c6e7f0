"""A fit as plain text, for terminals."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from blqq_pymc.errors import counted

if TYPE_CHECKING:
    from blqq_pymc.result import Fit


def describe(fit: Fit) -> str:
    spec, summary, (chains, draws) = fit._spec, fit.summary(), fit._posterior.shape
    counts = spec.counts
    lines = [
        f"{'Joint' if spec.options.joint else 'Separate (rho = 0)'} model of "
        f"{spec.binary.name} and {spec.continuous.name}",
        f"Event: {fit._labels['event']} (against {spec.responses.other}), in {counted(counts.events, 'row')}",
        f"Rows: {counts.used:,} used of {counts.total:,}",
        *(f"  {notice}" for notice in spec.row_notices()),
        f"Sampler: {fit.run.sampler}, {counted(chains, 'chain')} "
        f"of {counted(draws, 'draw')}, seed {fit.run.seed}",
    ]
    if spec.options.prevalence is not None:
        lines.append(
            f"Estimates are for a population in which the event's share is {spec.options.prevalence:g}."
        )
    selected = set(summary.index[np.flatnonzero(fit.select()["selected"])])
    cells = [[*summary_cells(row), "*" * (name in selected)] for name, row in summary.iterrows()]
    table = pd.DataFrame(cells, index=list(summary.index), columns=[*summary.columns, ""])
    with pd.option_context("display.max_colwidth", None):
        rendered = [line.rstrip() for line in table.to_string().splitlines()]
    legend = (
        "Intervals are 95%, equal-tailed; * marks coefficients whose interval excludes zero.\n"
        f"beta_binary is on the probit scale; beta_continuous and sigma are in the units "
        f"of {spec.continuous.name}."
    )
    return "\n".join([*lines, "", *rendered, "", legend])


def format_estimates(sd: float, *values: float) -> list[str]:
    """Numbers with as many decimals as their uncertainty `sd` warrants."""
    decimals = max(0, 1 - math.floor(math.log10(sd))) if 0 < sd < math.inf else 3
    if decimals > 7 or max(map(abs, values)) > 1e13:
        return [f"{value:.3g}" for value in values]
    return [f"{value:z.{decimals}f}" for value in values]


def format_interval(spread: float, *values: float) -> list[str]:
    """The same, where the last two are limits. One just clear of zero is not rounded to zero."""
    texts = format_estimates(spread, *values)
    if values[-2] > 0 or values[-1] < 0:
        texts[-2:] = [t if float(t) else f"{v:.1g}" for t, v in zip(texts[-2:], values[-2:], strict=True)]
    return texts


def summary_cells(row: pd.Series) -> list[str]:
    spread = min(row["sd"], (row["upper"] - row["lower"]) / 4)  # a heavy tail inflates sd
    estimates = format_interval(spread, row["mean"], row["sd"], row["lower"], row["upper"])
    return [*estimates, f"{row['ess_bulk']:.0f}", f"{row['ess_tail']:.0f}", f"{row['r_hat']:.3f}"]
