"""Data from the design of the paper's section 5."""

import math
import numbers
from dataclasses import dataclass

import numpy as np
import pandas as pd

from blqq_pymc.errors import InputError, require_count
from blqq_pymc.models.limits import require_memory
from blqq_pymc.seeds import Seed, whole_seed

SIGMA = math.sqrt(2)
NEIGHBOUR_CORRELATION = 0.5
EFFECT_SIZE = 3.0


@dataclass(frozen=True)
class SimulatedData:
    """Tables with the columns z, y and x1 to xp, and the truth behind them.

    The paper's fit is `bq.fit(data.train, data.binary, data.continuous, standardize=False)`.
    """

    train: pd.DataFrame
    test: pd.DataFrame
    beta_binary: pd.Series
    beta_continuous: pd.Series
    rho: float
    sigma: float = SIGMA
    binary: str = "z ~ 0 + ."
    continuous: str = "y ~ 0 + ."


def simulate(
    p: int = 10,
    sparsity: float = 0.2,
    rho: float = 0.0,
    *,
    rows: int = 100,
    test_rows: int = 100,
    seed: Seed = None,
) -> SimulatedData:
    """Draw coefficients, then training and test rows.

    Args:
        p: The number of predictors, which are normal with correlations 0.5^|i − j|.
        sparsity: As in the paper, the share of each response's coefficients that are *not* zero.
            Those are N(3, 1), with random signs and places.
        rho: The correlation of the two errors.
        rows: The number of training rows.
        test_rows: The number of test rows.
        seed: Makes the data repeatable.
    """
    require_count("p", p, 1)
    require_count("rows", rows, 1)
    require_count("test_rows", test_rows, 0)
    seed = whole_seed(seed)
    if not isinstance(sparsity, numbers.Real) or not 0 <= sparsity <= 1:
        raise InputError(f"sparsity must be a number from 0 to 1, not {sparsity!r}.")
    if not isinstance(rho, numbers.Real) or not -1 < rho < 1:
        raise InputError(f"rho must be a number strictly between -1 and 1, not {rho!r}.")
    require_memory(f"{rows + test_rows:,} rows of {p:,} predictors", 2 * (rows + test_rows) * p, "Use fewer.")
    rng = np.random.default_rng(seed)
    beta1, beta2 = (_coefficients(p, round(sparsity * p), rng) for _ in range(2))
    train, test = (_rows(count, beta1, beta2, rho, rng) for count in (rows, test_rows))
    return SimulatedData(train, test, beta1, beta2, float(rho))


def _coefficients(p: int, active: int, rng: np.random.Generator) -> pd.Series:
    beta = np.zeros(p)
    beta[rng.choice(p, active, replace=False)] = rng.normal(EFFECT_SIZE, 1, active) * rng.choice(
        [-1, 1], active
    )
    return pd.Series(beta, index=[f"x{j + 1}" for j in range(p)])


def _rows(
    count: int, beta1: pd.Series, beta2: pd.Series, rho: float, rng: np.random.Generator
) -> pd.DataFrame:
    x = rng.standard_normal((count, len(beta1)))
    for j in range(1, len(beta1)):  # these correlations are those of an AR(1) series
        x[:, j] = NEIGHBOUR_CORRELATION * x[:, j - 1] + math.sqrt(1 - NEIGHBOUR_CORRELATION**2) * x[:, j]
    shared, own = rng.standard_normal((2, count))
    z = (x @ beta1.to_numpy() + shared >= 0).astype(int)
    y = x @ beta2.to_numpy() + SIGMA * (rho * shared + math.sqrt(1 - rho**2) * own)
    return pd.DataFrame({"z": z, "y": y} | dict(zip(beta1.index, x.T, strict=True)))
