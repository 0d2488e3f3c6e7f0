import json

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from blqq_pymc.errors import BLQQWarning, InputError
from blqq_pymc.tables import column_kinds, open_table


def column(*cells):
    return "x,y\n" + "".join(f"{cell},1\n" for cell in cells)


def test_frame_keeps_its_index_and_order_of_levels_and_is_not_changed(read):
    frame = pd.DataFrame(
        {
            "count": pd.array([1, None, 3], dtype="Int64"),
            "flag": [True, None, False],
            "size": pd.Categorical(["S", "L", "S"], categories=["S", "M", "L"]),
            "band": pd.cut([1, 2, 7], [0, 5, 10]),
            "grade": pd.Categorical([10, 2, 2]),
            "text": ["b", None, "a"],
            7: [0.5, np.inf, 99],
        },
        index=["p", "p", "q"],
    )
    before = frame.copy()
    result = read(frame, missing_codes={7: [99]})
    assert_frame_equal(frame, before)
    assert result.index.equals(frame.index)
    assert result.isna().sum().tolist() == [1, 1, 0, 0, 0, 1, 1]
    assert json.loads(json.dumps(column_kinds(result))) == {
        "count": "number",
        "flag": "boolean",
        "size": ["S", "L"],
        "band": ["(0, 5]", "(5, 10]"],
        "grade": ["2", "10"],
        "text": ["a", "b"],
        "7": "number",
    }


def test_float_columns_are_not_copied(read):
    frame = pd.DataFrame({"x": [0.5, 1.5]})
    assert np.shares_memory(read(frame)["x"].to_numpy(), frame["x"].to_numpy())


def test_stray_word_names_the_line_the_value_and_the_remedies(read):
    with pytest.raises(InputError, match=r"'x' .* 'twelve' in line 902 .*--missing-code x=twelve.*C\(x\)"):
        read(column(*range(900), "twelve"))


def test_stray_word_in_a_frame_names_the_index(read):
    with pytest.raises(InputError, match="'\\?' in the row with index 'c'"):
        read(pd.DataFrame({"x": [1.5, 2, "?"]}, index=list("abc")))


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ([*range(30), *["unknown"] * 50], "'unknown' in line 32"),
        ([f"{grams} g" for grams in range(30)], "units, such as '0 g' in line 2"),
        ([1, 2, "None"], "'None' in line 4"),
    ],
)
def test_measurements_never_become_a_factor(cells, message, read):
    with pytest.raises(InputError, match=message):
        read(column(*cells))


@pytest.mark.parametrize(
    ("cells", "kind"),
    [
        ([0, 1, 2, "3+"], ["0", "1", "2", "3+"]),
        (["01", "02", "10"], ["01", "02", "10"]),
        ([1, 2, 10], "number"),
    ],
)
def test_factors_may_mix_words_and_numbers(cells, kind, read):
    assert column_kinds(read(column(*cells), factors=["x"]))["x"] == kind


@pytest.mark.parametrize(
    ("cells", "kind"),
    [
        (["TRUE", "false", "NA"], "boolean"),
        (["None", "Some", "N/A"], ["None", "Some"]),
        (["Yes", "no"], ["no", "Yes"]),
        (["AA", "Aa", "aa"], ["AA", "Aa", "aa"]),
        (["inf", "sup"], ["inf", "sup"]),
        (["10-19", "20-29"], ["10-19", "20-29"]),
        (["", "NA"], "number"),
    ],
)
def test_kind_of_a_text_column(cells, kind, read):
    assert column_kinds(read(column(*cells)))["x"] == kind


def test_spellings_are_merged_with_a_warning(read):
    with pytest.warns(BLQQWarning, match="'YES', 'yes' became 'Yes'"):
        assert read(column("yes", "Yes", "YES", "Yes ", "No"))["x"].tolist() == ["Yes"] * 4 + ["No"]


@pytest.mark.parametrize(
    ("cells", "message", "expected"),
    [
        (["1.5", " 2"], "numbers as text", [1.5, 2]),
        ([1.234, "2,5"], "numbers as text", [1.234, 2.5]),
        (["01", "02"], "leading zeros", [1, 2]),
        (["True", "False"], "booleans", [True, False]),
        (["NA", "EU"], "kept as a level", ["NA", "EU"]),
    ],
)
def test_surprises_in_a_frame_are_stated(cells, message, expected, read):
    with pytest.warns(BLQQWarning, match=message):
        assert read(pd.DataFrame({"x": cells}))["x"].tolist() == expected


@pytest.mark.parametrize(("cells", "message"), [([[1], [2]], "lists"), ([1j, 2j], "complex")])
def test_unusable_values_are_refused(cells, message, read):
    with pytest.raises(InputError, match=message):
        read(pd.DataFrame({"x": cells}))


def test_duplicate_and_unknown_names_in_a_frame():
    table = open_table(pd.DataFrame([[1, 2, 3]], columns=[1, "1", "weight"]))
    with pytest.raises(InputError, match="Columns 1 and 2"):
        table.read(["1"])
    with pytest.raises(InputError, match="Did you mean 'weight'"):
        table.read(["Weight"])


def test_other_objects_are_not_tables():
    with pytest.raises(InputError, match="DataFrame or the path"):
        open_table([1, 2])


def test_text_of_a_frame():
    assert open_table(pd.DataFrame({"id": [7, None]})).read_text(["id"])["id"].tolist() == ["7", ""]


@pytest.mark.parametrize(
    ("source", "kind", "expected"),
    [
        (column("01", "2", "03"), ["01", "02"], ["01", "02", "03"]),
        (column("YES", " no", "Maybe", "NA"), ["No", "Yes"], ["Yes", "No", "Maybe", None]),
        (column("NA", "aa", "Aa"), ["AA", "Aa", "NA"], ["NA", "aa", "Aa"]),
        (column(0, 1, ""), "boolean", [False, True, None]),
        (column("yes", "FALSE"), "boolean", [True, False]),
        (column("", ""), ["a"], [None, None]),
        (column("", ""), "boolean", [None, None]),
        (column("01", 99), "number", [1, 99]),
        (pd.DataFrame({"x": [1.0, np.nan, 5.0]}), ["01", "02"], ["01", None, "5"]),
        (pd.DataFrame({"x": [True, False]}), "number", [1, 0]),
        (pd.DataFrame({"x": [True, False]}), ["FALSE", "TRUE"], ["TRUE", "FALSE"]),
        (pd.DataFrame({"x": pd.Categorical([2, None])}), "number", [2, None]),
        (pd.DataFrame({"x": [None, None]}), ["a"], [None, None]),
    ],
)
def test_new_data_are_read_like_the_training_data(source, kind, expected, read):
    result = read(source, like={"x": kind})["x"]
    assert [None if pd.isna(value) else value for value in result] == expected
    assert result.dtype.name == {"number": "float64", "boolean": "boolean"}.get(str(kind), "category")


@pytest.mark.parametrize(("cell", "kind"), [("abc", "number"), ("2", "boolean"), ("maybe", "boolean")])
def test_new_data_of_another_kind_are_refused(cell, kind, read):
    with pytest.raises(InputError, match=f"{cell}'? in line 3"):
        read(column(1, cell), like={"x": kind})
