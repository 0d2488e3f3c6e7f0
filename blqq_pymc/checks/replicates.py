"""Drawing replicated data sets a block at a time, and judging the real one against them."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from blqq_pymc.fitted.record import Record
from blqq_pymc.models.laws.row_law import Indices, RowLaw
from blqq_pymc.seeds import Seed, whole_seed

REPLICATES = 1000
BLOCK_CELLS = 1 << 18  # replicates times rows
INTERVAL = (0.025, 0.975)
FALSE_ALARMS = 0.05  # at most this chance of any flag in a table, if the model is right


def generator(seed: Seed) -> np.random.Generator:
    # A child stream, so that replicates never share noise with data simulated from the same seed.
    return np.random.default_rng(whole_seed(seed)).spawn(1)[0]


def draw_blocks(
    record: Record, count: int, x1: np.ndarray, x2: np.ndarray
) -> Iterator[tuple[RowLaw, Indices]]:
    """The law and the indices by (draw, row), at `count` draws, which are reused if there are too few."""
    available = record.parameters(count)
    step = max(1, BLOCK_CELLS // len(x1))
    for start in range(0, count, step):
        own = available.at(np.arange(start, min(start + step, count)) % available.draws)
        yield own.law.at(np.s_[:, None]), Indices(own.beta_binary @ x1.T, own.beta_continuous @ x2.T)


def compare(observed: np.ndarray, replicated: np.ndarray) -> pd.DataFrame:
    """One row for each statistic, given its observed value and a (replicate, statistic) array."""
    lower, upper = np.quantile(replicated, INTERVAL, axis=0)
    as_extreme = np.minimum((replicated <= observed).sum(axis=0), (replicated >= observed).sum(axis=0))
    return pd.DataFrame(
        {
            "observed": observed,
            "expected": replicated.mean(axis=0),
            "lower": lower,
            "upper": upper,
            "tail_probability": np.minimum(1, 2 * (as_extreme + 1) / (len(replicated) + 1)),
        }
    )


def with_flags(parts: list[pd.DataFrame]) -> pd.DataFrame:
    """Join the parts of a table, and flag by Bonferroni's rule, since it makes many comparisons."""
    table = pd.concat(parts, ignore_index=True)
    return table.assign(flagged=table["tail_probability"] <= FALSE_ALARMS / len(table))
