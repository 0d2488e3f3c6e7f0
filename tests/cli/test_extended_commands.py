import io

import numpy as np
import pandas as pd
import pytest
from fits import quiet_fit
from simulator import graded_rows
from structural_models import recursive_rows

import blqq_pymc as bq

pytestmark = pytest.mark.one_stack
FIT = "fit", "rows.csv", "--binary", "z ~ x", "--continuous", "y ~ x + w", "--seed", 1, "--draws", 100


@pytest.fixture(autouse=True)
def _rows(blqq):
    rows = graded_rows(200, 1)
    rows.assign(y=rows.y.astype(str).mask(rows.y == 14, ">14")).to_csv("rows.csv", index=False)


@pytest.mark.slow
def test_a_file_with_limits_and_grades_goes_from_the_fit_to_its_predictions(blqq):
    flags = "--sigma", "~ w", "--rho", -0.5, "--censored", "lod", "none", "--ordinal", "--event", 2
    fitted = blqq(*FIT, *flags, "--out", "results")
    settings = {"sigma": "~ w", "rho": -0.5, "censored": ("lod", None), "ordinal": True, "event": 2}
    fit = quiet_fit("rows.csv", "z ~ x", "y ~ x + w", draws=100, **settings)
    assert (fitted.code, fitted.out) == (0, f"{fit}\n")
    predicted = blqq("predict", "results/fit.nc", "rows.csv", "--given", "continuous")
    assert "The event is z >= 2." in predicted.err
    assert "of the uncensored y" in predicted.err
    expected = fit.predict("rows.csv", given="continuous")
    np.testing.assert_allclose(pd.read_csv(io.StringIO(predicted.out))[expected.columns], expected, rtol=1e-5)


def test_the_errors_name_the_flags(blqq):
    assert blqq(*FIT).is_refusal("(--censored)")
    assert blqq(*FIT, "--censored", "none", "none").is_refusal("(--ordinal)")
    assert blqq(*FIT, "--rho", 1.5).is_refusal("strictly between −1 and 1")


@pytest.mark.slow
def test_a_mediator_goes_from_the_fit_to_its_effects(blqq):
    recursive_rows(200, 1, z_first=True).to_csv("rows.csv", index=False)
    formulas = "--binary", "answer ~ x + w", "--continuous", "y ~ answer * x"
    fitted = blqq(
        "fit", "rows.csv", *formulas, "--seed", 1, "--draws", 100, "--include-data", "--out", "results"
    )
    assert "The average effect of answer = yes against answer = no on y is" in fitted.out
    fit, scenarios = bq.load("results/fit.nc"), ("--changed", "x=1", "--baseline", "x=0")
    split = blqq("mediation", "results/fit.nc", *scenarios, "--below", 1, "--y-alone")
    assert "goes through answer" in split.err
    expected = fit.mediation({"x": 1}, {"x": 0}, below=1, event=None)
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(split.out)), expected, rtol=1e-5)
    treated = blqq("contrast", "results/fit.nc", "rows.csv", "--changed", "answer=yes", "--by", "answer")
    expected = fit.contrast({"answer": "yes"}, {}, by="answer")
    np.testing.assert_allclose(pd.read_csv(io.StringIO(treated.out))["mean"], expected["mean"], rtol=1e-5)
    assert blqq("mediation", "results/fit.nc", "--changed", "answer=yes").is_refusal("is the mediator")
