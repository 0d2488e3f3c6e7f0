"""Whether the chains can be trusted, in plain words."""

import math

import numpy as np
import pandas as pd

from blqq_pymc.errors import counted
from blqq_pymc.system.threads import available_cores, thread_pool

GREATEST_RHAT = 1.01
LEAST_ESS = 400


def mixing_table(scalars: dict[str, np.ndarray], threads: int | None = None) -> pd.DataFrame:
    """Bulk ESS, tail ESS (at the 5% and 95% quantiles) and R-hat for each parameter."""
    from blqq_pymc.steps.chains.diagnostics import mixing

    columns = list(scalars.values())
    threads = min(threads or available_cores(), len(columns))
    shares = [[columns[j] for j in share] for share in np.array_split(range(len(columns)), threads)]
    with thread_pool(threads) as pool:
        values = np.concatenate(list(pool.map(mixing, shares)))
    return pd.DataFrame(values, index=list(scalars), columns=["ess_bulk", "ess_tail", "r_hat"])


def convergence_warning(table: pd.DataFrame, sampler: str, divergences: int) -> str | None:
    values = table.to_numpy()
    if np.isnan(values[:, 0]).any():
        return "There are too few draws to tell whether the chains have converged. Ask for more draws."
    ess, rhat = values[:, :2].min(axis=1), np.nan_to_num(values[:, 2], nan=math.inf)
    faults = []
    if rhat.max() > GREATEST_RHAT:
        faults.append(
            f"the chains disagree about {table.index[rhat.argmax()]} "
            f"(R-hat {math.ceil(min(rhat.max(), 1e6) * 1000) / 1000:g}; it should be at most {GREATEST_RHAT})"
        )
    if ess.min() < LEAST_ESS:
        faults.append(
            f"the draws of {table.index[ess.argmin()]} are worth only {int(ess.min())} independent ones "
            f"(ESS should be at least {LEAST_ESS})"
        )
    if divergences:
        faults.append(f"NUTS diverged in {counted(divergences, 'draw')}, so it may have missed some regions")
    if not faults:
        return None
    remedy = "Ask for more draws" + ("." if sampler == "collapsed" else ", or use the collapsed sampler.")
    return f"The results may not be reliable: {', and '.join(faults)}. {remedy}"
