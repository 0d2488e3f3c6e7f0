"""Reading a censored y and an ordinal z, and the formulas for σ and ρ. Nothing here is sampled."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from simulator import graded_rows

import blqq_pymc as bq
from blqq_pymc.errors import gathered_warnings
from blqq_pymc.models.options import ModelOptions
from blqq_pymc.models.preparation import prepare

pytestmark = pytest.mark.one_stack
ROWS = graded_rows(200, 1).assign(ill=lambda own: own.z > 1)
WORDS = np.array(["none", "mild", "moderate", "severe"])
GRADES = WORDS[ROWS.z.astype(int)]


def prepared(rows=ROWS, binary="ill ~ x", continuous="y ~ x", codes=None, **options):
    with gathered_warnings(quiet=True):
        return prepare(rows, binary, continuous, ModelOptions(**options), codes)


def outcomes_of(*arguments, **options):
    found = prepared(*arguments, **options)
    return found.specification.outcomes(found.rows)


def with_marks(decimal="."):
    cells = np.select(
        [ROWS.y == ROWS.lod, ROWS.y == 14], ["<" + ROWS.lod.astype(str) + ".0", "≥ 14"], ROWS.y.map(repr)
    )
    return ROWS.assign(y=np.char.replace(cells.astype(str), ".", decimal))


def test_a_value_at_or_beyond_its_limit_is_known_only_to_be_there():
    expected = outcomes_of(censored=("lod", 14))
    assert np.array_equal(expected.beyond, (ROWS.true_y >= 14) * 1 - (ROWS.true_y <= ROWS.lod))
    np.testing.assert_array_equal(outcomes_of(ROWS.assign(y=ROWS.true_y), censored=("lod", 14)), expected)


@pytest.mark.parametrize("form", ["frame", "mixed", "csv", "semicolons", "xlsx", "parquet"])
def test_marked_cells_are_read_as_their_own_limits(form, tmp_path):
    data, path = with_marks("," if form == "semicolons" else "."), tmp_path / f"rows.{form}"
    if form in ("mixed", "xlsx"):
        data["y"] = data.y.astype(object).mask(data.y.str[0].str.isdigit(), ROWS.y)
    if form in ("csv", "semicolons"):
        data.to_csv(path, index=False, **{"sep": ";", "decimal": ","} if form == "semicolons" else {})
    elif form in ("xlsx", "parquet"):
        data.to_excel(path, index=False) if form == "xlsx" else data.to_parquet(path)
    data = path if path.exists() else data
    for limits in ((None, None), (0, None)):
        np.testing.assert_allclose(outcomes_of(data, censored=limits), outcomes_of(censored=("lod", 14)))
    with pytest.raises(bq.InputError, match=r"limits of detection.*censored= \(--censored\)"):
        prepared(data)


def test_a_transform_carries_the_limits_of_cells_and_may_turn_them_round():
    _, y, beyond = outcomes_of(censored=("lod", 14))
    for response, expected in (("np.log(y)", (np.log(y), beyond)), ("I(1 / y)", (1 / y, -beyond))):
        np.testing.assert_allclose(
            outcomes_of(with_marks(), continuous=f"{response} ~ x", censored=(None, None))[1:], expected
        )


def test_limits_are_on_the_scale_of_the_formula_and_may_hide_a_logarithm_of_zero():
    rows = ROWS.assign(y=ROWS.y.where(ROWS.y > 9, 0))
    assert outcomes_of(rows, continuous="np.log(y) ~ x", censored=(np.log(9), None)).y.min() == np.log(9)
    (caution,) = prepared(continuous="np.log(y) ~ x", censored=(None, 14)).cautions
    assert "seems to be a limit of y itself" in caution


def test_single_precision_does_not_hide_a_limit():
    rows = ROWS.assign(y=np.maximum(ROWS.y, 9.1).astype("f4"))
    assert np.array_equal(outcomes_of(rows, censored=(9.1, None)).beyond < 0, ROWS.y <= 9.1)


def test_a_row_without_a_limit_is_kept_and_counted_and_the_dot_leaves_limits_out():
    rows = ROWS[["ill", "y", "x", "lod"]].assign(lod=ROWS.lod.where(ROWS.index >= 5))
    found = prepared(rows, "ill ~ .", "y ~ .", censored=("lod", None))
    assert (len(found.rows), found.specification.predictors) == (200, ("x",))
    assert found.cautions == ["The limit 'lod' is missing in 5 rows, where y was taken as measured exactly."]


def test_the_prior_has_the_scale_of_y_without_its_censoring():
    scaling = prepared(censored=(13, None), rows=ROWS.assign(y=ROWS.true_y)).specification.continuous.scaling
    expected = stats.norm.fit(stats.CensoredData.left_censored(ROWS.true_y.clip(13), ROWS.true_y <= 13))
    np.testing.assert_allclose([scaling.response_centre, scaling.response_scale], expected, rtol=1e-3)


def labelled(tmp_path):
    labels = {"z": {**dict(enumerate(WORDS)), 4: "fatal", 9: "not asked"}}
    ROWS.astype({"z": int}).to_stata(tmp_path / "rows.dta", value_labels=labels)
    return tmp_path / "rows.dta"


@pytest.mark.parametrize(
    ("z", "response", "levels"),
    [
        (5 * ROWS.z + 5, "z", (5, 10, 15, 20)),
        (pd.Categorical(GRADES, WORDS, ordered=True), "z", tuple(WORDS)),
        (pd.Categorical(3 - ROWS.z, [3, 2, 1, 0], ordered=True), "z", (3, 2, 1, 0)),
        (pd.Categorical(ROWS.z, [2, 0, 3, 1]), "z", (0, 1, 2, 3)),
        (GRADES, f"C(z, levels={WORDS.tolist()})", tuple(WORDS)),
        (ROWS.u, "np.digitize(z, [-0.8, 0.2, 1.1])", (0, 1, 2, 3)),
    ],
)
def test_levels_are_taken_in_their_order(z, response, levels):
    found = prepared(ROWS.assign(z=z), f"{response} ~ 0 + x", ordinal=True, event=levels[2])
    assert found.specification.responses.ordered == levels
    assert np.array_equal(found.problem.level, ROWS.z)
    assert np.array_equal(found.problem.z, ROWS.z >= 2)
    assert not found.cautions


def test_labelled_codes_go_by_their_codes_and_a_level_with_no_rows_is_named(tmp_path):
    found = prepared(labelled(tmp_path), "z ~ x", codes={"z": [9]}, ordinal=True, event=1)
    assert found.specification.responses.ordered == tuple(WORDS)
    assert found.specification.class_in_words(1) == "z >= mild"
    (caution,) = found.cautions
    assert caution.startswith("None of the rows used has z = 'fatal', so")
    lost = ROWS.assign(x=ROWS.x.where(ROWS.z != 1))
    assert any("has z = 1," in caution for caution in prepared(lost, "z ~ x", ordinal=True).cautions)


def test_a_rare_level_that_a_predictor_separates_is_no_separation():
    rows = ROWS.assign(z=ROWS.z.mask(ROWS.x > 1.8, 4))
    assert not prepared(rows, "z ~ x", ordinal=True).problem.is_separated
    assert prepared(rows.assign(z=np.digitize(rows.x, [0, 1])), "z ~ x", ordinal=True).problem.is_separated


def test_a_level_with_its_own_sigma_and_one_value_of_y_is_named_unless_that_is_a_limit():
    rows = ROWS.assign(run=ROWS.index % 4, y=ROWS.y * (ROWS.index % 4 > 0))
    (caution,) = prepared(rows, sigma="~ C(run)").cautions
    assert caution.startswith("y is 0 in all 50 rows of a level that has a sigma of its own")
    assert not prepared(rows, sigma="~ run").cautions
    assert not prepared(rows, sigma="~ C(run)", censored=(0, None)).cautions


def test_the_predictors_of_sigma_are_needed_only_where_y_is():
    rows = ROWS.assign(w=ROWS.w.mask(ROWS.index < 6), y=ROWS.y.mask(ROWS.index < 4))
    counts = prepared(rows, sigma="sigma ~ w").specification.counts
    assert (counts.used, counts.missing_predictors) == (198, {"w": 2})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"binary": "z ~ x"}, r"exactly two values.*ordinal=True \(--ordinal\)"),
        (
            {"rows": ROWS.assign(z=GRADES), "binary": "z ~ x", "ordinal": True},
            r"order is not known.*C\(z, levels=\['mild'",
        ),
        ({"binary": "z ~ x", "ordinal": True, "event": 0}, "cannot be the lowest"),
        ({"binary": "z ~ x", "ordinal": True, "event": 7}, "not a value of 'z'"),
        ({"binary": "u ~ x", "ordinal": True}, "200 levels, and the most is 60"),
        (
            {
                "binary": "z ~ x",
                "ordinal": True,
                "priors": bq.Priors(terms={"binary": {"Intercept": (0, 1)}}),
            },
            "thresholds in its place",
        ),
        ({"ordinal": "yes"}, "ordinal must be"),
        ({"censored": 0}, r"must be \(lower, upper\)"),
        ({"censored": (0, np.nan)}, r"must be \(lower, upper\)"),
        ({"censored": (14, 8)}, "lower limit first"),
        ({"censored": ("lod", 8.5)}, "lower limit, 9, is not below the upper, 8.5, in the row"),
        ({"censored": ("limit", None)}, "no column 'limit'"),
        ({"rows": ROWS.assign(lod="low"), "censored": ("lod", None)}, "does not hold numbers"),
        ({"censored": (None, 0)}, "censored in 200 rows"),
        ({"sigma": 2.0}, "sigma must be a formula"),
        ({"sigma": "w"}, "must have the form '~ predictors'"),
        ({"sigma": "~ w + (1 | g)"}, r"cannot have random effects such as \(1 \| g\)"),
        ({"sigma": "~ 0 + w"}, "needs an intercept"),
        ({"sigma": "~ ill"}, "that response inside a smooth, a random slope, or the formula"),
        ({"rho": "~ dose"}, "no column 'dose'"),
        ({"rho": 1}, "strictly between −1 and 1"),
        ({"rho": False}, "strictly between −1 and 1"),
    ],
)
def test_bad_input_is_refused_with_its_cause(arguments, message):
    with pytest.raises(bq.InputError, match=message):
        prepared(**arguments)
