import numpy as np
import pandas as pd
import pytest
from fits import draws_of, short_fit
from simulator import records

import blqq_pymc as bq
from blqq_pymc.models.design.events import default_event

DATA = records(300)


@pytest.fixture(scope="module")
def reference():
    return short_fit(DATA)


@pytest.mark.parametrize(
    ("z", "event", "label"),
    [
        (DATA.z.astype(float), None, 1),
        (DATA.z.astype(bool), None, True),
        (DATA.z.astype("boolean"), "true", True),
        (DATA.z + 1, None, 2),
        (2 - DATA.z, "1", 1),
        (DATA.z.map({0: "No", 1: "Yes"}), None, "Yes"),
        (DATA.z.map({0: "control", 1: "case"}), "case", "case"),
        (pd.Categorical.from_codes(DATA.z, ["term", "early", "unused"]), None, "early"),
    ],
)
def test_every_coding_of_z_gives_identical_draws_and_names_the_event(reference, z, event, label):
    data = DATA.assign(z=z)
    fit = short_fit(data, event=event)
    np.testing.assert_array_equal(draws_of(fit, "beta_binary"), draws_of(reference, "beta_binary"))
    assert fit.event == label
    assert f"Event: z = {label} " in repr(fit)
    predicted = fit.predict(data[:9], given="binary")
    assert predicted.attrs["event"] == fit.summary().attrs["event"] == f"z = {label}"
    pd.testing.assert_frame_equal(predicted, reference.predict(DATA[:9], given="binary"))


def test_a_label_spelled_like_the_column_is_the_event():
    data = DATA.assign(preterm=DATA.z.map({0: "term", 1: "preterm"}))
    assert short_fit(data, "preterm ~ x").event == "preterm"


def test_an_unknown_event_lists_the_labels():
    with pytest.raises(bq.InputError, match="'yes' is not a value of 'z', which has 0, 1"):
        short_fit(DATA, event="yes")


def test_a_comparison_of_a_missing_value_is_missing():
    data = DATA.assign(weeks=(39.0 - 5 * DATA.z).mask(DATA.index < 7))
    with pytest.warns(bq.BLQQWarning, match=r"Used 7 rows with I\(weeks < 37\) missing"):
        fit = short_fit(data, "I(weeks < 37) ~ x", ignoring=bq.ConvergenceWarning)
    assert f"in {DATA.z[7:].sum()} rows" in repr(fit)


@pytest.mark.parametrize("terms", ["x + w + g", "0 + x + w", "x * w + poly(w, 2):g"])
def test_grams_and_kilograms_give_the_same_answers(terms):
    formulas = f"z ~ {terms}", f"y ~ {terms}"
    other_units = DATA.assign(y=DATA.y / 1000, w=DATA.w * 12)
    grams = short_fit(DATA, *formulas, draws=500, chains=2)
    kilograms = short_fit(other_units, *formulas, draws=500, chains=2)
    first, second = grams.summary().loc[["sigma", "rho"]], kilograms.summary().loc[["sigma", "rho"]]
    errors = first["sd"] * np.sqrt(1 / first["ess_bulk"] + 1 / second["ess_bulk"])
    assert (abs(first["mean"] - second["mean"] * [1000, 1]) < 5 * errors).all()
    first, second = grams.predict(DATA[:5]), kilograms.predict(other_units[:5])
    for name, factor in (("mean", 1000), ("probability", 1)):
        sd = (first[f"{name}_upper"] - first[f"{name}_lower"]) / 3.92
        assert (abs(first[name] - factor * second[name]) < 5 * sd * np.sqrt(2 / 200)).all()


def test_without_standardising_the_prior_applies_to_the_columns_as_given():
    fit = short_fit(DATA.assign(y=DATA.y / 1000), standardize=False)
    np.testing.assert_array_equal(draws_of(fit, "beta_continuous"), draws_of(fit, "beta_continuous_scaled"))


@pytest.mark.parametrize(
    ("name", "z", "label"),
    [
        (0, DATA.z, 1),
        ("0", DATA.z.astype("category"), 1),
        (1, DATA.z + 1, 2),
        ("False", DATA.z == 1, True),
        ("false", DATA.z.map({0: "false", 1: "maybe"}), "maybe"),
    ],
)
def test_a_name_that_is_a_number_or_a_truth_value_does_not_choose_the_event(name, z, label):
    data = DATA.assign(z=z).rename(columns={"z": name})
    assert short_fit(data, f"{name} ~ x").event == label


@pytest.mark.parametrize(
    ("changes", "settings", "message"),
    [
        ({"w": DATA.w.where(DATA.z == 1)}, {}, r"has 1: 1\. That is after leaving out .*\(w: "),
        ({"w": DATA.w.where(DATA.k == 1), "y": DATA.k}, {}, r"constant.*\(w: "),
        ({"w": DATA.w.where(DATA.k == 1), "y": DATA.y.mask(DATA.k == 1)}, {}, r"every row.*\(w: \d+\)"),
        ({"y": DATA.y.where(DATA.z == 1)}, {"missing": "drop"}, r"has 1: 1.*\(y: "),
        ({"w": DATA.w.where(DATA.k == 1), "z": 1}, {}, r"has 1: 1\.$"),
    ],
)
def test_gaps_that_spoil_a_response_are_named(changes, settings, message):
    with pytest.raises(bq.InputError, match=message):
        short_fit(DATA.assign(**changes), **settings)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("labels", "event"),
    [
        (["Checked", "Unchecked"], "Checked"),
        (["Checked", "Not checked"], "Checked"),
        (["1: Yes", "2: No"], "1: Yes"),
        (["Yes, daily", "Zero"], "Yes, daily"),
        (["Ja", "Nein"], "Ja"),
        (["Sí", "No"], "Sí"),
        (["Si", "SiGe"], "SiGe"),
        (["Non-smoker", "Smoker"], "Smoker"),
        (["Negative", "Positive"], "Positive"),
        (["no", "unknown"], "unknown"),
        ([0, 1], 1),
    ],
)
def test_a_label_that_plainly_says_yes_is_the_event(labels, event):
    assert default_event(labels, "z") == event


@pytest.mark.parametrize(
    "labels",
    [
        [1, 2],
        ["case", "control"],
        ["Exposed", "Unexposed"],
        ["Detected", "Not detected"],
        ["Positive", "Negative"],
    ],
)
def test_a_default_event_that_reads_as_an_absence_is_kept_with_a_warning(labels):
    with pytest.warns(bq.BLQQWarning, match=f"If the event is {labels[0]!r}, every sign is flipped"):
        assert default_event(labels, "z") == labels[1]
