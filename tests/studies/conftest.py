import numpy as np
import pandas as pd
import pytest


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
