"""Standardisation: the outcomes that a scenario gives, averaged over rows within each draw."""

from collections.abc import Callable

import numpy as np

from blqq_pymc.answers.averaged_rows import AveragedRows, rows_encoded_at_once
from blqq_pymc.answers.draw_sums import DrawSums
from blqq_pymc.errors import InputError
from blqq_pymc.models.scenarios import Scenario, described, designs_under
from blqq_pymc.models.specification import Specification

QUANTITIES = ("probability", "mean", "risk")


def standardised(
    spec: Specification,
    sums: DrawSums,
    rows: AveragedRows,
    scenario: Scenario,
    advance: Callable[[int], None] = lambda rows: None,
) -> dict[str, np.ndarray]:
    """Each quantity's draws. `advance` is told of each further number of rows done."""
    quantities, shares = QUANTITIES[: 2 if sums.risk is None else 3], rows.shares
    totals, step = np.zeros((len(quantities), sums.parameters.draws)), rows_encoded_at_once(spec)
    for first in range(0, len(rows), step):
        own = slice(first, first + step)
        x1, x2 = designs_under(spec, rows.predictors.iloc[own], scenario)
        totals[0] += sums.of_chances(x1, shares[own])
        totals[1] += sums.of_means(x2, shares[own])
        if sums.risk is not None:
            totals[2] += sums.of_risks(x1, x2, shares[own])
        advance(len(x1))
    if not np.isfinite(totals).all():
        raise InputError(f"With {described(scenario)}, the predictions are too large to compute.")
    return {
        quantity: draws if quantity == "mean" else np.minimum(draws, 1)  # rounding can pass 1
        for quantity, draws in zip(quantities, totals, strict=True)
    }
