import warnings

import pandas as pd
import pytest

from blqq_pymc.errors import BLQQWarning
from blqq_pymc.tables import ReadOptions, open_table


@pytest.fixture(autouse=True)
def _unexpected_warnings_fail():
    with warnings.catch_warnings():
        warnings.simplefilter("error", BLQQWarning)
        yield


@pytest.fixture
def births():
    """The table that every saved form must give."""
    return pd.DataFrame(
        {
            "preterm": [0.0, 1.0, 0.0, 1.0],
            "weight": [3997.5, 850.0, float("nan"), 2100.25],
            "région": pd.Categorical(["Sud", "None", "Île", "Sud"], categories=["None", "Sud", "Île"]),
        }
    )


@pytest.fixture
def saved(tmp_path):
    def save(content, name="table.csv"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.fixture
def read(saved):
    """Read all columns of a DataFrame, a path, or a file's contents."""

    def read_all(source, options=None, **settings):
        source = saved(source) if isinstance(source, str | bytes) else source
        table = open_table(source, ReadOptions(**options or {}))
        return table.read(table.columns, **settings)

    return read_all
