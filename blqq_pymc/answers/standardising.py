"""Standardisation: the outcomes that a scenario gives, averaged over rows within each draw."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np

from blqq_pymc.answers.averaged_rows import AveragedRows, rows_encoded_at_once
from blqq_pymc.answers.joint_risk import JointRisk
from blqq_pymc.answers.row_summaries import BLOCK_CELLS
from blqq_pymc.errors import InputError
from blqq_pymc.models.laws.parameters import Parameters
from blqq_pymc.models.laws.row_law import RowLaw
from blqq_pymc.models.scenarios import Scenario, described, designs_under
from blqq_pymc.models.specification import Specification
from blqq_pymc.system.threads import available_cores, single_threaded_blas

QUANTITIES = ("probability", "mean", "risk")
BLOCKS_AT_ONCE = 64  # each waits with a sum for every draw


def standardised(
    spec: Specification,
    parameters: Parameters[RowLaw],
    rows: AveragedRows,
    scenario: Scenario,
    risk: JointRisk | None = None,
    advance: Callable[[int], None] = lambda rows: None,
) -> dict[str, np.ndarray]:
    """Each quantity's draws. `advance` is told of each further number of rows done."""
    quantities, shares = QUANTITIES[: 2 if risk is None else 3], rows.shares
    totals = np.zeros((len(quantities), parameters.draws))
    encoded, step = rows_encoded_at_once(spec), max(1, BLOCK_CELLS // parameters.draws)
    with single_threaded_blas(), ThreadPoolExecutor(available_cores()) as pool:
        for first in range(0, len(rows), encoded):
            own = slice(first, first + encoded)
            x1, x2 = designs_under(spec, rows.predictors.iloc[own], scenario)
            sums = partial(_weighted_sums, parameters, risk, x1, x2, shares[own])
            blocks = [slice(start, start + step) for start in range(0, len(x1), step)]
            for done in range(0, len(blocks), BLOCKS_AT_ONCE):
                totals += sum(pool.map(sums, blocks[done : done + BLOCKS_AT_ONCE]))
                advance(min(BLOCKS_AT_ONCE * step, len(x1) - done * step))
    if not np.isfinite(totals).all():
        raise InputError(f"With {described(scenario)}, the predictions are too large to compute.")
    return {
        quantity: draws if quantity == "mean" else np.minimum(draws, 1)  # rounding can pass 1
        for quantity, draws in zip(quantities, totals, strict=True)
    }


def _weighted_sums(
    parameters: Parameters[RowLaw],
    risk: JointRisk | None,
    x1: np.ndarray,
    x2: np.ndarray,
    shares: np.ndarray,
    block: slice,
) -> np.ndarray:
    law, indices = parameters.law, parameters.indices(x1[block], x2[block])
    values = [law.chance(indices.binary), law.mean(indices)]
    if risk is not None:
        values.append(law.chance_between(indices, *risk))
    return np.array([shares[block] @ by_row for by_row in values])
