"""What query tools and archivers add to a table."""

import io
import zipfile

import openpyxl
import pytest

from blqq_pymc.errors import BLQQWarning, InputError

TABLE = ["place,n", "New York,1", "Ohio,2", "Utah,3"]
COLUMNS = {"place": ["New York", "Ohio", "Utah"], "n": [1, 2, 3]}
NOTES = {
    "rule": ['"---"', '"Dataset: births, invented"', '"---"', "Caveats:", '"1. No row is ""real""."'],
    "commas": ["---", "Query date: May 1, 2020, 10:00", "Help", "See the manual"],
    "heading": ["Notes:", "Counts are rounded", "Provisional"],
    "blank line": ["", "Counts are rounded", "They are provisional too", "See the manual"],
    "total first": ["Total,6", "---", "Provisional"],
}


@pytest.mark.parametrize("notes", NOTES.values(), ids=NOTES)
def test_a_block_of_notes_is_left_out_with_one_warning(notes, read):
    first = 5 + (notes[0] == "")
    with pytest.warns(BLQQWarning, match=f"Left out lines {first} to {4 + len(notes)} of") as heard:
        assert read("\r\n".join([*TABLE, *notes, ""])).to_dict("list") == COLUMNS
    assert len(heard) == 1


def test_notes_are_left_out_of_a_sheet_too(read, tmp_path):
    book = openpyxl.Workbook()
    for row in [list(COLUMNS), *zip(*COLUMNS.values(), strict=True), ["---"], ["Dataset: births"], ["Help"]]:
        book.active.append(row)
    book.save(tmp_path / "table.xlsx")
    with pytest.warns(BLQQWarning, match="Left out rows 5 to 7 of"):
        assert read(tmp_path / "table.xlsx").to_dict("list") == COLUMNS


@pytest.mark.parametrize("end", [["New Mexico"], ["---", "Help", "Iowa,4"], ["", "Iowa"]])
def test_a_row_cut_short_or_rows_below_the_notes_are_still_refused(end, read):
    with pytest.raises(InputError, match="has 1 field, but the header"):
        read("\n".join([*TABLE, *end]))


@pytest.mark.parametrize("method", [9, 98], ids=["Deflate64", "PPMd"])
def test_an_archive_packed_by_another_method_is_to_be_unzipped(method, read):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        archive.writestr("table.csv", "\n".join(TABLE))
    packed = bytearray(buffer.getvalue())
    packed[8] = packed[packed.rfind(b"PK\x01\x02") + 10] = method
    with pytest.raises(InputError, match=r"is packed by a method that Python cannot unpack.*Unzip it"):
        read(bytes(packed))
