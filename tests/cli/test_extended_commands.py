import io

import numpy as np
import pandas as pd
import pytest
from fits import quiet_fit
from simulator import graded_rows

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
