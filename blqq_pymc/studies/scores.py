"""How well a forecast met the test rows."""

import math

import numpy as np
from sklearn.metrics import roc_auc_score

from blqq_pymc.answers.forecasts import Forecast
from blqq_pymc.errors import warn


def scores(found: Forecast, z: np.ndarray, y: np.ndarray) -> dict[str, float]:
    """A log score is the mean log predictive probability or density of what happened; higher is better."""
    if z.min() == z.max():
        warn("The test rows are all of one class, so they have no AUC.")
    values = {
        "rmspe": root_mean_square(y - found.mean),
        "rmspe_given_z": root_mean_square(y - np.choose(z, found.mean_given_z)),
        "log_score_y": found.log_density.mean(),
        "log_score_y_given_z": np.choose(z, found.log_density_given_z).mean(),
    }
    for suffix, log_chance in (("", found.log_chance), ("_given_y", found.log_chance_given_y)):
        # Rounding error must not break the ties of a model that gives every row the same odds.
        log_odds = np.round(log_chance[1] - log_chance[0], 10)
        values[f"me{suffix}"] = np.mean((log_odds > 0) != z)
        values[f"auc{suffix}"] = roc_auc_score(z, log_odds) if z.min() < z.max() else math.nan
        values[f"log_score_z{suffix}"] = np.choose(z, log_chance).mean()
    return {name: float(value) for name, value in values.items()}


def root_mean_square(errors: np.ndarray) -> float:
    return math.sqrt(np.mean(np.square(errors)))
