"""A row needs a formula's columns only if it has that formula's response."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from fits import WEAK, assert_same_posterior, quiet_fit, quiet_model, scalar_draws, unsampled_fit
from scipy import stats
from simulator import grouped_rows, model_rows, selected_rows

import blqq_pymc as bq
from blqq_pymc.errors import gathered_warnings
from blqq_pymc.models.options import ModelOptions
from blqq_pymc.models.preparation import prepare

RNG = np.random.default_rng(0)
WHOLE = selected_rows(600, seed=3).assign(
    tenure=RNG.gamma(2, 2, 600),
    job=RNG.choice(list("abc"), 600),
    union=pd.array(RNG.random(600) < 0.4, "boolean"),
    state=np.arange(600) % 12,
)
WHOLE["y"] += 0.3 * WHOLE.tenure
OF_Y = ["tenure", "job", "union"]
GAPS = WHOLE.assign(**{name: WHOLE[name].where((WHOLE.z == 1) | (WHOLE.index % 4 == 1)) for name in OF_Y})
FORMULAS = "z ~ x + w + C(state)", "y ~ x + tenure + job + union + C(state)"
LACKING = GAPS.tenure.isna().sum()

pytestmark = pytest.mark.filterwarnings("ignore::blqq_pymc.BLQQWarning")


def prepared(rows, formulas=FORMULAS, **options):
    with gathered_warnings(quiet=True):
        return prepare(rows, *formulas, ModelOptions(**options))


@pytest.fixture(scope="module")
def fits():
    """Without standardising, the unselected rows' values play no part at all."""
    return [quiet_fit(rows, *FORMULAS, priors=WEAK, standardize=False, chains=2) for rows in (GAPS, WHOLE)]


def test_the_posterior_is_that_of_the_table_without_the_gaps(fits):
    assert fits[0].record.specification.counts.used == 600
    assert fits[0].warnings == fits[1].warnings
    assert_same_posterior(*(scalar_draws(fit.idata) for fit in fits))


def test_likelihoods_and_checks_are_those_of_the_table_without_the_gaps(fits, tmp_path):
    fits[0].save(tmp_path / "fit.nc", include_data=True)
    found, whole = bq.load(tmp_path / "fit.nc"), bq.Fit(replace(fits[0].record, rows=fits[1].record.rows))
    np.testing.assert_allclose(*(fit.add_log_likelihood().log_likelihood["joint"] for fit in (found, whole)))
    for check in (bq.checks.calibration, bq.checks.posterior_predictive):
        wanted = check(whole)
        pd.testing.assert_frame_equal(check(found), wanted)
        pd.testing.assert_frame_equal(check(found, GAPS), wanted)


def test_each_responses_averages_are_over_the_rows_that_have_its_predictors(fits, monkeypatch):
    fit, complete = fits[0], GAPS.dropna(subset=OF_Y)
    with pytest.warns(bq.BLQQWarning, match=f"What is said of y here leaves out {LACKING} rows"):
        effects = fit.effects().set_index("response")["mean"]
    contrast = fit.contrast({"x": 1}, {}, below=6).set_index("quantity")["mean"]
    for rows, role, quantities in (
        (WHOLE, "binary", ["probability"]),
        (complete, "continuous", ["mean", "risk"]),
    ):
        np.testing.assert_allclose(effects[role], fit.effects(rows).set_index("response")["mean"][role])
        wanted = fit.contrast({"x": 1}, {}, rows, below=6).set_index("quantity")["mean"]
        np.testing.assert_allclose(contrast[quantities], wanted[quantities])
    monkeypatch.setattr("blqq_pymc.answers.curves.GRID_POINTS", 4)  # each point builds its own designs
    assert len(bq.plots.response(fit, "tenure", by="job", max_rows=50, draws=20).axes) == 2


def test_a_group_in_which_no_row_has_the_predictors_has_no_mean():
    rows = WHOLE.assign(tenure=WHOLE.tenure.where(WHOLE.z == 1))
    found = quiet_fit(rows, "z ~ x + w", "y ~ tenure", draws=20).contrast({"x": 1}, {"x": 0}, by="z", below=6)
    assert found["mean"].isna().tolist() == ((found.z == 0) & (found.quantity != "probability")).tolist()


