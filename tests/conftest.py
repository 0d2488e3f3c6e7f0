import warnings

import numpy as np
import pandas as pd
import pytest

import blqq_pymc as bq


@pytest.fixture(scope="session")
def model_rows():
    """Rows that the model describes exactly."""

    def simulate(count, seed, intercept=-0.5):
        x, w, of_u, own = np.random.default_rng(seed).standard_normal((4, count))
        z = (intercept + 0.7 * x + of_u > 0).astype(float)
        y = 50 + 3 * x - 2 * w + 5 * (-0.6 * of_u + 0.8 * own)
        return pd.DataFrame({"z": z, "y": y, "x": x, "w": w})

    return simulate


@pytest.fixture(scope="session")
def quick_fit():
    def fit(data, binary="z ~ x + w", continuous="y ~ x + w", **settings):
        settings = {"draws": 300, "chains": 2, "cores": 1, "seed": 1, "progressbar": False} | settings
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", bq.BLQQWarning)
            return bq.fit(data, binary, continuous, **settings)

    return fit


@pytest.fixture(scope="session")
def sound_fit(model_rows, quick_fit):
    return quick_fit(model_rows(600, seed=1), draws=1000)


@pytest.fixture(scope="session")
def rowless_fit(sound_fit, tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "fit.nc"
    sound_fit.save(path)
    return bq.load(path)


@pytest.fixture(scope="session")
def births_fit(quick_fit):
    return quick_fit(bq.examples.births(), "preterm ~ smoker", "weight_g ~ smoker")


@pytest.fixture(scope="session")
def awkward_fit(model_rows, quick_fit):
    """Names and labels that HTML, mathtext or a spreadsheet would interpret."""
    rows = model_rows(300, seed=2)
    rows["z"] = np.where(rows["z"] == 1, "<i>$yes^$</i>", "no")
    rows = rows.rename(columns={"x": "<script>$a_{$</script>", "w": "=1+1", "y": "<u>$y^$"})
    return quick_fit(rows, "z ~ .", "`<u>$y^$` ~ .", event="<i>$yes^$</i>", prevalence=0.2, chains=1)


@pytest.fixture(scope="session")
def make_births():
    """Rows from the joint model, in awkward units, with rho = -0.6."""

    def make(rows, seed=0):
        rng = np.random.default_rng(seed)
        age, smoker = rng.normal(28, 6, rows), rng.integers(0, 2, rows)
        shared, own = rng.standard_normal((2, rows))
        preterm = (-1.8 + 0.05 * age + 0.5 * smoker + shared > 0).astype(int)
        weight = 2600 + 25 * age - 300 * smoker + 500 * (-0.6 * shared + 0.8 * own)
        return pd.DataFrame({"preterm": preterm, "weight": weight, "age": age, "smoker": smoker})

    return make
