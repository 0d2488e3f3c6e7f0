"""An ordinal z's entries in the table of parameters (McKelvey and Zavoina, 1975).

z's formula keeps its intercept, as minus the mean of the thresholds, with the prior that it has for a binary
z. The gaps between neighbouring thresholds are half-normal. So two levels give the binary model, and neither
the choice of event nor the direction of the levels changes the posterior.
"""

from typing import Any

import numpy as np

from blqq_pymc.models.priors import families
from blqq_pymc.models.priors.entries import Parameter, Quantity, Values

GAPS = "threshold_gaps"
GAP_SD = 2.5
GAP_KNEE = 0.1  # of the coordinate in which a draw holds a gap


def gap_parameter(levels: int) -> Parameter:
    return Parameter(GAPS, families.HalfNormal(GAP_SD, GAP_KNEE), ("inner_level",), np.ones(levels - 2, bool))


def gap_weights(levels: int) -> np.ndarray:
    """By (gap, threshold): what each gap adds to the thresholds, whose mean is held at 0."""
    steps = np.triu(np.ones((levels - 2, levels - 1)), 1)
    return steps - steps.mean(axis=1, keepdims=True)


def centred_thresholds(values: Values, levels: int) -> Any:
    return values.math.dot(values[GAPS], gap_weights(levels)) if levels > 2 else np.zeros(1)


def threshold_quantity(levels: int) -> Quantity:
    def thresholds(values: Values) -> Any:
        return centred_thresholds(values, levels) - values.in_units("binary")[..., :1]

    return Quantity("thresholds", thresholds, ("threshold",), np.ones(levels - 1, bool))
