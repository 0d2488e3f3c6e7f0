"""Saying when an answer speaks of y in rows where a selection model never sees it."""

from typing import TypeVar

from blqq_pymc.errors import warn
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
        "rests on the selection model's normal errors and exclusion restriction"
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
