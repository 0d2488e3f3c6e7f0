"""The usual ways to write a missing value, a truth value and a date."""

import datetime
import re
import unicodedata

# "None" is absent on purpose: it is a real answer to many questions.
MISSING = frozenset(
    {"", ".", "NA", "na", "N/A", "n/a", "N/a", "N.A.", "n.a.", "#N/A", "#NA", "<NA>", "NaN", "nan", "NAN"}
    | {"NULL", "Null", "null", "#NULL!", "\\N"}
)
TRUE_FALSE = {"true": 1.0, "false": 0.0}
TRUTH_WORDS = TRUE_FALSE | {"yes": 1.0, "no": 0.0, "t": 1.0, "f": 0.0, "y": 1.0, "n": 0.0}

_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_TIME = r"\d\d?:\d\d(:\d\d([.,]\d+)?)? ?([ap]m|z|utc|[+-]\d\d:?\d*)?"
_DAYS = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?",
    r"\d\d?[-/.]\d\d?[-/.](\d\d|\d{4})",
    r"(19|20)\d\d[-/](0[1-9]|1[0-2])",
    rf"\d\d?[- ]?{_MONTH}[- ,]*(\d\d|\d{{4}})",
    rf"{_MONTH}\.? \d\d?,? \d{{4}}",
)
DATE = re.compile(rf"({'|'.join(_DAYS)})([t :]{_TIME})?|{_TIME}", re.IGNORECASE)


def folded(text: str) -> str:
    """What spellings of one level share, whatever their case, width, spacing or final full stop."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split()).rstrip(".")


def as_text(value: object) -> str:
    """A stored value as a person would write it: 3, not 3.0."""
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e16:
        return str(int(value))
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    return str(value)
