"""Both outcomes against one predictor."""

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from blqq_pymc.answers.curves import Curves, response_curves
from blqq_pymc.answers.request import Request
from blqq_pymc.errors import counted
from blqq_pymc.fitted.record import HasRecord, record_of
from blqq_pymc.plots.canvas import BLUE, GREY, LITERAL, RED, SMALL, StandaloneFigure, fitted, tidy
from blqq_pymc.tables import Data, MissingCodes, ReadOptions

# Okabe and Ito's colours, which colour-blind readers can tell apart, with grey for their yellow.
COLOURS = (BLUE, RED, "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", GREY)
HEIGHT, LEGEND_ROW, UPRIGHT_LABELS = 4.0, 0.22, 1.0  # inches
LEGEND_COLUMNS, MOST_FLAT_LABELS, AXIS_CHARACTERS = 3, 6, 54


def response(
    fit: HasRecord,
    predictor: str,
    by: str | None = None,
    *,
    data: Data | None = None,
    prob: float = 0.95,
    max_rows: int | None = 1000,
    draws: int | None = 500,
    missing_codes: MissingCodes | None = None,
    read: ReadOptions | None = None,
) -> Figure:
    """The event's probability and y's mean against a predictor, standardised as in `Fit.contrast`.

    Args:
        fit: The fit to plot.
        predictor: Set to each of its levels, or to values across its range, in every row.
        by: Gives a curve for each of its values. A predictor is set to each in every row; a number with
            more than 8 values is set to its 10th, 50th and 90th percentiles. Any other column splits the
            rows into groups.
        data: The rows to average over, by default the training rows.
        prob: The coverage of the bands, point by point.
        max_rows: Average each curve over at most this many rows, chosen at random but always alike.
        draws: Use at most this many draws.
        missing_codes: Values that mean unknown in `data`, beside those declared for the fit.
        read: How to read a file.
    """
    record = record_of(fit)
    spec, request = record.specification, Request(prob, False, draws, read, False, missing_codes)
    curves = response_curves(record, predictor, by, data, max_rows, request)
    figure, panels = _panels(curves, has_legend=by is not None)
    titles = {
        "probability": f"Probability of {record.labels['event']}",
        "mean": f"Mean of {spec.continuous.name}{', seen or not' * bool(spec.sample_selection)}",
    }
    for axes, (quantity, title) in zip(panels, titles.items(), strict=True):
        keys = _draw(axes, curves, quantity)
        axes.set_title(fitted(title, 48), size=10, **LITERAL)
        axes.set_xlabel(fitted(predictor, 50), fontsize=9, **LITERAL)
        tidy(axes)
    panels[0].set_ylim(0, min(1.02, panels[0].get_ylim()[1]))
    panels[0].yaxis.set_major_formatter(PercentFormatter(1))
    if by is not None:
        _add_legend(figure, keys, by, curves)
    subset = "" if curves.rows_used == curves.rows else f"a random {curves.rows_used:,} of "
    scope = ", for the population" if record.labels["scope"] == "population" else ""
    note = f"Averaged over {subset}{counted(curves.rows, 'row')}{scope}, with {100 * prob:g}% intervals"
    figure.text(0.5, 1 - 0.22 / figure.get_figheight(), note, size=SMALL, color=GREY, ha="center", **LITERAL)
    return figure


def _panels(curves: Curves, has_legend: bool) -> tuple[Figure, list[Axes]]:
    extra = has_legend * LEGEND_ROW * np.ceil(len(curves.estimates) / LEGEND_COLUMNS)
    extra += UPRIGHT_LABELS * (curves.are_levels and len(curves.points) > MOST_FLAT_LABELS)
    height = HEIGHT + extra
    figure = StandaloneFigure.of_height(height)
    margins = {"left": 0.08, "right": 0.98, "bottom": (0.75 + extra) / height, "top": 1 - 0.6 / height}
    return figure, list(figure.subplots(1, 2, gridspec_kw=margins | {"wspace": 0.2}))


def _draw(axes: Axes, curves: Curves, quantity: str) -> list[Artist]:
    keys: list[Artist] = []
    count = len(curves.estimates)
    for number, (estimates, colour) in enumerate(zip(curves.estimates.values(), COLOURS, strict=False)):
        mean, lower, upper = estimates[quantity]
        if curves.are_levels:
            at = np.arange(len(mean)) + (number - (count - 1) / 2) * min(0.15, 0.7 / count)
            axes.vlines(at, lower, upper, colour, lw=1.8)
            keys += axes.plot(at, mean, "o", color=colour, ms=5)
        else:
            axes.fill_between(curves.points, lower, upper, color=colour, alpha=0.18, lw=0)
            keys += axes.plot(curves.points, mean, color=colour, lw=1.6)
    if curves.are_levels:
        _label_levels(axes, [str(level) for level in curves.points])
    else:
        axes.margins(x=0)
    return keys


def _label_levels(axes: Axes, levels: list[str]) -> None:
    is_flat = len(levels) <= MOST_FLAT_LABELS
    width, lines = (AXIS_CHARACTERS // len(levels), 2) if is_flat else (16, 1)
    labels = [fitted(level, width, lines) for level in levels]
    axes.set_xticks(range(len(levels)), labels, rotation=0 if is_flat else 90, **LITERAL)
    axes.set_xlim(-0.5, len(levels) - 0.5)


def _add_legend(figure: Figure, keys: list[Artist], by: str, curves: Curves) -> None:
    values = [f"{value:.6g}" if isinstance(value, float) else str(value) for value in curves.estimates]
    # Older matplotlib skips a label that starts with an underscore, so the text is set afterwards.
    legend = figure.legend(
        keys, ["key"] * len(keys), loc="lower center", ncols=LEGEND_COLUMNS, frameon=False, fontsize=SMALL
    )
    for text, value in zip(legend.get_texts(), values, strict=True):
        text.set(text=f"{fitted(by, 16)} = {fitted(value, 20)}", **LITERAL)
