import contextlib
import csv
import gzip
import io
import warnings

import numpy as np
import pandas as pd
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from blqq_pymc.errors import BLQQWarning, InputError
from blqq_pymc.tables import open_table

seeded = settings(
    derandomize=True, database=None, deadline=None, max_examples=40, suppress_health_check=list(HealthCheck)
)
LEVELS = ["None", "Île", "a, b", "c;d", 'say "no"', "two\nlines"]
rows_of_values = st.lists(
    st.tuples(
        st.integers(0, 1),
        st.none() | st.integers(-(10**9), 10**9).map(lambda cents: cents / 100),
        st.none() | st.sampled_from(LEVELS),
    ),
    min_size=1,
    max_size=12,
)


@st.composite
def saved_tables(draw):
    rows = draw(rows_of_values)
    marks = str.maketrans(draw(st.sampled_from([{}, {",": ""}, {",": ".", ".": ","}, {",": " ", ".": ","}])))
    missing = draw(st.sampled_from(["", "NA", "N/A", "."]))
    padding = draw(st.sampled_from(["", " "]))
    text = io.StringIO()
    writer = csv.writer(
        text,
        delimiter=draw(st.sampled_from(",;\t|")),
        lineterminator=draw(st.sampled_from(["\n", "\r\n"])),
        quoting=draw(st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])),
    )
    writer.writerows(draw(st.sampled_from([[], [["Births"], []], [["Births", "", ""]]])))
    writer.writerow(["z", "y", "group"])
    for z, y, group in rows:
        writer.writerows(draw(st.sampled_from([[], [[]], [["", "", ""]]])))
        cells = [z, missing if y is None else f"{y:,.2f}".translate(marks), group or missing]
        writer.writerow([f"{padding}{cell}{padding}" for cell in cells])
    content = text.getvalue().encode(draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16"])))
    return rows, gzip.compress(content, mtime=0) if draw(st.booleans()) else content


@seeded
@given(table=saved_tables())
def test_any_way_of_saving_gives_the_values_back(table, read):
    rows, content = table
    frame = read(content)
    z, y, group = zip(*rows, strict=True)
    assert frame["z"].tolist() == list(z)
    np.testing.assert_array_equal(frame["y"], np.array(y, dtype=float))
    assert [None if pd.isna(level) else level for level in frame["group"]] == list(group)


@seeded
@given(pieces=st.lists(st.sampled_from([*'ab12,,;.\t"\n\n\r #é', "NA", "\0", "Total"]), max_size=30))
def test_any_text_gives_consistent_rows_or_one_clear_error(pieces, saved):
    with warnings.catch_warnings(), contextlib.suppress(InputError):
        warnings.simplefilter("ignore", BLQQWarning)
        table = open_table(saved("".join(pieces)))
        assert len({len(table.read_text([name])) for name in table.columns}) == 1
        frame = table.read(table.columns)
        assert {dtype.name for dtype in frame.dtypes} <= {"float64", "boolean", "category"}
