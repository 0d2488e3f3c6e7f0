"""The paper's box plots over splits: each method's scores, and BLQQ's coefficients."""

from pathlib import Path
from typing import Any

import matplotlib
import pandas as pd
from matplotlib.figure import Figure

from blqq_pymc.plots.canvas import LITERAL
from blqq_pymc.studies.results import StudyResult
from blqq_pymc.system.output import atomic_path

# A title, the response that is predicted, and the metric from x alone.
PANELS = (
    ("RMSPE", "y", "rmspe"),
    ("Misclassification", "z", "me"),
    ("AUC", "z", "auc"),
    ("Log score", "y", "log_score_y"),
    ("Log score", "z", "log_score_z"),
)
MOST_TERMS = 40
LONGEST_LABEL = 40


def write_box_plots(result: StudyResult, binary: str, continuous: str, folder: Path) -> None:
    figures = {"scores.png": score_figure(result.replicates, binary, continuous)}
    if result.coefficients is not None:
        figures["coefficients.png"] = coefficient_figure(result.coefficients, binary, continuous)
    for name, figure in figures.items():
        with atomic_path(folder / name) as scratch:
            figure.savefig(scratch, format="png", dpi=120)


def score_figure(replicates: pd.DataFrame, binary: str, continuous: str) -> Figure:
    names = {"z": _shortened(binary), "y": _shortened(continuous)}
    figure = Figure(figsize=(11, 12), layout="constrained")
    grid = figure.subplots(len(PANELS), 2, sharex="row", sharey=True)
    for (alone, given), (title, response, metric) in zip(grid, PANELS, strict=True):
        other = "z" if response == "y" else "y"
        _boxes(alone, replicates, "method", metric, f"{title} of {names[response]}, from x alone")
        _boxes(given, replicates, "method", f"{metric}_given_{other}", f"given {names[other]}")
    return figure


def coefficient_figure(coefficients: pd.DataFrame, binary: str, continuous: str) -> Figure:
    rows = min(MOST_TERMS, coefficients.groupby("response")["term"].nunique().max())
    figure = Figure(figsize=(11, 1.6 + 0.3 * rows), layout="constrained")
    for axes, role, name in zip(
        figure.subplots(1, 2), ("binary", "continuous"), (binary, continuous), strict=True
    ):
        own = coefficients[coefficients["response"] == role]
        sizes = own.groupby("term")["standardized"].median().abs()
        title = _shortened(name) + f" (the {MOST_TERMS} largest terms)" * (len(sizes) > MOST_TERMS)
        _boxes(axes, own[own["term"].isin(sizes.nlargest(MOST_TERMS).index)], "term", "standardized", title)
        axes.axvline(0, color="grey", linewidth=0.8, zorder=0)
        axes.set_xlabel("BLQQ's standardised coefficient")
    return figure


def _boxes(axes: Any, table: pd.DataFrame, by: str, column: str, title: str) -> None:
    groups = {label: values.dropna().to_numpy() for label, values in table.groupby(by, sort=False)[column]}
    # The keyword for horizontal boxes changed in Matplotlib 3.10.
    horizontal = {"orientation": "horizontal"} if matplotlib.__version_info__ >= (3, 10) else {"vert": False}
    positions = range(len(groups), 0, -1)
    axes.boxplot(list(groups.values()), positions=positions, widths=0.6, manage_ticks=False, **horizontal)
    axes.set_yticks(positions, [_shortened(label) for label in groups], **LITERAL)
    axes.set_title(title, loc="left", fontsize="medium", **LITERAL)


def _shortened(text: str) -> str:
    return text if len(text) <= LONGEST_LABEL else f"{text[: LONGEST_LABEL - 9]}…{text[-8:]}"
