"""Find the table among the titles, notes and totals of a sheet or text file."""

import re
from collections.abc import Iterable, Sequence

from blqq_pymc.errors import InputError, listing, warn
from blqq_pymc.tables.options import how_to_set
from blqq_pymc.tables.spellings import ERROR_CELLS, MISSING

SAMPLE_ROWS = 300
Row = Sequence[str]

_NUMBER = re.compile(r"[-+−]?[.,]?\d[\d.,' \u00a0\u202f]*([eE][-+]?\d+)?")
_TOTAL = re.compile(r"((grand )?totals?|sum):?", re.IGNORECASE)
_NOTE = re.compile(r"(#\s|\*+\s|```).*|(notes?|sources?):.*|\(\d+ rows?( affected)?\)", re.IGNORECASE)
_OPENS_NOTES = re.compile(r"-{3,}|={3,}|_{3,}|\*{3,}|((foot)?notes?|sources?|caveats?):.*|footnotes", re.I)


def filled(row: Row) -> list[str]:
    return [text for cell in row if (text := cell.strip())]


def count_numbers(row: Row) -> int:
    return sum(bool(_NUMBER.fullmatch(cell)) for cell in filled(row))


def find_header(rows: Sequence[Row], title: str, above: int = 0) -> int:
    """The position of the column names: the wordiest row down to the first that spans the table."""
    widths = [0 if _is_comment(row) else len(filled(row)) for row in rows]
    if not any(widths):
        widths = [len(filled(row)) for row in rows]
    if not any(widths):
        raise InputError(f"There is no table in {title}: it is empty.")
    # One overlong row is a ragged row, and no measure of the table.
    ranked = sorted(widths, reverse=True)
    full = ranked[1] if len(ranked) > 3 and ranked[2] > 1 else ranked[0]
    first_full = next(at for at, width in enumerate(widths) if width >= full)
    candidates = [at for at in range(first_full + 1) if _spans_table(rows[at], full)]
    header = max(candidates, key=lambda at: _likeness_to_header(rows[at]))
    if count_numbers(rows[header]) and not _count_words(rows[header]):
        raise InputError(
            f"{title} has no column names: it starts with the numbers {listing(filled(rows[header]), 4)}. "
            "Add a row of names, or say which row holds them with "
            f"{how_to_set('header_row', above + header + 1)}."
        )
    return header


def _spans_table(row: Row, full: int) -> bool:
    width = len(filled(row))
    # NumPy writes its header as a comment, and a name such as "# visits" looks like one.
    if _is_comment(row):
        return width == full
    return width > 0 and width + (row[0] == "") > full / 2


def _is_comment(row: Row) -> bool:
    return bool(row) and row[0].startswith(("# ", "##", "```"))


def _count_words(row: Row) -> int:
    return sum(cell not in MISSING for cell in filled(row)) - count_numbers(row)


def _likeness_to_header(row: Row) -> tuple[bool, bool, int]:
    # pandas and R leave the name of the index blank.
    unnamed_index = not row[0].strip() and len(filled(row)) == len(row) - 1
    return count_numbers(row) == 0, not _is_comment(row), _count_words(row) + unnamed_index


def named_columns(header: Row, body: Sequence[Row]) -> dict[int, str]:
    """Each column's name by position. One with neither a name nor values is only a margin."""
    names = {}
    for at, cell in enumerate(header):
        if name := " ".join(cell.split()):
            names[at] = name
        elif any(filled(row[at : at + 1]) for row in body):
            names[at] = f"Unnamed: {at}"
    return names


def count_footers(from_last: Iterable[Row], width: int, top: Sequence[Row]) -> int:
    """How many of a table's last rows are blanks, totals or notes. They are given from the last one upward.

    A row of prose alone may be a row of data that was cut short. It is a note only if it lies below a rule, a
    heading such as "Notes:", or a blank row.
    """
    count = 0
    prose: list[Row] = []  # since the last row that was counted
    for number, row in enumerate(from_last, 1):
        cells = filled(row)
        if not cells:
            opens_notes = all(" " in filled(own)[0] for own in prose)
        else:
            opens_notes = _is_prose(row, width) and bool(_OPENS_NOTES.fullmatch(cells[0]))
        if opens_notes or (cells and not prose and _is_footer(row, top)):
            count, prose = number, []
        elif cells and _is_prose(row, width):
            prose.append(row)
        else:
            break
    return count


def _is_prose(row: Row, width: int) -> bool:
    """Whether a row is one piece of text, or one that its own commas have split."""
    cells = filled(row)
    return not count_numbers(cells[:1]) and (len(cells) == 1 or (len(row) != width and " " in cells[0]))


def _is_footer(row: Row, top: Sequence[Row]) -> bool:
    """Whether a last row is a total or a note. "Total" may also be a level, if the `top` rows have it."""
    cells = filled(row)
    if len(cells) == 1 and _NOTE.fullmatch(cells[0]):
        return True
    figures = count_numbers(cells) + sum(cell in ERROR_CELLS for cell in cells)
    if len(cells) < 2 or not _TOTAL.fullmatch(cells[0]) or figures < len(cells) - 1:
        return False
    others = [other for other in top if other != row]
    return len(others) > 1 and not any(
        cell.casefold() == cells[0].casefold() for other in others for cell in filled(other)
    )


def warn_of_footers(unit: str, numbers: Sequence[int], title: str) -> None:
    """They are not quoted, since a note may be private and warnings are saved with a fit."""
    if len(numbers) > 2:
        warn(f"Left out {unit}s {numbers[0]} to {numbers[-1]} of {title}: they are totals or notes.")
        return
    for number in numbers:
        warn(f"Left out {unit} {number} of {title}: it is a total or a note.")
