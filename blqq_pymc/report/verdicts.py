"""What the checks found, in plain words."""

from typing import Any

import pandas as pd

from blqq_pymc.checks.rows import LEAST_ROWS
from blqq_pymc.checks.within_classes import TAILS, TREND
from blqq_pymc.errors import counted
from blqq_pymc.fitted.misfit.tails import for_heavy_tail
from blqq_pymc.fitted.record import Record
from blqq_pymc.fitted.rounding import format_estimates
from blqq_pymc.report.findings import Finding
from blqq_pymc.report.numbers import percent


def shape_verdict(record: Record, table: pd.DataFrame) -> Finding:
    y, z = record.specification.continuous.name, record.specification.binary.name
    paragraphs = [_class_verdict(y, label, own) for label, own in table.groupby("class", sort=False)]
    paragraphs.reverse()  # the event's class first
    if "note" in table.attrs:
        paragraphs.append(table.attrs["note"])
    elif len(paragraphs) == 1:
        paragraphs.append(
            f"The other class of {z} has fewer than {LEAST_ROWS} rows with {y}, too few to check."
        )
    flagged, selection = table["statistic"][table["flagged"]], record.specification.sample_selection
    if (flagged != TREND).any():
        is_normal = record.specification.options.errors == "normal"
        form = "a mixture of two normals"
        if is_normal:
            form = "normal" if record.specification.options.sigma else "normal, with one spread"
        for_tail = f"For a heavy or skewed tail, fit {for_heavy_tail(record.specification)}."
        remedy = record.misfit_cause or for_tail * is_normal
        paragraphs.append(
            f"The model takes {y} to be {form}, given the predictors. These data depart from that, so treat "
            f"predictive intervals and the risks of extreme {y} with caution. {remedy}".rstrip()
        )
    if selection and selection.is_corrected and len(flagged):
        paragraphs.append(
            f"The correction for selection rests on the model's form, so ρ and the coefficients of {y} are "
            "in doubt too."
        )
    elif (flagged == TREND).any():
        paragraphs.append(
            f"Either selection matters, which a joint fit would correct for, or the formula of {y} "
            "lacks a term."
        )
    return Finding(f"Check of {y}", paragraphs, not flagged.empty)


def calibration_verdict(record: Record, table: pd.DataFrame) -> Finding:
    paragraphs = []
    for given, groups in table.groupby("given", sort=False):
        source = given_in_words(record, given)
        flagged = groups[groups["flagged"]]
        if flagged.empty:
            inside = groups["observed"].between(groups["lower"], groups["upper"]).sum()
            paragraphs.append(
                f"From {source}, the share of events is within the model's 95% interval in {inside} of "
                f"{counted(len(groups), 'group')}, and none is far enough out to be flagged."
            )
            continue
        worst = flagged.loc[(flagged["observed"] - flagged["expected"]).abs().idxmax()]
        paragraphs.append(
            f"From {source}, the probabilities are off in {len(flagged)} of {counted(len(groups), 'group')}. "
            f"At worst, the model expects {percent(worst['expected'])} to have {table.attrs['event']}, "
            f"and {percent(worst['observed'])} do."
        )
    if "note" in table.attrs:
        paragraphs.append(table.attrs["note"])
    return Finding("Calibration", paragraphs, bool(table["flagged"].any()))


def given_in_words(record: Record, given: str) -> str:
    return (
        "the predictors alone"
        if given == "x"
        else f"the predictors and {record.specification.continuous.name}"
    )


def tail_in_words(row: Any, sd: float) -> str:
    """Such as "below 1480", for a tail's row in a class whose y has this sd."""
    return f"{'below' if TAILS[row.statistic] < 0.5 else 'above'} {format_estimates(sd / 10, row.limit)[0]}"


def _class_verdict(y: str, label: str, own: pd.DataFrame) -> str:
    flagged = {row.statistic: row for row in own[own["flagged"]].itertuples()}
    if not flagged:
        return f"Where {label}, the mean, spread, skewness and tails of {y} show no clear misfit."
    sd = own.set_index("statistic").at["sd", "expected"]
    sentences = [f"Where {label}, the model does not reproduce {y}."]
    for side, names in (("lower", ("lowest 1%", "lowest 5%")), ("upper", ("highest 1%", "highest 5%"))):
        if row := next((flagged[name] for name in names if name in flagged), None):
            sentences.append(
                f"The {side} tail is {'heavier' if row.observed > row.expected else 'lighter'} than the "
                f"model's: {percent(row.observed)} of rows are {tail_in_words(row, sd)}, where it expects "
                f"{percent(row.expected)}."
            )
    for name, noun in (
        ("mean", "mean"),
        ("sd", "standard deviation"),
        ("skewness", "skewness"),
        (TREND, "slope in the chance of being selected"),
    ):
        if row := flagged.get(name):
            observed, expected = format_estimates((row.upper - row.lower) / 4, row.observed, row.expected)
            sentences.append(f"The {noun} is {observed}, against the model's {expected}.")
    return " ".join(sentences)
