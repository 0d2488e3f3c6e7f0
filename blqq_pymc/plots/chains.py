"""Trace, rank and autocorrelation plots.

ArviZ's versions are not used: those of its two generations return different things, go through pyplot,
and read `$` in a name as mathematics.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

from blqq_pymc.errors import InputError, require_count, unknown_name
from blqq_pymc.fitted.record import HasRecord, Record, record_of
from blqq_pymc.plots.canvas import GREY, LITERAL, SMALL, StandaloneFigure, fitted, tidy

MOST_PANELS = 12  # unless the user names the parameters
COLUMNS = 3
PANEL_HEIGHT, TITLE_HEIGHT, FOOT_HEIGHT = 1.1, 0.7, 0.75  # inches
TRACE_POINTS = 1000  # of each chain
RANK_BINS = 20
COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#8c6d31", "#7a7f87")

Names = str | Sequence[str] | None


def trace(fit: HasRecord | Record, parameters: Names = None) -> Figure:
    """Each chain's draws in order. Chains that have mixed overlap, and do not drift.

    `parameters` are row names of `fit.summary()`, or whole variables such as "beta_binary". By default
    there are at most 12 panels: sigma, rho and the parameters with the lowest ESS.
    """
    step = math.ceil(record_of(fit).posterior.shape[1] / TRACE_POINTS)

    def draw(axes: Axes, name: str, values: np.ndarray) -> None:
        at = np.arange(0, values.shape[1], step)
        marker = "." if len(at) < 20 else ""
        for number, chain in enumerate(values[:, at]):
            axes.plot(at, chain, color=_colour(number), lw=0.5, alpha=0.7, marker=marker, rasterized=True)
        if name.startswith(("tau2[", "r[")):  # these range over orders of magnitude
            axes.set_yscale("log")
            axes.yaxis.set_major_locator(LogLocator(numticks=4))
            axes.yaxis.set_minor_locator(NullLocator())
        axes.yaxis.set_major_formatter("{x:.6g}")

    return _panels(record_of(fit), parameters, draw, "Draw" if step == 1 else f"Draw (one in {step} shown)")


def rank(fit: HasRecord | Record, parameters: Names = None) -> Figure:
    """For each chain, a histogram of its draws' ranks among all draws. They are flat if chains agree.

    `parameters` is as in `trace`.
    """

    def draw(axes: Axes, name: str, values: np.ndarray) -> None:
        bins = int(np.clip(values.shape[1] // 5, 1, RANK_BINS))
        edges = np.linspace(0, 1, bins + 1)
        ranks = (pd.Series(values.ravel()).rank().to_numpy().reshape(values.shape) - 0.5) / values.size
        counts = np.array([np.histogram(chain, edges)[0] for chain in ranks])
        unit = 0.9 / counts.max()
        floors = np.arange(1, len(values) + 1)
        for number, floor in enumerate(floors):
            axes.stairs(
                floor + unit * counts[number], edges, baseline=floor, fill=True, color=_colour(number)
            )
        axes.hlines(floors + unit * values.shape[1] / bins, 0, 1, color="black", lw=0.6, ls="--")
        axes.set(yticks=[], xticks=[0, 0.5, 1], xlim=(0, 1))

    return _panels(
        record_of(fit), parameters, draw, "Rank among all draws, as a share; dashes mark an even spread"
    )


def autocorrelation(fit: HasRecord | Record, parameters: Names = None, *, max_lag: int = 40) -> Figure:
    """Each chain's autocorrelation. The sooner it falls to zero, the more each draw is worth.

    `parameters` is as in `trace`.
    """
    require_count("max_lag", max_lag, 1)

    def draw(axes: Axes, name: str, values: np.ndarray) -> None:
        correlations = _autocorrelations(values)[:, : max_lag + 1]
        for number, chain in enumerate(correlations):
            axes.plot(chain, color=_colour(number), lw=1)
        axes.axhline(0, color=GREY, lw=0.6)
        axes.set(ylim=(np.nanmin(correlations, initial=-0.1) - 0.05, 1.05), yticks=[0, 0.5, 1])

    return _panels(record_of(fit), parameters, draw, "Lag")


def chosen_parameters(record: Record, parameters: Names = None) -> list[str]:
    mixing = record.mixing
    names = list(mixing.index)
    if parameters is None:
        ess = mixing[["ess_bulk", "ess_tail"]].min(axis=1).fillna(0)
        ess[ess.index.isin(["sigma", "rho"])] = -1
        kept = set(ess.nsmallest(MOST_PANELS).index)
        return [name for name in names if name in kept]
    chosen = []
    for wanted in [parameters] if isinstance(parameters, str) else parameters:
        if not (matches := [name for name in names if wanted in (name, name.partition("[")[0])]):
            raise unknown_name("parameter", str(wanted), names)
        chosen += matches
    if not chosen:
        raise InputError("parameters is empty. Name at least one, or leave it out.")
    return list(dict.fromkeys(chosen))


def _panels(
    record: Record, parameters: Names, draw: Callable[[Axes, str, np.ndarray], None], across: str
) -> Figure:
    names, scalars = chosen_parameters(record, parameters), record.scalars()
    columns = min(COLUMNS, len(names))
    rows = math.ceil(len(names) / columns)
    height = rows * (PANEL_HEIGHT + TITLE_HEIGHT) - 0.2 + FOOT_HEIGHT
    figure = StandaloneFigure.of_height(height)
    grid = figure.add_gridspec(
        rows,
        columns,
        left=0.08,
        right=0.98,
        bottom=FOOT_HEIGHT / height,
        top=1 - (TITLE_HEIGHT - 0.2) / height,
        hspace=TITLE_HEIGHT / PANEL_HEIGHT,
        wspace=0.3,
    )
    for position, name in enumerate(names):
        axes = figure.add_subplot(grid[position])
        tidy(axes)
        axes.xaxis.set_major_locator(MaxNLocator(3, integer=True, steps=[1, 2, 5, 10]))
        axes.yaxis.set_major_locator(MaxNLocator(3))
        axes.set_title(fitted(name, 120 // columns, 2), fontsize=9, y=1, **LITERAL)
        draw(axes, name, scalars[name])
    figure.text(0.5, 0.35 / height, across, ha="center", fontsize=9)
    if 1 < (chains := record.posterior.shape[0]) <= len(COLOURS):
        keys = [Line2D([], [], color=_colour(number), label=f"chain {number}") for number in range(chains)]
        figure.legend(
            handles=keys, loc="lower center", ncols=chains, frameon=False, fontsize=SMALL, borderpad=0
        )
    return figure


def _colour(chain: int) -> str:
    return COLOURS[chain % len(COLOURS)]


def _autocorrelations(values: np.ndarray) -> np.ndarray:
    """By chain and lag; NaN for a chain that never moved."""
    length = values.shape[1]
    spectrum = np.fft.rfft(values - values.mean(axis=1, keepdims=True), 2 * length)
    covariances = np.fft.irfft(np.abs(spectrum) ** 2)[:, :length]
    return covariances / np.where(covariances[:, :1] > 0, covariances[:, :1], np.nan)
