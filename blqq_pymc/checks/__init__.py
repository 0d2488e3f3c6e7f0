"""Whether the data look like what the fitted model would produce."""

from blqq_pymc.checks.probabilities import calibration
from blqq_pymc.checks.within_classes import posterior_predictive

__all__ = ["calibration", "posterior_predictive"]
