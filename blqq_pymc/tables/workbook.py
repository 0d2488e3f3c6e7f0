"""Excel and OpenDocument workbooks, through calamine."""

import io
from collections.abc import Sequence
from typing import Any

import pandas as pd
from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from blqq_pymc.errors import InputError, listing, unknown_name, warn
from blqq_pymc.tables.content import Content, reading
from blqq_pymc.tables.layout import SAMPLE_ROWS, count_numbers, filled, find_header, is_footer, named_columns
from blqq_pymc.tables.memory import require_room_for_cells
from blqq_pymc.tables.options import ReadOptions, how_to_set
from blqq_pymc.tables.source import Source
from blqq_pymc.tables.spellings import as_text


class WorkbookSource(Source):
    def __init__(self, content: Content, options: ReadOptions) -> None:
        with reading(content.title, "a workbook", (CalamineError, OSError)):
            book = CalamineWorkbook.from_filelike(io.BytesIO(content.data))
            sheet = _choose_sheet(book, options.sheet, content.title)
            self.title = f"sheet {sheet.name!r} of {content.title}"
            require_room_for_cells(sheet.height, sheet.width, self.title)
            grid = sheet.to_python(skip_empty_area=False)
        if options.header_row is None:
            at = find_header([_texts(row) for row in grid[:SAMPLE_ROWS]], self.title)
        else:
            at = options.header_row - 1
            if at >= len(grid) or not filled(_texts(grid[at])):
                raise InputError(f"Row {options.header_row} of {self.title} holds no column names.")
        # Keyed by the row numbers that the spreadsheet shows.
        self._rows = {
            number: row
            for number, row in enumerate(grid[at + 1 :], at + 2)
            if any(not isinstance(cell, str) or cell.strip() for cell in row)
        }
        top = list(self._rows.values())[:SAMPLE_ROWS]
        sample = [_texts(row) for row in top]
        while self._rows and is_footer(_texts(next(reversed(self._rows.values()))), sample[:-1]):
            number, row = self._rows.popitem()
            warn(
                f"Left out row {number} of {self.title}, {filled(_texts(row))[0]!r}: it is a total or a note."
            )
        columns = named_columns(_texts(grid[at]), sample)
        self._fields, self.names = list(columns), list(columns.values())
        self.sample_cells = [cell for row in top for cell in row if isinstance(cell, str)]

    def load(self, positions: Sequence[int]) -> list[pd.Series]:
        return [
            pd.Series([None if row[field] == "" else row[field] for row in self._rows.values()], dtype=object)
            for field in (self._fields[position] for position in positions)
        ]

    def place(self, row: int) -> str:
        return f"row {list(self._rows)[row]} of {self.title}"


def _texts(row: Sequence[object]) -> list[str]:
    return [as_text(cell) for cell in row]


def _choose_sheet(book: CalamineWorkbook, wanted: str | int | None, title: str) -> Any:
    names = book.sheet_names
    if wanted is not None:
        if wanted in names:
            return book.get_sheet_by_name(str(wanted))
        if str(wanted).isdecimal() and 1 <= int(wanted) <= len(names):
            return book.get_sheet_by_index(int(wanted) - 1)
        raise unknown_name("sheet", str(wanted), names)
    sheets = [
        book.get_sheet_by_name(sheet.name)
        for sheet in book.sheets_metadata
        if sheet.typ == SheetTypeEnum.WorkSheet and sheet.visible == SheetVisibleEnum.Visible
    ]
    if not sheets:
        raise InputError(f"{title} has no visible sheet. Choose one with {how_to_set('sheet', 1)}.")
    tables = [sheet for sheet in sheets if _holds_table(sheet)]
    if len(tables) > 1:
        warn(
            f"{title} has tables on the sheets {listing(sheet.name for sheet in tables)}, and the first was "
            f"read. Choose one with {how_to_set('sheet', tables[1].name)}."
        )
    return tables[0] if tables else max(sheets, key=lambda sheet: sheet.height * sheet.width)


def _holds_table(sheet: Any) -> bool:
    """Tell data from a cover page or a codebook, which have few numbers."""
    if sheet.height < 3 or sheet.width < 2:
        return False
    rows = [row for row in map(_texts, sheet.to_python(nrows=SAMPLE_ROWS)) if len(filled(row)) > 1]
    return sum(count_numbers(row) > 0 for row in rows) > max(1, len(rows) / 2)