@pytest.mark.parametrize(
    ("term", "filler"),
    [("np.log(tenure)", 0), ("bs(np.sqrt(tenure), df=4)", -1), ("I(tenure - tenure.mean())", np.nan)],
)
def test_a_term_needs_no_value_where_y_is_missing(term, filler, tmp_path):
    rows = WHOLE.assign(tenure=WHOLE.tenure.where(WHOLE.z == 1, filler))
    fit = quiet_fit(rows, "z ~ x + w", f"y ~ {term}", draws=20, chains=1)
    selected = prepared(rows.assign(z=rows.index % 2)[rows.z == 1], ("z ~ 1", f"y ~ {term}")).problem
    problem = prepared(rows, ("z ~ x + w", f"y ~ {term}")).problem
    np.testing.assert_allclose(problem.x_continuous[problem.has_y], selected.x_continuous)
    assert np.isfinite(fit.add_log_likelihood().log_likelihood["joint"]).all()
    if not np.isnan(filler):
        assert "cannot be computed in some rows that lack it" in " ".join(fit.warnings)
        fit.save(tmp_path / "fit.nc", include_data=True)
        assert np.isfinite(bq.load(tmp_path / "fit.nc").effects()["mean"]).all()


def test_a_term_that_has_no_value_where_y_is_seen_is_still_refused():
    with pytest.raises(bq.InputError, match=r"np\.log\(tenure\) is -inf"):
        prepared(WHOLE.assign(tenure=WHOLE.tenure * (WHOLE.index > 20)), ("z ~ x", "y ~ np.log(tenure)"))


def test_the_graph_has_the_same_density_with_the_gaps(interpreted):
    far = {"x": lambda rows: rows.x + 1e7}  # which makes the graph work from one row's differences
    first = GAPS.sort_values("tenure", na_position="first").assign(**far)
    model = quiet_model(first, *FORMULAS, latent=False, priors=WEAK)
    problem, point = model.problem, model.initial_point()
    point["beta_continuous_scaled"] = beta = RNG.normal(size=problem.continuous_size)
    found = model.compile_logp(model["y"])(point)
    scale = prepared(first).specification.continuous.scaling.response_scale
    sigma = np.exp(point["log_sigma_scaled"])
    residuals = (problem.y - problem.x_continuous @ beta)[problem.has_y]
    assert found == pytest.approx(stats.norm.logpdf(residuals * scale, scale=sigma * scale).sum())


def test_rows_with_the_response_still_need_its_columns_and_are_counted_alone():
    selected = GAPS.index[GAPS.z == 1]
    few = prepared(GAPS.assign(tenure=GAPS.tenure.mask(GAPS.index.isin(selected[:3]))))
    assert few.specification.row_notices()[0] == "Left out 3 rows with a missing predictor (tenure: 3)."
    assert not few.cautions
    many = GAPS.assign(tenure=GAPS.tenure.mask(GAPS.index.isin(selected[:80])))
    assert "80 rows with it were left out. That biases the estimates for z" in prepared(many).cautions[0]
    assert not prepared(many.assign(y=many.y.where(many.tenure.notna()))).cautions


def test_a_row_without_z_needs_its_predictors_only_under_sampling_by_outcome():
    rows = model_rows(100, seed=0)
    rows.loc[:9, ["z", "w"]] = np.nan
    used = [
        prepared(rows, ("z ~ x + w", "y ~ x"), **options).specification.counts.used
        for options in ({}, {"prevalence": 0.1}, {"missing": "drop"})
    ]
    assert used == [100, 90, 90]


def test_unselected_rows_need_no_id_that_only_y_is_grouped_by(tmp_path):
    whole = grouped_rows(200, 0, firm=30, town=40).assign(y=lambda rows: rows.y.where(rows.z == 1))
    whole["firm"] = whole.firm.where(whole.z == 1, whole.firm[whole.z == 1].iloc[0])
    rows = whole.assign(firm=whole.firm.where(whole.z == 1))
    formulas = ("z ~ x + (1 | town)", "y ~ (1 | firm)")
    unsampled_fit(rows, *formulas).save(tmp_path / "fit.nc", include_data=True)
    fit = bq.load(tmp_path / "fit.nc")
    assert fit.record.specification.counts.used == 200
    assert fit.groups().query("grouping == 'firm'")["rows"].tolist() == rows.groupby("firm").size().tolist()
    assert fit.contrast({"x": 1}, {"x": 0}, by="firm").attrs["rows"] == (rows.z == 1).sum()
    # Whichever firm the unselected rows are put in, it tells nothing of z.
    others = bq.Fit(replace(fit.record, groups=unsampled_fit(whole, *formulas).record.groups))
    found, wanted = (own.add_log_likelihood().log_likelihood["joint"] for own in (fit, others))
    np.testing.assert_allclose(found[..., rows.z == 0], wanted[..., rows.z == 0])


def test_a_formula_cannot_ask_whether_a_value_is_missing():
    with pytest.raises(bq.InputError, match=r"missing wherever 'y' is.*a column of its own"):
        prepared(WHOLE, ("I(~np.isnan(y)) ~ x + w", "y ~ x"))
    cautions = prepared(GAPS, ("z ~ x + I(tenure.fillna(0))", "y ~ x")).cautions
    assert cautions[0].startswith("I(tenure.fillna(0)) never sees a missing value")
