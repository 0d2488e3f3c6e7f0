import bz2
import csv
import gzip
import io
import lzma
import zipfile

import pandas as pd
import pyarrow as pa
import pytest
from pandas.testing import assert_frame_equal

from blqq_pymc.errors import BLQQWarning, InputError
from blqq_pymc.tables import ReadOptions, open_table

CLEAN = "preterm,weight,région\n0,3997.5,Sud\n1,850,None\n0,,Île\n1,2100.25,Sud\n"
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")


def zipped(*names):
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w", zipfile.ZIP_DEFLATED) as writer:
        for name in names:
            writer.writestr(name, CLEAN)
    return archive.getvalue()


COMPRESSED = {
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zstd": pa.compress(CLEAN.encode(), "zstd", asbytes=True),
    "zip": zipped("births.csv", "__MACOSX/._births.csv"),
}
FORMS = COMPRESSED | {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "pipes": CLEAN.replace(",", "|"),
    "aligned with spaces": CLEAN.replace(",,", ",NA,").replace(",", "   "),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "mixed line ends": CLEAN.replace("\n", "\r\n", 2),
    "no last line end": CLEAN.rstrip(),
    "ctrl-z": CLEAN + "\x1a",
    "decimal commas": SEMICOLONS,
    "quoted decimal commas": CLEAN.replace("3997.5", '"3997,5"').replace("2100.25", '"2100,25"'),
    "thousands commas": CLEAN.replace("3997.5", '"3,997.5"'),
    "thousands points": SEMICOLONS.replace("3997", "3.997"),
    "thousands spaces": SEMICOLONS.replace("3997", "3\u202f997"),
    "thousands apostrophes": CLEAN.replace("3997", "3’997"),
    "sep line": "sep=;\n" + SEMICOLONS,
    "title": "Births, by region\n\n" + CLEAN,
    "padded title": "Births,,\nExported,2024-01-01,\n,,\n" + CLEAN,
    "comments": "# one, two, three, four\n" + CLEAN,
    "blank rows": CLEAN.replace("\n", "\n\n"),
    "rows of delimiters": CLEAN.replace("None\n", "None\n,,\n") + ",,\n,,\n",
    "row of spaces": CLEAN.replace("None\n", "None\n   \n"),
    "stray spaces": CLEAN.replace(",", " , ").replace("\n", " \n"),
    "space before a quote": CLEAN.replace(",Sud", ', "Sud"'),
    "spaces around quotes": CLEAN.replace(",Sud", ', "Sud" '),
    "zero byte as padding": CLEAN.replace("Sud", "Sud\0"),
    "all quoted": "".join('"' + line.replace(",", '","') + '"\n' for line in CLEAN.splitlines()),
    "delimiter ends each line": CLEAN.replace("\n", ",\n"),
    "delimiter ends some lines": CLEAN.replace("Sud\n", "Sud,\n"),
    "empty first column": "".join(f",{line}\n" for line in CLEAN.splitlines()),
    **{f"missing as {word}": CLEAN.replace(",,", f",{word},") for word in ("NA", "N/A", ".", "#N/A", ".a")},
}


@pytest.mark.parametrize("form", FORMS)
def test_saved_form_gives_the_clean_table(form, read, births):
    assert_frame_equal(read(FORMS[form]), births)


@pytest.mark.parametrize("content", [CLEAN.encode(), COMPRESSED["gzip"]], ids=["plain", "gzip"])
def test_standard_input_can_be_read_twice(content, monkeypatch, births):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(content)))
    table = open_table("-")
    assert table.read_text(["weight"])["weight"].tolist() == ["3997.5", "850", "", "2100.25"]
    assert_frame_equal(table.read(table.columns), births)


@pytest.mark.parametrize("content", [CLEAN.encode("cp1252"), CLEAN.encode().replace("Î".encode(), b"\xce")])
def test_windows_code_page_is_a_stated_guess(content, read, births):
    with pytest.warns(BLQQWarning, match="Windows-1252.*--encoding"):
        assert_frame_equal(read(content), births)


