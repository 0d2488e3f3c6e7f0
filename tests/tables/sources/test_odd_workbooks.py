"""Workbooks as exporters write them, which spreadsheets and pandas open."""

import datetime
import io
import re
import struct
import zipfile
from pathlib import Path

import openpyxl
import pytest
from openpyxl.chart import BarChart

from blqq_pymc.errors import BLQQWarning, InputError
from blqq_pymc.tables import open_table
from blqq_pymc.tables.sources.content import load_content
from blqq_pymc.tables.sources.sheets import through_calamine, through_python

ROWS = [["x", "g"], [1.5, "a"], [2.5, "b"], [4, "a"]]
COLUMNS = {"x": [1.5, 2.5, 4], "g": ["a", "b", "a"]}


def workbook(change=lambda book: None):
    book, stream = openpyxl.Workbook(), io.BytesIO()
    for row in ROWS:
        book.active.append(row)
    change(book)
    book.save(stream)
    return stream.getvalue()


def rezipped(edit=lambda part: part, rename=lambda name: name, method=zipfile.ZIP_DEFLATED):
    stream = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(PLAIN)) as old, zipfile.ZipFile(stream, "w", method) as new:
        for name in old.namelist():
            new.writestr(rename(name), edit(old.read(name)))
    return stream.getvalue()


def replaced(pattern, replacement):
    edited = rezipped(lambda part: re.sub(pattern, replacement, part))
    assert edited != rezipped()
    return edited


def with_dates(*counts):
    def add(book):
        book.active["C1"] = "seen"
        for row, count in enumerate(counts, 2):
            book.active.cell(row, 3, count).number_format = "yyyy-mm-dd"

    return workbook(add)


PLAIN = workbook()
ODD = {
    "times that differ within the zip": lambda: PLAIN[:10] + b"\x11\x11" + PLAIN[12:],
    "bzip2 within the zip": lambda: rezipped(method=zipfile.ZIP_BZIP2),
    "backslashes": lambda: rezipped(rename=lambda name: name.replace("/", "\\")),
    "capitals": lambda: rezipped(
        lambda part: part.replace(b"/workbook.xml", b"/Workbook.xml"),
        lambda name: name.replace("workbook", "Workbook"),
    ),
    "utf-16": lambda: rezipped(
        lambda part: part.decode().encode("utf-16") if b"<sheetData" in part else part
    ),
    "too small a dimension": lambda: replaced(b'ref="A1:B4"', b'ref="A1"'),
    "a dimension of whole rows": lambda: replaced(b'ref="A1:B4"', b'ref="1:4"'),
    "row numbers with decimals": lambda: replaced(rb'<row r="(\d)"', rb'<row r="\1.0"'),
    "a sheet without a part": lambda: replaced(b"</sheets>", b'<sheet name="Macros" sheetId="5"/></sheets>'),
    "an empty sheet first": lambda: workbook(lambda book: book.create_sheet("Empty", 0)),
    "a chart first": lambda: workbook(lambda book: book.create_chartsheet("Chart", 0).add_chart(BarChart())),
    "a table far down": lambda: workbook(lambda book: book.active.insert_rows(1, 400)),
    "an unused date out of range": lambda: with_dates(45_000, 1e300, -1e300),
}


@pytest.mark.filterwarnings("ignore::UserWarning:openpyxl")
@pytest.mark.parametrize("oddity", ODD)
def test_odd_workbook_gives_the_plain_table(oddity, saved):
    assert open_table(saved(ODD[oddity]())).read(["x", "g"]).to_dict("list") == COLUMNS


@pytest.mark.filterwarnings("error")
def test_bare_records_of_excel_2(read):
    def record(code, body=b""):
        return struct.pack("<HH", code, len(body)) + body

    cells = [
        record(4, struct.pack("<HH3xB", row, column, 1) + cell.encode())
        if isinstance(cell, str)
        else record(3, struct.pack("<HH3xd", row, column, cell))
        for row, cells in enumerate(ROWS)
        for column, cell in enumerate(cells)
    ]
    assert read(b"".join([record(9, b"\x02\x00\x10\x00"), *cells, record(10)])).to_dict("list") == COLUMNS


def test_hidden_sheet_is_read_only_when_no_other_has_anything(read):
    def hide(book, rows=()):
        book.active.sheet_state = "hidden"
        book.active = book.create_sheet("Shown")
        for row in rows:
            book.active.append(row)

    with pytest.warns(BLQQWarning, match="hidden sheet 'Sheet'"):
        assert read(workbook(hide)).to_dict("list") == COLUMNS
    assert read(workbook(lambda book: hide(book, [["y"], [7]]))).to_dict("list") == {"y": [7]}


def test_sheet_with_no_cells_is_named(read):
    with pytest.raises(InputError, match=r"sheet 'Chart' .* only charts"):
        read(ODD["a chart first"](), {"sheet": 1})
    with pytest.raises(InputError, match="empty"):
        read(workbook(lambda book: book.active.delete_rows(1, 4)))


def test_second_reader_keeps_the_choice_of_sheet_and_the_row_numbers(read):
    stray = replaced(rb'ref="A1:B4"(.*)<c r="A3".*?</c>', rb'ref="1:4"\1<c r="A3" t="str"><v>oops</v></c>')
    with pytest.raises(InputError, match="'oops' in row 3 of sheet 'Sheet'"):
        read(stray, {"sheet": 1})


def test_days_before_1900_stay_apart(saved):
    table = open_table(saved(with_dates(-5, -20_000, 45_000)))
    days = [datetime.date(1899, 12, 30) + datetime.timedelta(count) for count in (-5, -20_000, 45_000)]
    assert table.read(["seen"], factors={"seen"})["seen"].tolist() == list(map(str, days))
    with pytest.raises(InputError, match="dates or times"):
        table.read(["seen"])


def test_xlrd_gives_the_cells_that_calamine_does():
    content = load_content(Path(__file__).with_name("births.xls"))
    first, second = (
        [sheet.cells() for sheet in read(content)] for read in (through_calamine, through_python)
    )
    assert first == second
    assert len(first[0]) > 2
