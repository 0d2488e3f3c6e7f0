import contextlib
import datetime
import gzip
import sqlite3
import tarfile
import zipfile
from pathlib import Path

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
from pandas.testing import assert_frame_equal

from blqq_pymc.errors import BLQQWarning, InputError
from blqq_pymc.tables import Use, column_kinds, open_table

ROWS = [
    ["preterm", "weight", "région"],
    [0, 3997.5, "Sud"],
    [1, 850, "None"],
    [0, None, "Île"],
    [1, 2100.25, "Sud"],
]
WRITERS = {
    "parquet": lambda frame, path: frame.to_parquet(path),
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "dta": pyreadstat.write_dta,
    "sav": pyreadstat.write_sav,
    "zsav": lambda frame, path: pyreadstat.write_sav(frame, path, compress=True),
    "xpt": pyreadstat.write_xport,
}


@pytest.fixture
def written(tmp_path, births):
    def write(suffix):
        path = tmp_path / f"births.{suffix}"
        WRITERS[suffix](births.astype({"région": object}).rename(columns={"région": "region"}), str(path))
        return path

    return write


@pytest.fixture
def workbook(tmp_path):
    def write(**sheets):
        book = openpyxl.Workbook(write_only=True)
        for name, rows in sheets.items():
            sheet = book.create_sheet(name)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return write


@pytest.mark.parametrize("suffix", WRITERS)
def test_format_is_known_by_its_bytes_even_when_compressed(suffix, written, read, births):
    path, expected = written(suffix), births.rename(columns={"région": "region"})
    assert_frame_equal(read(path), expected)
    assert_frame_equal(read(gzip.compress(path.read_bytes())), expected)
    assert open_table(path).read_text(["weight"])["weight"].tolist() == ["3997.5", "850", "", "2100.25"]


