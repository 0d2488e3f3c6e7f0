"""One fit of each kind, with few draws, for what must hold of any draws."""

import numpy as np
import pytest
from fits import SURVEY, WEAK, fit_terms, unsampled_fit
from simulator import grouped_rows


@pytest.fixture(scope="session")
def dose_rows():
    rows = grouped_rows(240, seed=3, g=30)
    place = np.arange(len(rows))
    dose = rows.g % 4 * 1.0
    extras = {
        "n": place % 3 + 2 * (rows.x > 0),
        "weight": 1 + 4 * (rows.x > 0),
        "stratum": place // 120,
        "psu": place % 6,
    }
    return rows.assign(
        dose=dose,
        z=np.maximum(rows.z * (place % 3 == 0), place % 5 < dose),
        y=rows.y - dose / 2,
        limit=rows.x / 2 - 1,
        **extras,
    )


@pytest.fixture(scope="session", params=["plain", "counts", "survey", "groups", "mixture in groups"])
def dose_fit(request, dose_rows):
    """Of `dose + x`. The groups' draws are made up, with a dose that does harm."""
    if "groups" not in request.param:
        options = {"counts": {"counts": "n"}, "survey": {"survey": SURVEY}}.get(request.param, {})
        return fit_terms(dose_rows, "dose + x", priors=WEAK, draws=12, chains=2, **options)
    terms, errors = "dose + x + (1 | g)", "normal" if request.param == "groups" else "mixture"
    slopes = {"binary": [-1, 0.7, 0.4], "continuous": [0, -0.5, -0.5]}
    return unsampled_fit(dose_rows, f"z ~ {terms}", f"y ~ {terms}", draws=12, errors=errors, about=slopes)
