"""Which of the binary response's two values is the event, when the user has not said."""

import re

from blqq_pymc.errors import warn
from blqq_pymc.tables.codebook import number_in
from blqq_pymc.tables.spellings import folded

Label = str | int | float | bool
# A label may start with its code, as "1: Yes" does, and may go on, as "Yes, daily" does.
_CODE = r"(\W*\d+\W+)?"
_AFFIRMATIVE = re.compile(rf"{_CODE}(y|t|checked|ticked|(yes|true)\b.*)")
# These count only as a pair, since "Si" may be silicon and "Sim" a simulation.
_FOREIGN_YES = re.compile(rf"{_CODE}(ja|oui|s[iíì]|sim|tak|да)\b.*")
_FOREIGN_NO = re.compile(rf"{_CODE}(nein|ne[eij]|non?|n[aã]o|nie|нет)\b.*")
_NEGATIVE = re.compile(
    rf"{_CODE}((no|not|non|none|never|without|absent|negative|neg|false|controls?|placebo)\b.*|n)"
)


def default_event(labels: list[Label], name: str) -> Label:
    """Of two labels in their order. A wrong guess would flip every sign, so a doubtful one is pointed out."""
    texts = [folded(str(label)) for label in labels]
    # A name tells only of words: the column 0 is not about zeros, nor the column False about falsehoods.
    is_word = number_in(name) is None and name.casefold() != "false"
    telling = [bool(_AFFIRMATIVE.fullmatch(text)) or (is_word and text == folded(name)) for text in texts]
    if not any(telling) and any(map(_FOREIGN_NO.fullmatch, texts)):
        telling = [bool(_FOREIGN_YES.fullmatch(text)) for text in texts]
    if telling.count(True) == 1:
        return labels[telling.index(True)]
    other, event = labels
    if _is_negative(texts[1], texts[0]) or texts == ["1", "2"]:
        reason = (
            "Surveys often code yes as 1 and no as 2" if texts == ["1", "2"] else "That reads as its absence"
        )
        warn(
            f"The event was taken to be {name} = {event}, the later of its two values. {reason}. "
            f"If the event is {other!r}, every sign is flipped. Say which with event= (--event)."
        )
    return event


def _is_negative(text: str, other: str) -> bool:
    """Whether one label denies what the other says."""
    if text in (f"{prefix}{other}" for prefix in ("un", "non", "in", "im", "ab")):
        return True
    return bool(_NEGATIVE.fullmatch(text)) and not _NEGATIVE.fullmatch(other)
