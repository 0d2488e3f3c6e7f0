"""Every two features work together, from the fit to a saved file's answers, or else are refused."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from fits import SURVEY, quiet_fit
from simulator import grouped_rows, with_gaps

import blqq_pymc as bq
from blqq_pymc.errors import gathered_warnings

ROWS = grouped_rows(240, seed=0, g=30).assign(
    w=np.cos(np.arange(240)),
    n=np.arange(240) % 4,
    weight=np.arange(240) % 5 / 2,
    stratum=np.arange(240) // 60,
    psu=np.arange(240) // 10 % 6,
)
# Each is some arguments of the fit, of its prior, or of this test. Those that set the same one are rivals.
FEATURES = {
    "weak": {"slopes": "weak"},
    "sparse": {"slopes": "sparse"},
    "own prior": {"terms": {"binary": {"x": (0.5, 1)}, "continuous": {"x": (0, 2)}}},
    "mixture": {"errors": "mixture"},
    "groups": {"intercepts": " + (1 | g)"},
    "counts": {"counts": "n"},
    "survey": {"survey": SURVEY},
    "prevalence": {"prevalence": 0.2},
    "gaps": {"rows": with_gaps(ROWS)},
    "selection": {"rows": ROWS.assign(y=ROWS.y.where(ROWS.z == 1))},
    "separate": {"joint": False},
    "unscaled": {"standardize": False},
    "u": {"store_u": True},
    "holmes-held": {"sampler": "holmes-held"},
    "nuts": {"sampler": "nuts"},
}
REFUSED = {
    ("mixture", "holmes-held"): "for normal errors",
    ("groups", "holmes-held"): "for independent rows",
    ("survey", "holmes-held"): "for independent rows",
    ("prevalence", "holmes-held"): "no Gaussian conditional",
    ("groups", "prevalence"): "cannot be combined",
    ("survey", "prevalence"): "cannot be combined",
    ("groups", "survey"): "cannot be combined",
    ("counts", "survey"): "cannot be combined",
}
PAIRS = [
    pair for pair in combinations(FEATURES, 2) if not FEATURES[pair[0]].keys() & FEATURES[pair[1]].keys()
]
WORKING = [
    pytest.param(*pair, marks=[pytest.mark.exhaustive] * ("nuts" in pair))  # which compiles each graph
    for pair in PAIRS
    if pair not in REFUSED
]
pytestmark = [pytest.mark.one_stack, pytest.mark.filterwarnings("ignore::blqq_pymc.BLQQWarning")]


def fit_with(*features):
    settings = {name: value for feature in features for name, value in FEATURES[feature].items()}
    rows, intercepts = settings.pop("rows", ROWS), settings.pop("intercepts", "")
    priors = bq.Priors(**{name: settings.pop(name) for name in ("slopes", "terms") if name in settings})
    formulas = f"z ~ x + w{intercepts}", f"y ~ x{intercepts}"
    return quiet_fit(rows, *formulas, priors=priors, draws=60, tune=100, chains=1, **settings)


def answers(fit):
    new = ROWS.head(3)
    return [
        fit.summary().drop(columns="design_effect", errors="ignore"),
        fit.predict(new, given="binary"),
        fit.risk(new, below=0),
        fit.effects(),
        fit.contrast({"x": 1}, {"x": 0}, below=0),
        bq.checks.calibration(fit, max_rows=40),
    ]


@pytest.mark.parametrize("pair", REFUSED, ids="-".join)
def test_a_pair_that_cannot_work_says_why(pair):
    with pytest.raises(bq.InputError, match=REFUSED[pair]):
        fit_with(*pair)


@pytest.mark.slow
@pytest.mark.parametrize(("first", "second"), WORKING)
def test_any_other_pair_works(first, second, tmp_path):
    fit = fit_with(first, second)
    fit.save(tmp_path / "fit.nc", include_data=True)
    loaded = bq.load(tmp_path / "fit.nc")
    assert loaded._repr_html_() == fit._repr_html_()
    for ours, theirs in zip(answers(fit), answers(loaded), strict=True):
        assert np.isfinite(ours.select_dtypes("number")).all(axis=None)
        pd.testing.assert_frame_equal(ours, theirs)
    assert np.isfinite(bq.checks.posterior_predictive(loaded, max_rows=40)["expected"]).all()
    with gathered_warnings(quiet=True) as heard:
        assert loaded.model.problem.size == pytest.approx(fit.record.specification.counts.used)
    assert any("pm.sample will be wrong" in message for message in heard) == ("survey" in (first, second))
    if "survey" not in (first, second):
        assert loaded.loo().n_data_points == fit.record.specification.counts.used