@pytest.mark.parametrize("suffix", WRITERS)
def test_truncated_file_is_refused(suffix, written, read):
    content = written(suffix).read_bytes()
    with pytest.raises(InputError, match="cut short"):
        read(content[: len(content) // 2 + 1])


@pytest.mark.parametrize("name", ["births.xls", "births.sas7bdat.gz"])
def test_formats_that_no_dependency_writes(name, read, births):
    assert_frame_equal(read(Path(__file__).parent / name), births.rename(columns={"région": "region"}))


def test_open_document(tmp_path, read, births):
    def cell(value):
        if isinstance(value, str):
            return f'<table:table-cell office:value-type="string"><text:p>{value}</text:p></table:table-cell>'
        number = "" if value is None else f' office:value-type="float" office:value="{value}"'
        return f"<table:table-cell{number}/>"

    rows = "".join(f"<table:table-row>{''.join(map(cell, row))}</table:table-row>" for row in ROWS)
    with zipfile.ZipFile(tmp_path / "births.ods", "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        archive.writestr("content.xml", f'<table:table table:name="Births">{rows}</table:table>')
    assert_frame_equal(read(tmp_path / "births.ods"), births)


def test_table_is_found_behind_notes_a_title_and_margins(workbook, read, births):
    rows = [["Births"], [], *([None, *row] for row in ROWS)]
    rows.insert(5, [])
    assert_frame_equal(read(workbook(Notes=[["Read me"], ["By the registry"]], Data=rows)), births)


def test_choice_among_sheets(workbook, read):
    path = workbook(First=ROWS, Second=ROWS[:4])
    with pytest.warns(BLQQWarning, match="--sheet Second"):
        assert len(read(path)) == 4
    assert [len(read(path, {"sheet": sheet})) for sheet in ("Second", 2, "2")] == [3, 3, 3]
    with pytest.raises(InputError, match="no sheet 'Secnd'"):
        read(path, {"sheet": "Secnd"})


def test_total_row_of_a_sheet(workbook, read, births):
    with pytest.warns(BLQQWarning, match="Left out row 6"):
        assert_frame_equal(read(workbook(Data=[*ROWS, ["Total", 6947.75]])), births)


@pytest.mark.parametrize("stray", ["heavy", datetime.date(2020, 3, 1), True])
def test_stray_cell_names_the_spreadsheet_row(stray, workbook, read):
    with pytest.raises(InputError, match="in row 8 of sheet 'Data'"):
        read(workbook(Data=[[], *ROWS, [], [0, stray, "Sud"]]))


def test_parquet_keeps_the_order_of_levels_and_long_ids(tmp_path):
    size = pd.Categorical(["L", "S"], categories=["S", "L"])
    frame = pd.DataFrame({"size": size, "id": pd.array([2**60 + 1, None])}, index=[5, 3])
    frame.to_parquet(tmp_path / "sizes")
    table = open_table(tmp_path / "sizes")
    assert table.columns == ["size", "id"]
    assert column_kinds(table.read(["size"])) == {"size": ["S", "L"]}
    assert table.read_text(["id"])["id"].tolist() == [str(2**60 + 1), ""]


@pytest.mark.parametrize("suffix", ["dta", "sav"])
def test_value_labels(suffix, tmp_path, read):
    path = tmp_path / f"labelled.{suffix}"
    labels = {"smokes": {1: "never", 2: "daily", 9: "refused"}, "age": {99: "unknown"}}
    frame = pd.DataFrame({"smokes": [2, 1, 9], "age": [30, 99, 41]})
    WRITERS[suffix](frame, str(path), variable_value_labels=labels)
    with pytest.warns(BLQQWarning) as caught:
        assert column_kinds(read(path)) == {"smokes": ["never", "daily", "refused"], "age": "number"}
    assert ["age=99" in str(warning.message) for warning in caught].count(True) == 1
    declared = read(path, missing_codes={"smokes": ["Refused"], "age": [99]})
    assert declared.isna().sum().tolist() == [1, 1]
    assert read(path, like={"smokes": "number", "age": "number"})["smokes"].tolist() == [2, 1, 9]
    assert read(path, like={"smokes": ["1", "2"], "age": "number"})["smokes"].tolist()[:2] == ["2", "1"]


def test_user_missing_values_of_spss(tmp_path, read):
    path = tmp_path / "ages.sav"
    ranges = {"age": [{"lo": 97, "hi": 99}]}
    pyreadstat.write_sav(pd.DataFrame({"age": [30.0, 98.0]}), str(path), missing_ranges=ranges)
    np.testing.assert_array_equal(read(path)["age"], [30, np.nan])


def test_extended_missing_values_of_stata(tmp_path, read):
    path = tmp_path / "ages.dta"
    pyreadstat.write_dta(pd.DataFrame({"age": [30.0, "a"]}), str(path), missing_user_values={"age": ["a"]})
    np.testing.assert_array_equal(read(path)["age"], [30, np.nan])


def test_option_that_does_not_apply_is_reported(written, read):
    with pytest.warns(BLQQWarning, match="sheet option has no effect"):
        assert len(read(written("parquet"), {"sheet": 1})) == 4


def write_database(frame, path):
    with contextlib.closing(sqlite3.connect(path)) as connection:
        frame.to_sql("births", connection)


def write_tar(frame, path):
    with tarfile.open(path, "w:gz") as archive:
        archive.addfile(tarfile.TarInfo("births.csv"))


def write_document(frame, path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("[Content_Types].xml", "")
        archive.writestr("word/document.xml", "")


OTHER_WRITERS = {
    "Feather": pd.DataFrame.to_feather,
    "pickle": pd.DataFrame.to_pickle,
    "JSON": pd.DataFrame.to_json,
    "HTML": pd.DataFrame.to_html,
    "SQLite": write_database,
    "tar archive": write_tar,
    "Office document": write_document,
    "HDF5": lambda frame, path: h5py.File(path, "w").close(),
    "R data": lambda frame, path: path.write_bytes(gzip.compress(b"X\n\0\0\0\x03\0\x04\x03\x01")),
    "CPORT": lambda frame, path: path.write_bytes(b"**COMPRESSED** " * 5),
    "SAS catalogue": lambda frame, path: path.write_bytes(bytes(12) + b"\xc2\xea\x81\x63"),
}


@pytest.mark.parametrize("kind", OTHER_WRITERS)
def test_format_that_is_not_read_is_named(kind, tmp_path, births):
    OTHER_WRITERS[kind](births, tmp_path / "table")
    with pytest.raises(InputError, match=kind):
        open_table(tmp_path / "table")


def test_the_first_row_of_a_parquet_categorical_does_not_choose_the_event(read, tmp_path):
    pd.DataFrame({"z": pd.Categorical([1, 0, 1])}).to_parquet(tmp_path / "d.parquet")
    with pytest.warns(BLQQWarning, match="levels were taken as '0', '1'"):
        assert read(tmp_path / "d.parquet")["z"].cat.categories.tolist() == ["0", "1"]


def test_statas_single_precision_compares_as_it_prints(read, tmp_path):
    pd.DataFrame({"dose": [0.1, 0.3]}, dtype="float32").to_stata(tmp_path / "d.dta", write_index=False)
    assert read(tmp_path / "d.dta", uses={"dose": Use(is_exact=True)})["dose"].tolist() == [0.1, 0.3]
