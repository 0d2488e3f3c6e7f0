"""Excel and OpenDocument workbooks: choose the sheet, and find the table on it."""

import datetime
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property
from itertools import islice

import pandas as pd

from blqq_pymc.errors import InputError, listing, unknown_name, warn
from blqq_pymc.tables.options import ReadOptions, how_to_set
from blqq_pymc.tables.sources.content import Content, reading
from blqq_pymc.tables.sources.layout import (
    SAMPLE_ROWS,
    count_footers,
    count_numbers,
    filled,
    find_header,
    named_columns,
    warn_of_footers,
)
from blqq_pymc.tables.sources.sheets import Grid, Sheet, through_calamine, through_python
from blqq_pymc.tables.sources.source import Source
from blqq_pymc.tables.spellings import as_text

_MIDNIGHT = datetime.time()


class WorkbookSource(Source):
    def __init__(self, content: Content, options: ReadOptions) -> None:
        self._content = content
        self._sheet, grid = _read_sheet(content, options.sheet)
        self.title = f"sheet {self._sheet!r} of {content.title}"
        # Keyed by the row numbers that the spreadsheet shows.
        rows = {number: row for number, row in enumerate(grid, 1) if _has_cells(row)}
        if options.header_row is None:
            above = min(rows, default=1) - 1
            at = above + find_header([_texts(row) for row in grid[above:][:SAMPLE_ROWS]], self.title, above)
        elif options.header_row in rows:
            at = options.header_row - 1
        else:
            raise InputError(f"Row {options.header_row} of {self.title} holds no column names.")
        self._rows = {number: row for number, row in rows.items() if number > at + 1}
        top = list(islice(self._rows.values(), SAMPLE_ROWS))
        sample = [_texts(row) for row in top]
        footers = count_footers(map(_texts, reversed(grid[at + 1 :])), len(grid[at]), sample)
        left_out = [
            number for number in range(len(grid) - footers + 1, len(grid) + 1) if number in self._rows
        ]
        for number in left_out:
            del self._rows[number]
        warn_of_footers("row", left_out, self.title)
        columns = named_columns(_texts(grid[at]), sample)
        self._fields, self.names = list(columns), list(columns.values())
        self.sample_cells = [cell for row in top for cell in row if isinstance(cell, str)]

    def load(self, positions: Sequence[int]) -> list[pd.Series]:
        return [self._column(self._fields[position]) for position in positions]

    def place(self, row: int) -> str:
        return f"row {list(self._rows)[row]} of {self.title}"

    def _column(self, field: int) -> pd.Series:
        cells = [None if row[field] == "" else row[field] for row in self._rows.values()]
        if _MIDNIGHT in cells:
            # calamine gives every day before 1900 as this one time.
            cells = [
                self._early_dates.get((number, field), cell)
                for number, cell in zip(self._rows, cells, strict=True)
            ]
        return pd.Series(cells, dtype=object)

    @cached_property
    def _early_dates(self) -> dict[tuple[int, int], datetime.datetime]:
        grid: Grid = []
        with suppress(InputError), _opening(self._content):
            _, grid = _choose_sheet(through_python(self._content), self._sheet, self._content.title)
        return {
            (number, field): cell
            for number, row in enumerate(grid, 1)
            for field, cell in enumerate(row)
            if isinstance(cell, datetime.datetime) and cell.year <= 1904
        }


def _texts(row: Sequence[object]) -> list[str]:
    return [as_text(cell) for cell in row]


def _has_cells(row: Sequence[object]) -> bool:
    return any(not isinstance(cell, str) or cell.strip() for cell in row)


@contextmanager
def _opening(content: Content) -> Iterator[None]:
    with reading(content.title, "a workbook", (Exception,)):
        try:
            yield
        except BaseException as error:
            # A panic in calamine's Rust code is no Exception, and its class cannot be imported.
            if type(error).__name__ == "PanicException":
                raise ValueError(error) from error
            raise


def _read_sheet(content: Content, wanted: str | int | None) -> tuple[str, Grid]:
    """The sheet's name and cells. Where calamine fails or finds nothing, another reader has a try."""
    failures: list[InputError] = []
    for open_sheets in (through_calamine, through_python):
        try:
            with _opening(content):
                sheets = open_sheets(content)
                # By name from here on, since the readers may count the sheets differently.
                wanted = None if wanted is None else _name_of(wanted, [sheet.name for sheet in sheets])
                name, grid = _choose_sheet(sheets, wanted, content.title)
        except InputError as error:
            if error.__cause__ is None and not failures:  # not the library's complaint, but ours
                raise
            failures.append(error)
            continue
        if any(map(_has_cells, grid)):
            return name, grid
        place = content.title if wanted is None else f"sheet {name!r} of {content.title}"
        failures.append(InputError(f"There is no table in {place}: it is empty, or has only charts."))
    raise failures[0]


def _name_of(wanted: str | int, names: list[str]) -> str:
    if wanted in names:
        return str(wanted)
    if str(wanted).isdecimal() and 1 <= int(wanted) <= len(names):
        return names[int(wanted) - 1]
    raise unknown_name("sheet", str(wanted), names)


def _choose_sheet(sheets: list[Sheet], wanted: str | None, title: str) -> tuple[str, Grid]:
    if wanted is not None:
        return wanted, {sheet.name: sheet for sheet in sheets}[wanted].cells()
    for is_visible in (True, False):
        tables: list[str] = []
        chosen: tuple[tuple[bool, int], str, Grid] | None = None
        for sheet in sheets:
            if sheet.is_visible == is_visible and any(map(_has_cells, grid := sheet.cells())):
                # The first table, or failing that the largest sheet.
                rank = (
                    (True, 0)
                    if _holds_table(grid)
                    else (False, sum(len(filled(_texts(row))) for row in grid))
                )
                tables += [sheet.name] * rank[0]
                if chosen is None or rank > chosen[0]:
                    chosen = rank, sheet.name, grid
        if chosen is None:
            continue
        if not is_visible:
            warn(f"No visible sheet of {title} holds anything, so the hidden sheet {chosen[1]!r} was read.")
        if len(tables) > 1:
            warn(
                f"{title} has tables on the sheets {listing(tables)}, and the first was read. "
                f"Choose one with {how_to_set('sheet', tables[1])}."
            )
        return chosen[1:]
    return "", []


def _holds_table(grid: Grid) -> bool:
    """Tell data from a cover page or a codebook, which have few numbers."""
    top = list(map(_texts, islice(filter(_has_cells, grid), SAMPLE_ROWS)))
    rows = [row for row in top if len(filled(row)) > 1]
    return len(top) >= 3 and sum(count_numbers(row) > 0 for row in rows) > max(1, len(rows) / 2)