def test_named_encoding_is_used(read):
    assert read("a,b\n1,Москва\n".encode("cp1251"), {"encoding": "cp1251"})["b"].tolist() == ["Москва"]


def test_wrong_encoding_names_the_line(read):
    with pytest.raises(InputError, match=r"Line 3 .* not valid utf-8"):
        read(b"a,b\n1,x\n2,\xe9a\n", {"encoding": "utf-8"})


@pytest.mark.parametrize("footer", ["Total,6947.75,", "Source: the registry", "(4 rows)"])
def test_footer_is_left_out_with_a_warning(footer, read, births):
    with pytest.warns(BLQQWarning, match="a total or a note"):
        assert_frame_equal(read(CLEAN + footer), births)


def test_total_with_an_error_cell_is_still_a_total(read):
    with pytest.warns(BLQQWarning, match="line 5 "):
        assert read("ward,x,y\na,1,2\nb,3,#REF!\nc,5,6\nTotal,9,#REF!\n")["x"].tolist() == [1, 3, 5]


def test_warnings_quote_no_rows_and_no_folders(saved):
    path = saved("name,x\nZoë Müller,1\nAl,2\n\nNote: Al has HIV\n\nSource: Dr Who\n".encode("cp1252"))
    with pytest.warns(BLQQWarning) as caught:
        open_table(path)
    guess, *footers = (str(warning.message) for warning in caught)
    assert guess.startswith("table.csv is not UTF-8")
    assert "the letters 'ë', 'ü', first on line 2." in guess
    assert "Zo" not in guess
    assert footers == [f"Left out line {line} of table.csv: it is a total or a note." for line in (5, 7)]


@pytest.mark.parametrize("error", ["#DIV/0!", "#VALUE!", "#NAME?", "#WERT!", "#¡REF!", "#Н/Д", "Err:502"])
def test_error_cell_is_missing_among_numbers_and_words(error, read):
    found = read(f"x,g,k\n1,#1,1\n{error},{error},2\n3,#yes!,3\n")
    assert found[["x", "g"]].isna().to_numpy().tolist() == [[False, False], [True, True], [False, False]]


@pytest.mark.parametrize("row", [0, 350, 399])
@pytest.mark.parametrize(
    "cell", ["é" * 700_000, '"' + "a word, and more\n" * 9000 + '"'], ids=["line", "lines"]
)
def test_long_cell(cell, row, saved):
    lines = [f"{at};{cell if at == row else 'short'}\n" for at in range(400)]
    table = open_table(saved("x;note\n" + "".join(lines)))
    assert table.read(["x"])["x"].tolist() == list(range(400))
    assert table.read_text(["note"])["note"][row] == cell.strip('"')
    assert csv.field_size_limit() == 131_072


def test_total_may_be_a_level(read):
    assert len(read("surgery,age\nTotal,50\nPartial,41\nPartial,47\nTotal,62\n")) == 4


def test_rows_do_not_depend_on_the_columns_read(saved):
    table = open_table(saved("id,x\n007,\n,\n\n,2\n"))
    assert table.read_text(["id"])["id"].tolist() == ["007", ""]
    assert table.read(["x"])["x"].isna().tolist() == [True, False]
    assert len(table.read([])) == 2


def test_quoted_empty_cell_is_a_row_of_a_single_column(read):
    assert read('x\n1\n""\n\n3\n')["x"].isna().tolist() == [False, True, False]


def test_single_column_with_decimal_commas(read):
    assert read("x\n1,5\n2\n2,25\n")["x"].tolist() == [1.5, 2, 2.25]


def test_line_numbers_count_titles_blanks_and_quoted_line_ends(read):
    with pytest.raises(InputError, match="'oops' in line 8 "):
        read('Title\n\nx,note\n1,"two\nlines"\n\n2,b\noops,c\n')


