"""The libraries that open a workbook. Each fails on some files that another reads."""

import io
import zipfile
from collections.abc import Callable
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


def through_pandas(content: Content) -> list[Sheet]:
    stream = io.BytesIO(content.data)
    if head(content.data, 2) == b"PK" or zipfile.is_zipfile(stream):
        file = pd.ExcelFile(stream, "openpyxl")
        visible = {
            name: getattr(file.book[name], "sheet_state", "") == "visible" for name in file.book.sheetnames
        }
    else:
        # xlrd would print its remarks among the results.
        file = pd.ExcelFile(stream, "xlrd", engine_kwargs={"logfile": io.StringIO()})
        visible = {sheet.name: not sheet.visibility for sheet in file.book.sheets()}

    @cache
    def cells(name: str) -> Grid:
        frame = pd.read_excel(file, name, header=None, dtype=object, na_filter=False)
        return frame.where(frame.notna(), "").to_numpy().tolist()

    return [
        Sheet(name, is_visible, partial(cells, name) if name in file.sheet_names else list)
        for name, is_visible in visible.items()
    ]
