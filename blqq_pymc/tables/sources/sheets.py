"""The libraries that open a workbook. Each fails on some files that another reads."""

import io
import zipfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from typing import Any, NamedTuple

import pandas as pd
from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from blqq_pymc.tables.sources.content import Content, head
from blqq_pymc.tables.sources.memory import require_room_for_cells

Grid = list[list[Any]]  # from cell A1, with "" for a cell that is empty or an error


class Sheet(NamedTuple):
    name: str
    is_visible: bool
    cells: Callable[[], Grid]


def through_calamine(content: Content) -> list[Sheet]:
    """Much the quickest way, and the only one for .xlsb and .ods."""
    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(content.data))
    except Exception:
        if not zipfile.is_zipfile(io.BytesIO(content.data)):
            raise
        book = CalamineWorkbook.from_filelike(_zipped_afresh(content))

    def cells(name: str) -> Grid:
        sheet = book.get_sheet_by_name(name)
        if sheet.end is None:
            return []
        require_room_for_cells(sheet.end[0] + 1, sheet.end[1] + 1, f"sheet {name!r} of {content.title}")
        return sheet.to_python(skip_empty_area=False)

    return [
        Sheet(
            sheet.name,
            sheet.visible == SheetVisibleEnum.Visible,
            partial(cells, sheet.name) if sheet.typ == SheetTypeEnum.WorkSheet else list,
        )
        for sheet in book.sheets_metadata
    ]


def _zipped_afresh(content: Content) -> io.BytesIO:
    """calamine refuses slips in an archive's bookkeeping that spreadsheets overlook."""
    fresh = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content.data)) as old, zipfile.ZipFile(fresh, "w") as new:
        for name, member in {member.filename.replace("\\", "/"): member for member in old.infolist()}.items():
            new.writestr(name, old.read(member))
    fresh.seek(0)
    return fresh


def through_python(content: Content) -> list[Sheet]:
    is_zipped = head(content.data, 2) == b"PK" or zipfile.is_zipfile(io.BytesIO(content.data))
    return _through_openpyxl(content) if is_zipped else _through_xlrd(content)


def _through_openpyxl(content: Content) -> list[Sheet]:
    file = pd.ExcelFile(io.BytesIO(content.data), "openpyxl")

    @cache
    def cells(name: str) -> Grid:
        frame = pd.read_excel(file, name, header=None, dtype=object, na_filter=False)
        return frame.where(frame.notna(), "").to_numpy().tolist()

    return [
        Sheet(
            name,
            getattr(file.book[name], "sheet_state", "") == "visible",
            partial(cells, name) if name in file.sheet_names else list,
        )
        for name in file.book.sheetnames
    ]


def _through_xlrd(content: Content) -> list[Sheet]:
    """Not by way of pandas, which is giving xlrd up. calamine cannot read the oldest .xls files."""
    import xlrd

    # xlrd would print its remarks among the results.
    book = xlrd.open_workbook(file_contents=content.data.to_pybytes(), logfile=io.StringIO())

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            with suppress(OverflowError):
                moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
                return moment.time() if 0 <= cell.value < 1 else moment
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return bool(cell.value)
        return "" if cell.ctype == xlrd.XL_CELL_ERROR else cell.value

    def cells(sheet: Any) -> Grid:
        return [[value(cell) for cell in row] for row in sheet.get_rows()]

    return [Sheet(sheet.name, not sheet.visibility, partial(cells, sheet)) for sheet in book.sheets()]
