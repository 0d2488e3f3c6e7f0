"""SAS, SPSS and Stata store a date as a count, and only its display format says so.

pyreadstat knows few of these formats, and fails on years that Python's datetime cannot hold.
"""

import re
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from blqq_pymc.errors import InputError

_SECOND, _DAY = 1000, 86_400_000  # in milliseconds
_ORIGIN, _SPSS_ORIGIN = np.datetime64("1960-01-01"), np.datetime64("1582-10-14")
_MOST_MILLISECONDS = 9e15  # 285,000 years, which pandas can still hold in microseconds


def _milliseconds(counts: np.ndarray, unit: float) -> np.ndarray:
    if (np.abs(counts) > _MOST_MILLISECONDS / unit).any():
        raise OverflowError
    return np.round(counts * unit).astype("m8[ms]")


def _moments(counts: np.ndarray, unit: int, origin: np.datetime64 = _ORIGIN) -> np.ndarray:
    return origin + _milliseconds(counts, unit)


def _days(counts: np.ndarray, per_day: int = 1, origin: np.datetime64 = _ORIGIN) -> np.ndarray:
    return _moments(np.floor(counts / per_day), _DAY, origin)


def _months(counts: np.ndarray, months: int) -> np.ndarray:
    _milliseconds(counts, months * 31 * _DAY)
    return (_ORIGIN.astype("M8[M]") + (np.floor(counts) * months).astype("m8[M]")).astype("M8[ms]")


def _weeks(counts: np.ndarray) -> np.ndarray:
    """Every Stata year has 52 weeks, from the first of January."""
    years, weeks = np.divmod(np.floor(counts), 52)
    return _months(years, 12) + _milliseconds(weeks, 7 * _DAY)


def _clock_times(counts: np.ndarray, unit: int) -> np.ndarray:
    return pd.DatetimeIndex(_moments(counts % (_DAY / unit), unit)).time


def _durations(counts: np.ndarray) -> np.ndarray:
    if ((counts < 0) | (counts >= _DAY / _SECOND)).any():
        return _milliseconds(counts, _SECOND)
    return _clock_times(counts, _SECOND)


_ISO, _WIDTH = "(B|E|IS|ND)8601", r"\d*\.?\d*"
# The first pattern that matches the whole format says what is counted.
_SAS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    rf"(DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC|WEEKV)|{_ISO}(D[NTXZ]|LX)|NLDATM[A-Z]*"
    rf"|[A-Z]{{3}}DFDT|JDATETM?){_WIDTH}": partial(_moments, unit=_SECOND),
    r"(DATE|DAY|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|YYQZ|YYMON|MONYY|MONNAME|MONTH|QTRR?|YEAR"
    r"|DOWNAME|WEEK(DAY|DATE|DATX)|(YY)?WEEK[UVW]|WORDDAT[EX]|JUL(DAY|DATE|IAN)|PDJUL[GI]|MINGUO|J?NENGO[TW]*"
    rf"|HDATE|HEBDATE|{_ISO}DA|(NL|J)DATE[A-Z]*|[A-Z]{{3}}DF(DD|DE|DN|DWN|MN|MY|WDX|WKX)){_WIDTH}": _days,
    rf"(TOD|TIMEAMPM|NLTIMAP|{_ISO}(T[MXZ]|LZ)){_WIDTH}": partial(_clock_times, unit=_SECOND),
    rf"(TIME|HHMM|HOUR|MMSS|NLTIME|JTIME[HMSW]+){_WIDTH}": _durations,
}
# WKDAY and MONTH hold 1 to 7 and 1 to 12, not dates.
_SPSS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    rf"(DATETIME|YMDHMS){_WIDTH}": partial(_moments, unit=_SECOND, origin=_SPSS_ORIGIN),
    rf"([AEJS]?DATE|QYR|MOYR|WKYR){_WIDTH}": partial(_days, per_day=_DAY // _SECOND, origin=_SPSS_ORIGIN),
    rf"[DM]?TIME{_WIDTH}": _durations,
}
# %ty holds the year itself and %tg a plain number, each just as Stata shows it.
_STATA: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    r"%-?tcHH:MM(:SS)?": partial(_clock_times, unit=1),
    r"%-?tc.*": partial(_moments, unit=1),
    r"%-?t?d.*": _days,
    r"%-?tw.*": _weeks,
    r"%-?tm.*": partial(_months, months=1),
    r"%-?tq.*": partial(_months, months=3),
    r"%-?th.*": partial(_months, months=6),
    # Business days, from a start that only a separate calendar file gives.
    r"%-?tb.*": partial(_milliseconds, unit=_DAY),
}
_FORMATS = {"sas": _SAS, "xpt": _SAS, "spss": _SPSS, "stata": _STATA}


def as_displayed(column: pd.Series, display: str, form: str) -> pd.Series:
    """A numeric column as dates or times, if that is how its program shows it."""
    for pattern, convert in _FORMATS[form].items():
        if re.fullmatch(pattern, display.strip(), re.IGNORECASE):
            counts = column.to_numpy(dtype=np.float64, na_value=np.nan)
            is_known = ~np.isnan(counts)
            try:
                return pd.Series(convert(np.where(is_known, counts, 0))).astype(object).where(is_known, None)
            except OverflowError:
                raise InputError(
                    f"Column {column.name!r} has the format {display}, for dates or times, but holds "
                    f"{counts[np.nanargmax(np.abs(counts))]:g}, which is none. Leave the column out, or "
                    "correct its format or its values."
                ) from None
    return column
