"""A response that is computed from the other, or from the predictors, is named."""

import numpy as np
import pytest
from simulator import records

from blqq_pymc.errors import gathered_warnings
from blqq_pymc.models.options import ModelOptions
from blqq_pymc.models.preparation import prepare

DATA = records(2000)
LOW = DATA.y < 2700


def cautions(data, terms="x + w + g", continuous=None, **options):
    with gathered_warnings(quiet=True):
        return prepare(data, f"z ~ {terms}", f"y ~ {continuous or terms}", ModelOptions(**options)).cautions


@pytest.mark.parametrize("standardize", [True, False])
@pytest.mark.parametrize(
    ("y", "terms"),
    [
        (2 * DATA.x - DATA.w, "'x', 'w'"),
        ((2 * DATA.x - DATA.w).round(2), "'x', 'w'"),
        (1e9 + 28.35 * DATA.w, "'w'"),
        (DATA.g.map({"a": 1.0, "b": 5.0, "c": 2.0}).mask(DATA.index < 50), "'g'"),
    ],
)
def test_predictors_that_determine_y_are_named(y, terms, standardize):
    (said,) = cautions(DATA.assign(y=y), standardize=standardize)
    assert f"determine y, exactly or nearly so, through {terms}." in said


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"z": LOW}, "z is a cut of y. "),
        ({"z": ~LOW}, "z is a cut of y. "),
        ({"z": LOW, "y": np.log(DATA.y).mask(DATA.index < 100)}, "z is a cut of y. "),
        ({"z": ~DATA.y.between(2700, 3700)}, "z is a cut of y. "),
        ({"z": LOW ^ DATA.index.isin([DATA.y.idxmax(), DATA.y.idxmin()])}, "z is a cut of y, but for"),
        ({"z": LOW, "y": DATA.y.round(-2)}, "z is a cut of y, but for"),
        ({"z": DATA.y < 2500 + 100 * DATA.w - 300 * (DATA.g == "b")}, "depends on the predictors"),
    ],
)
def test_a_cut_of_y_is_named(changes, message):
    (said,) = cautions(DATA.assign(**changes))
    assert message in said


@pytest.mark.parametrize(
    "changes",
    [
        {"y": 2 * DATA.x + DATA.y / 10_000},
        {"z": DATA.y + 60 * np.random.default_rng(1).normal(size=len(DATA)) < 2700},
        {"z": DATA.index == DATA.y.sort_values().index[700], "x": 0 * DATA.x + DATA.k},
        {"y": DATA.y.where(DATA.z == 1)},
        {"y": (DATA.y > 2700) * (1 - DATA.z * DATA.flag)},
    ],
    ids=["a close fit", "rho near -1", "one event", "y only for events", "y of two values"],
)
def test_strong_but_honest_relations_are_not(changes):
    found = cautions(DATA.assign(**changes))
    assert [said for said in found if "separate" not in said and "no exclusion restriction" not in said] == []


def test_a_predictor_of_y_alone_may_determine_z():
    assert cautions(DATA.assign(z=DATA.w < 2), "x", continuous="x + w") == []
