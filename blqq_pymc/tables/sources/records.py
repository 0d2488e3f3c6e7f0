"""Split delimited text into records, one at a time and with line numbers."""

import importlib.util
import io
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import pyarrow as pa

from blqq_pymc.errors import InputError
from blqq_pymc.tables.sources.layout import count_numbers

# Commas come last, to lose ties: they also turn up inside numbers and names.
_DELIMITERS = "\t;|,"


def _own_csv_module() -> Any:
    """A second copy of csv's engine, whose limit on a cell's length can be lifted for us alone."""
    spec: Any = importlib.util.find_spec("_csv")
    engine = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(engine)
    engine.field_size_limit(2**31 - 1)
    return engine


_CSV = _own_csv_module()
SplitError = _CSV.Error


class Record(NamedTuple):
    line: int
    last_line: int
    cells: list[str]


def lines_of(data: pa.Buffer) -> Iterator[str]:
    return io.TextIOWrapper(pa.BufferReader(data), encoding="utf-8", newline="")


def split(lines: Iterable[str], delimiter: str, strict: bool = False) -> Iterator[list[str]]:
    return _CSV.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)


def records(lines: Iterable[str], delimiter: str, title: str, first_line: int = 1) -> Iterator[Record]:
    """Every record, blank ones too. A stray quote, which would swallow the rows below it, is an error."""
    pending: list[str] = []

    def remembered() -> Iterator[str]:
        for text in lines:
            pending.append(text)
            yield text
        # One line more, which only a quote left open on the last line will take in.
        pending.append("")
        yield ""

    line = first_line
    try:
        for cells in split(remembered(), delimiter):
            if len(pending) > 1:
                trimmed = [text.rstrip() + "\n" for text in pending]
                next(split(trimmed, delimiter, strict=True))
            yield Record(line, line + len(pending) - 1, cells)
            line += len(pending)
            pending.clear()
    except SplitError as error:
        if '"' not in pending[0]:
            raise InputError(f"Line {line} of {title} cannot be split into fields: {error}.") from error
        raise InputError(
            f"Line {line} of {title} opens a quote that is not closed properly: {excerpt(pending[0])}. "
            "Close or remove the quote, and check that the file is not cut short."
        ) from error


def excerpt(line: str) -> str:
    text = line.strip()
    return repr(text if len(text) <= 70 else text[:70] + "…")


def detect_delimiter(lines: list[str]) -> str:
    """The delimiter that gives the most rows the same number of fields."""
    lines = [line for line in lines if line.strip()]
    agreeing = {delimiter: _agreeing_rows(lines, delimiter) for delimiter in _DELIMITERS}
    best = max(agreeing, key=agreeing.__getitem__)
    if best == "," and _is_one_column_of_decimal_commas(lines):
        return ";"
    if agreeing[best] > len(lines) / 2:
        return best
    if _is_split_by_spaces([line.strip() for line in lines]):
        return " "
    return best if agreeing[best] else ","


def _is_split_by_spaces(lines: list[str]) -> bool:
    # The header may be a field short, as R writes it.
    if len(lines) < 2 or " " not in lines[0] or _agreeing_rows(lines[1:], " ") < len(lines) - 1:
        return False
    return any(count_numbers(line.split()) for line in lines[1:])


def _is_one_column_of_decimal_commas(lines: list[str]) -> bool:
    if len(lines) < 2 or "," in lines[0] or " " in lines[0].strip():
        return False
    return all(line.count(",") <= 1 and count_numbers([line]) for line in lines[1:])


def _agreeing_rows(lines: list[str], delimiter: str) -> int:
    """Counted in lines, or the commas of one long quoted note would outvote the table around it."""
    widths: Counter[int] = Counter()
    reader: Any = split(lines, delimiter)
    try:
        for cells in reader:
            widths[len(cells)] += reader.line_num - widths.total()
    except SplitError:
        widths = Counter(line.count(delimiter) + 1 for line in lines)
    return max((count for width, count in widths.items() if width > 1), default=0)
