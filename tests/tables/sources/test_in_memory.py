import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet
import pyreadstat
import pytest
from pandas.testing import assert_frame_equal

from blqq_pymc.errors import BLQQWarning, InputError
from blqq_pymc.tables import Use, column_kinds, open_table
from blqq_pymc.tables.codebook import codebook_of

ARROW = pa.table(
    {
        "count": pa.array([1, None, 3], pa.int8()),
        "weight": [0.5, float("nan"), None],
        "price": [Decimal("0.30"), None, Decimal("1.15")],
        "flag": [True, None, False],
        "^text$": ["b", None, "a"],
        "nothing": pa.nulls(3),
    }
)
EXPECTED = pd.DataFrame(
    {
        "count": [1, np.nan, 3],
        "weight": [0.5, np.nan, np.nan],
        "price": [0.3, np.nan, 1.15],
        "flag": pd.array([True, None, False]),
        "^text$": pd.Categorical(["b", None, "a"]),
        "nothing": np.nan,
    }
)
FORMS = {
    "table": lambda table: table,
    "chunks": lambda table: pa.concat_tables([table[:1], table[1:]]),
    "batch": lambda table: table.to_batches()[0],
    "pandas": lambda table: table.to_pandas(types_mapper=pd.ArrowDtype),
    "polars": pl.from_arrow,
    "lazy": lambda table: pl.from_arrow(table).lazy(),
    "lists": pa.Table.to_pydict,
    "arrays": lambda table: dict(zip(table.column_names, table.columns, strict=True)),
    "series": lambda table: pl.from_arrow(table).to_dict(),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_kind_of_table_gives_the_same_columns(form, read):
    assert_frame_equal(read(FORMS[form](ARROW)), EXPECTED)
    assert open_table(FORMS[form](ARROW)).read([]).shape == (3, 0)
    ids = open_table(FORMS[form](pa.table({"id": [2**60 + 1, None]})))
    assert ids.read(["id"], factors=["id"])["id"].tolist() == [2**60 + 1, pd.NA]
    assert ids.read_text(["id"])["id"].tolist() == [str(2**60 + 1), ""]


@pytest.mark.parametrize("form", ["table", "pandas"])
@pytest.mark.parametrize("kind", [pa.string_view(), pa.large_string(), pa.binary()])
def test_every_kind_of_text(form, kind, read):
    assert column_kinds(read(FORMS[form](pa.table({"g": pa.array(["b", None, "a"], kind)})))) == {
        "g": ["a", "b"]
    }


@pytest.mark.parametrize("form", ["table", "chunks", "pandas"])
@pytest.mark.parametrize("order", [["S", "M", "L"], [3, 1, 2]])
def test_a_dictionary_keeps_its_order(form, order, read):
    sizes = pa.DictionaryArray.from_arrays(pa.array([2, None, 0], pa.uint8()), order, ordered=True)
    column = read(FORMS[form](pa.table({"size": sizes})), uses={"size": Use()})["size"]
    assert column.cat.codes.tolist() == [2, -1, 0]
    assert (codebook_of(column).levels, codebook_of(column).order) == (list(map(str, order)), "declared")


def test_polars_levels_are_in_the_order_that_polars_sorts_them(read):
    kinds = {"enum": pl.Enum(["S", "M", "L"]), "categorical": pl.Categorical}
    frame = pl.DataFrame({name: pl.Series(["M", "S", "L"], dtype=kind) for name, kind in kinds.items()})
    assert column_kinds(read(frame)) == {name: frame[name].sort().to_list() for name in kinds}


def test_only_the_columns_used_are_computed():
    table = open_table(pl.LazyFrame({"x": [0.5], "g": ["a"]}).with_columns(pl.col("g").cast(pl.Int64)))
    assert table.read(["x"])["x"].tolist() == [0.5]
    with pytest.raises(InputError, match="polars cannot compute"):
        table.read(["g"])


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"x": 1.5}, "'x' must be a list"),
        ({"x": "ab"}, "'x' must be a list"),
        ({"x": np.ones((2, 2))}, "'x' must be a list"),
        ({"x": [1, 2], "w": [1]}, "'w' has 1 values, but 'x' has 2"),
        ({"x": pd.Series([1, 2]), "w": pd.Series([1, 2], [1, 0])}, "'w' has another index"),
        (pa.chunked_array([[1]]), "table of named columns"),
        (pl.DataFrame({"x": [[1], [2]]}), "lists"),
    ],
)
def test_what_is_no_table_is_refused(table, message, read):
    with pytest.raises(InputError, match=message):
        read(table)


def test_a_dictionary_of_series_keeps_their_index(read):
    frame = pd.DataFrame({"x": [0.5, 1.5]}, ["p", "q"])
    for orient in ("series", "dict"):
        assert_frame_equal(read(frame.to_dict(orient)), frame)


@pytest.mark.parametrize(
    "dates",
    [
        pa.array([datetime.date(1066, 10, 14), None]),
        pa.array([4_000_000, 0], pa.date32()),
        pa.array([-(10**11), 0], pa.timestamp("s")),
        pa.array([10**15, 0], pa.timestamp("ms", "UTC")),
        pa.array([1, 10**9], pa.time64("ns")),
        pa.array([10**12, 2], pa.duration("s")),
        pa.array(pd.period_range("1500-01", periods=2, freq="M")),
    ],
)
def test_a_date_of_any_period_is_a_date(dates, read, tmp_path):
    table = pa.table({"born": dates})
    pyarrow.parquet.write_table(table, tmp_path / "dates.parquet")
    for source in (table, FORMS["pandas"](table), tmp_path / "dates.parquet"):
        with pytest.raises(InputError, match="dates or times"):
            read(source)
        assert len(column_kinds(read(source, factors=["born"]))["born"]) == 2 - dates.null_count


@pytest.mark.parametrize("write", [pd.DataFrame.to_parquet, pyreadstat.write_dta, pyreadstat.write_sav])
def test_text_in_a_typed_file_is_text(write, read, tmp_path):
    write(pd.DataFrame({"region": ["NA", "EU", ""], "code": ["1.0", "1.50", "2"]}), str(tmp_path / "typed"))
    with pytest.warns(BLQQWarning, match="'NA', which was kept as a level"):
        frame = read(tmp_path / "typed", factors=["code"], uses={"code": Use()})
    assert column_kinds(frame) == {"region": ["EU", "NA"], "code": ["1.0", "1.50", "2"]}
    with pytest.warns(BLQQWarning, match="'code' holds numbers as text"):
        assert read(tmp_path / "typed", missing_codes={"region": "NA"})["region"].count() == 1


@pytest.mark.parametrize(("ordered", "levels"), [(False, ["10", "2", "3"]), (True, ["2", "3", "10"])])
def test_a_parquet_categorical_of_numbers_is_a_factor_whose_order_is_stated(ordered, levels, read, tmp_path):
    pd.DataFrame({"k": pd.Categorical([10, None, 2, 3], ordered=ordered)}).to_parquet(tmp_path / "k.parquet")
    with pytest.warns(BLQQWarning, match=f"levels were taken as '{levels[0]}'"):
        assert column_kinds(read(tmp_path / "k.parquet")) == {"k": levels}
