"""A fit is not disturbed by what its caller edits, and does not disturb the caller's threads."""

import dataclasses
import pickle
import warnings

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from fits import fit_terms, short_fit
from simulator import records

import blqq_pymc as bq
from blqq_pymc.system import turns

pytestmark = pytest.mark.filterwarnings("ignore::blqq_pymc.BLQQWarning")
DATA = records(100)


@pytest.mark.parametrize(
    "table",
    [
        lambda columns, index: pd.DataFrame(columns, pd.Index(index, copy=False), copy=False),
        lambda columns, _: pd.DataFrame(
            {name: pd.arrays.FloatingArray(values, np.isnan(values)) for name, values in columns.items()},
            copy=False,
        ),
        lambda columns, _: columns,
        lambda columns, _: pa.table(columns),
    ],
)
@pytest.mark.parametrize("gaps", [0, 1])
def test_a_fit_does_not_follow_edits_to_the_arrays_behind_its_table(table, gaps):
    columns, index = {name: DATA[name].to_numpy(float, copy=True) for name in "xyz"}, np.arange(100)
    columns["x"][:gaps] = np.nan
    fit = fit_terms(table(columns, index), "x")
    for values in (*columns.values(), index):
        values[:] = 7
    pd.testing.assert_frame_equal(
        fit.record.rows, DATA[["z", "x", "y"]][gaps:].astype(float), check_index_type=False
    )


def test_a_fit_shares_nothing_with_its_arguments_or_results():
    orders, codes, data = {"x": 2}, {"w": [99]}, DATA.copy()
    fit = short_fit(data, orders=orders, missing_codes=codes)
    before = fit.predict(DATA), fit.summary(), fit.effects()
    orders["x"], codes["w"][0], data.index.name = 5, DATA.w[0], "edited"
    data.loc[:, "x"] = 0.0
    fit.idata.posterior["beta_binary"].values[:] = 0
    fit.run.versions["numpy"] = "edited"
    for found, expected in zip((fit.predict(DATA), fit.summary(), fit.effects()), before, strict=True):
        pd.testing.assert_frame_equal(found, expected)
    assert (fit.record.specification.options.orders, fit.record.rows.index.name) == ({"x": 2}, None)
    assert short_fit(DATA).run.versions["numpy"] == np.__version__


def test_a_pickled_fit_still_knows_what_its_levels_stand_for():
    data = DATA.assign(k=DATA.k.astype("category"))
    fit = pickle.loads(pickle.dumps(fit_terms(data, "I(k == 2)")))
    expected = fit_terms(DATA, "I(k == 2)")
    pd.testing.assert_frame_equal(fit.predict(DATA), expected.predict(DATA))
    pd.testing.assert_frame_equal(fit.effects(), expected.effects())


def test_the_warning_filters_are_swapped_only_in_turn(monkeypatch):
    def use():
        terms = "poly(x, 2) + g * flag + C(k) + I(g == 'a'):w"
        fit = bq.fit(data, f"z ~ {terms}", f"y ~ {terms}", draws=40, chains=1, seed=1, progressbar=False)
        fit.predict(data, given="binary"), fit.risk(data, below=2500), fit.effects(data)
        fit.simulate(data, draws=2)

    class Watched(warnings.catch_warnings):
        def __enter__(self):
            had_turn.append(turns._turn._is_owned())
            return super().__enter__()

    data, had_turn = DATA.assign(x=DATA.x.mask(DATA.index == 0)), []
    use()  # importing swaps them too
    monkeypatch.setattr(warnings, "catch_warnings", Watched)
    use()
    assert set(had_turn) == {True}


def test_a_record_cannot_be_changed(small_fit):
    with pytest.raises(dataclasses.FrozenInstanceError):
        small_fit.record.rows = None
    with pytest.raises(ValueError, match="read-only"):
        small_fit.record.posterior.variables["rho"][0, 0] = 0
