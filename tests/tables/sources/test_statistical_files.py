import numpy as np
import pandas as pd
import pyreadstat
import pytest

from blqq_pymc.errors import BLQQWarning, InputError
from blqq_pymc.tables import ReadOptions, open_table

WRITERS = {
    "dta": pyreadstat.write_dta,
    "sav": pyreadstat.write_sav,
    "por": pyreadstat.write_por,
    "xpt": pyreadstat.write_xport,
}
DAY = 86_400
# The first of July 2023, in days from SAS's and Stata's origin and in seconds from SPSS's.
JULY, SPSS_JULY = 23_192, 160_967 * DAY


@pytest.fixture
def written(tmp_path):
    def write(suffix, columns, **settings):
        WRITERS[suffix](pd.DataFrame(columns), str(tmp_path / f"table.{suffix}"), **settings)
        return tmp_path / f"table.{suffix}"

    return write


def cases(suffixes, displays, count, shown):
    return [(suffix, display, count, shown) for suffix in suffixes.split() for display in displays.split()]


@pytest.mark.parametrize(
    ("suffix", "display", "count", "shown"),
    [
        *cases("xpt", "DATE9. MMYY7. YEAR4. yyq6. WORDDATE. NLDATE20. EURDFDD8.", JULY, "2023-07-01"),
        *cases("xpt", "DATETIME22.3 DTDATE9. E8601DZ. NLDATM30.", JULY * DAY + 61, "2023-07-01 00:01:01"),
        *cases("xpt", "TIME8. MMSS5. HOUR2.", 3661, "01:01:01"),
        *cases("xpt", "TOD8.", JULY * DAY + 61, "00:01:01"),
        *cases("xpt", "TIME8.", 30 * 3600, "1 days 06:00:00"),
        *cases("sav por", "ADATE10 QYR8 MOYR8 WKYR10", SPSS_JULY, "2023-07-01"),
        *cases("sav", "DATETIME20 YMDHMS19", SPSS_JULY + 61, "2023-07-01 00:01:01"),
        *cases("sav", "DTIME11 MTIME8 TIME8", 2 * DAY + 60, "2 days 00:01:00"),
        *cases("dta", "%td %tdNN/DD/CCYY %-td %d %dD_m_Y", JULY, "2023-07-01"),
        *cases("dta", "%tc %tC %tcCCYY-NN-DD_HH:MM", (JULY * DAY + 61) * 1000, "2023-07-01 00:01:01"),
        *cases("dta", "%tbmarket", 5, "5 days 00:00:00"),
        ("dta", "%td", 2_936_550, "10000-01-01"),
        ("dta", "%td", -131_487, "1600-01-01"),
    ],
)
def test_a_date_is_never_its_count(suffix, display, count, shown, written):
    path = written(suffix, {"SEEN": [count, np.nan], "X": [1, 2]}, variable_format={"SEEN": display})
    table = open_table(path)
    with pytest.raises(InputError, match="dates or times"):
        table.read(["SEEN"])
    levels = table.read(["SEEN"], factors={"SEEN"})["SEEN"]
    assert (levels[0], levels.isna()[1]) == (shown, True)


@pytest.mark.parametrize("display", ["%tw", "%tm", "%tq", "%th"])
def test_stata_periods_start_on_the_days_that_pandas_finds(display, written):
    path = written("dta", {"seen": [-53, -1, 0, 51, 52, 127]}, variable_format={"seen": display})
    expected = pd.read_stata(path)["seen"].dt.strftime("%Y-%m-%d").tolist()
    assert open_table(path).read_text(["seen"])["seen"].tolist() == expected


@pytest.mark.parametrize(
    ("suffix", "display"),
    [
        ("dta", "%ty"),
        ("dta", "%tg"),
        ("sav", "MONTH3"),
        ("sav", "DOLLAR8"),
        ("xpt", "DAYS."),
        ("xpt", "BEST12."),
    ],
)
def test_a_number_that_is_shown_as_itself_stays_one(suffix, display, written, read):
    assert read(written(suffix, {"x": [3, 4]}, variable_format={"x": display}))["x"].tolist() == [3, 4]


def test_an_impossible_date_stops_only_its_own_column(written):
    table = open_table(written("dta", {"seen": [1, 1e30], "x": [3, 4]}, variable_format={"seen": "%td"}))
    assert table.read(["x"])["x"].tolist() == [3, 4]
    with pytest.raises(InputError, match=r"'seen' has the format %td.*1e\+30"):
        table.read(["seen"], factors={"seen"})


@pytest.mark.parametrize("suffix", ["dta", "sav", "xpt"])
@pytest.mark.parametrize(
    ("encoding", "text"), [("latin_1", "éè"), ("mac_cyrillic", "Жя"), ("shift_jis", "日"), ("utf_8_sig", "é")]
)
def test_pythons_names_for_encodings(suffix, encoding, text, written, read):
    labels = {} if suffix == "xpt" else {"variable_value_labels": {"k": {1: "QQ", 2: "b"}}}
    content = written(suffix, {"aQQ": ["QQ", "b"], "k": [1, 2]}, **labels).read_bytes()
    found = read(content.replace(b"QQ", text.encode(encoding)[-2:]), {"encoding": encoding})
    assert found.to_dict("list") == {f"a{text}": [text, "b"], "k": [text, "b"] if labels else [1, 2]}


@pytest.mark.parametrize(
    ("encoding", "message"),
    [
        (None, "cannot be decoded"),
        ("ascii", "decoded as ascii"),
        ("utf-16", "cannot be in"),
        ("idna", "cannot be in"),
    ],
)
def test_an_encoding_that_cannot_work_is_named(encoding, message, written, read):
    content = written("sav", {"g": ["QQ", "b"]}).read_bytes().replace(b"QQ", b"\xe9\xe8")
    with pytest.raises(InputError, match=message):
        read(content, {"encoding": encoding})


def test_spss_portable_file(written, read):
    columns = {"X": [1.5, 2.0] * 20, "G": ["ab", "cd"] * 20}
    path = written("por", columns)
    content = path.read_bytes()
    assert read(content).to_dict("list") == columns
    assert read(content.replace(b"\r", b"")).to_dict("list") == columns
    with pytest.warns(BLQQWarning, match="encoding option has no effect"):
        open_table(path, ReadOptions(encoding="cp1252"))
    with pytest.raises(InputError, match=r"'G' .* letters that cannot be read"):
        read(content.replace(b"/ab", b"/\xe9b"))
    # Every place in a row, and between two.
    for size in range(700, 720):
        with pytest.raises(InputError, match="cut short"):
            read(content[:size])


def test_a_second_data_set_is_not_read_as_rows(written, read):
    content = written("xpt", {"x": [1.5, 2.0]}).read_bytes()
    with pytest.raises(InputError, match="2 SAS data sets"):
        read(content + content[content.index(b"HEADER RECORD*******MEMB") :])
