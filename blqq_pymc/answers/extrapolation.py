"""Saying when an answer goes beyond the data: to rows that never have y, or a tail that the model misses."""

from typing import TypeVar

import numpy as np
import pandas as pd

from blqq_pymc.answers.joint_risk import JointRisk
from blqq_pymc.errors import warn
from blqq_pymc.fitted.misfit.tails import risk_caution
from blqq_pymc.fitted.record import Record

Answer = TypeVar("Answer")


def with_selection_note(
    record: Record, answer: Answer, subject: str = "What is said of {y} here", advice: str = ""
) -> Answer:
    """For a selection model, warn, and keep the words in `answer.attrs["note"]` if it has attrs.

    `subject` and `advice` may name {y}, {selected} and {unselected}.
    """
    if (selection := record.specification.sample_selection) is None:
        return answer
    names = {"y": selection.y, "selected": selection.selected, "unselected": selection.unselected}
    basis = (
        f"rests on the selection model's {record.specification.options.errors} errors and exclusion "
        "restriction"
        if selection.is_corrected
        else f"takes those rows to be like the rows with {selection.selected}, since rho was fixed at 0"
    )
    note = (
        f"{subject.format(**names)} covers rows with {selection.unselected}, where {selection.y} is not "
        f"seen. That is an extrapolation, which {basis}. {advice.format(**names)}"
    ).rstrip()
    warn(note)
    getattr(answer, "attrs", {})["note"] = note
    return answer


def with_note_if_unselected(record: Record, answer: Answer, risk: JointRisk, subject: str) -> Answer:
    """The same, if this risk depends on y in the class of z that does not have it."""
    selection = record.specification.sample_selection
    if selection is None or not any(risk.has_limit) or risk.limited_sign == 2 * selection.selected_class - 1:
        return answer
    return with_selection_note(record, answer, subject)


def warn_of_misfit(record: Record, risk: JointRisk | None, rows: pd.DataFrame) -> None:
    """If the fit's tails are too light, and this risk lies where that shows.

    A limit that differs between the rows is judged at its median.
    """
    if risk is None or (counts := record.tail_counts) is None:
        return
    lowest, highest = (
        rows.get(limit, pd.Series([np.nan])).median() if isinstance(limit, str) else limit
        for limit in risk.limits
    )
    if not lowest < highest:
        return
    limits, cause = (lowest, highest), record.misfit_cause
    if caution := risk_caution(record.specification, counts, cause, limits, risk.limited_sign):
        warn(caution)
