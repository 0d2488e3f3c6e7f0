"""A contrast or an effect says when the prior has narrowed its interval."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from fits import SURVEY, WEAK, quiet_fit
from simulator import survey_rows, table, with_responses

import blqq_pymc as bq

RNG = np.random.default_rng(0)
IDLE = pd.DataFrame(RNG.normal(size=(400, 12))).add_prefix("x").assign(treated=np.arange(400) % 2)
ROWS = with_responses(IDLE, RNG, -0.5, 3000, 500)
TREATED = {"treated": 1}, {"treated": 0}

pytestmark = [pytest.mark.one_stack, pytest.mark.filterwarnings("error::blqq_pymc.BLQQWarning")]


def test_a_narrowed_contrast_gives_its_share_of_least_squares_width_even_once_saved(tmp_path):
    fit = quiet_fit(ROWS, chains=2)
    assert "treated" not in " ".join(fit.warnings)
    error = smf.ols(f"y ~ {' + '.join(IDLE)}", ROWS).fit().bse["treated"]
    fit.save(tmp_path / "fit.nc")
    for own in (fit, bq.load(tmp_path / "fit.nc")):
        with pytest.warns(bq.BLQQWarning, match="The prior has shaped what is said of [zy] here") as heard:
            found = own.contrast(*TREATED, ROWS)
        assert found.attrs["prior"] == " ".join(str(warning.message) for warning in heard)
        line = found.set_index(["quantity", "measure"]).loc["mean", "difference"]
        share = float(
            re.search(r"of y here: the contrast has an interval narrowed to (\d+)%", found.attrs["prior"])[1]
        )
        assert share == pytest.approx(100 * (line["upper"] - line["lower"]) / (3.92 * error), abs=1.5)
        assert 'slopes="weak"' in found.attrs["prior"]


def test_effects_name_those_that_were_narrowed_and_no_others():
    rows = ROWS.assign(y=ROWS.y + 400 * ROWS.x0)
    priors = bq.Priors(terms={"continuous": {"x0": (0, 1e4)}})
    with pytest.warns(bq.BLQQWarning, match="The prior has shaped"):
        note = quiet_fit(rows, "z ~ 1", priors=priors, chains=2).effects().attrs["prior"]
    assert "'x1' has an interval narrowed" in note
    assert "'x0'" not in note


def test_with_too_few_rows_the_prior_sets_every_interval():
    with pytest.warns(bq.BLQQWarning, match="too few rows for the terms of [zy], so the prior has set"):
        quiet_fit(table(12, 10), draws=50).effects()


@pytest.mark.parametrize(
    ("rows", "settings"),
    [
        (ROWS, {"priors": WEAK}),
        (ROWS, {"priors": WEAK, "draws": 20}),
        (table(2000, 2), {}),
        (table(300, 2), {"priors": bq.Priors(slopes="weak", terms={"continuous": {"x0": (0, 0.01)}})}),
        (survey_rows(100, 0), {"survey": SURVEY}),
    ],
    ids=["weak", "few draws", "clear effects", "the user's own prior", "a survey"],
)
def test_nothing_is_said_where_the_data_decide(rows, settings):
    assert "prior" not in quiet_fit(rows, **{"chains": 2} | settings).effects().attrs