def test_header_row_option(read):
    assert read("by,me\nx,2019\n1,2\n", {"header_row": 2}).to_dict("list") == {"x": [1], "2019": [2]}


def test_header_that_looks_like_a_comment(read):
    assert read("# visits,age\n1,30\n2,41\n").columns.tolist() == ["# visits", "age"]


def test_header_only_gives_no_rows(read):
    assert read("a,b\n").shape == (0, 2)


def test_row_names_of_r_do_not_shift_the_columns(read):
    assert read('"x" "y"\n"1" 5 6\n"2" 7 8\n"3" 9 1\n')["x"].tolist() == [5, 7, 9]


def test_unused_columns_are_not_checked(saved):
    assert open_table(saved("x,y\n1,2\n3,4\n5,oops\n")).read(["x"])["x"].tolist() == [1, 3, 5]


def test_duplicate_headers_are_named(saved):
    table = open_table(saved("x,y,x\n1,2,3\n"))
    with pytest.raises(InputError, match=r"Columns 1 and 3 .* 'x'"):
        table.read(["x"])
    with pytest.warns(BLQQWarning, match="named 'x'"):
        assert table.read(["y"])["y"].tolist() == [2]


def test_large_file_whose_oddities_come_late(read):
    rows = 600_000
    frame = read("x,group\n" + "1234.5,control\n" * rows + '\n"1,000.5",case\nNA,NA\n')
    assert frame["x"].sum() == 1234.5 * rows + 1000.5
    assert frame["group"].value_counts().to_dict() == {"control": rows, "case": 1}
    assert frame.index.equals(pd.RangeIndex(rows + 2))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,b,c\n1,2,3\n4,5\n6,7,8\n", "Line 3 .* 2 fields, but the header on line 1 has 3"),
        ("a,b\n1,2\n3,4,5\n6,7\n", "Line 3 .* 3 fields"),
        ("a,b\n1,2,5\n2,4,5\n", "Line 2 .* 3 fields"),
        ("a,b,c\n1,2,3\n4,", "Line 3 .* cut short"),
        ('a,b\n1,"x\n2,y\n3,z\n', "Line 2 .* quote"),
        ("a,b\n" + "1,x\n" * 400 + '1,"x\n2,y\n3,"z"\n', "Line 402 .* quote"),
        ("a,b\n" + "1,x\n" * 400 + '1,"x', "Line 402 .* quote"),
        ("1,2\n3,4\n", "no column names.*--header-row"),
        ("", "empty"),
        ("\n \n", "empty"),
        (b"\xef\xbb\xbf", "empty"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not text"),
        ('[{"a": 1}]', "JSON, not a table"),
        (zipped("a.csv", "b.csv"), "holds 2 files"),
    ],
    ids=range(14),
)
def test_broken_file_is_explained(content, message, read):
    with pytest.raises(InputError, match=message):
        read(content)


@pytest.mark.parametrize("form", COMPRESSED)
def test_truncated_archive_is_refused(form, read):
    with pytest.raises(InputError, match="cut short"):
        read(COMPRESSED[form][:-12])


def test_paths_that_are_not_files(tmp_path):
    with pytest.raises(InputError, match="no file"):
        open_table(tmp_path / "absent.csv")
    with pytest.raises(InputError, match="folder"):
        open_table(tmp_path)


def test_table_too_large_for_memory_is_refused(saved, monkeypatch):
    table = open_table(saved("x\n" + "1\n" * 1_000_000))
    monkeypatch.setattr("psutil.virtual_memory", lambda: type("Memory", (), {"available": 10**7}))
    with pytest.raises(InputError, match=r"1,000,000 rows .* GB is free"):
        table.read(["x"])


@pytest.mark.parametrize(
    "setting",
    [{"format": "json"}, {"encoding": "nope"}, {"delimiter": "::"}, {"decimal": ";"}, {"header_row": 0}],
)
def test_bad_option_is_named(setting):
    with pytest.raises(InputError, match=next(iter(setting))):
        ReadOptions(**setting)
