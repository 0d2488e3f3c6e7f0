"""Warm-up's windows, at whose ends a chain adapts, and what its draws so far say of its mixing."""

from collections.abc import Sequence

import numpy as np

from blqq_pymc.models.priors.table import ParameterTable
from blqq_pymc.steps.chains.diagnostics import mixing

SAMPLED_COEFFICIENTS = 8


class WarmUp:
    """The windows are fixed in advance, since PyMC 5 does not tell a step how long warm-up will be."""

    def __init__(self, table: ParameterTable, window_ends: Sequence[int]) -> None:
        self.window_ends, self.done = window_ends, 0
        self._history: list[np.ndarray] = []
        # The entries of a draw whose mixing is watched: some coefficients, and all else but the λ.
        p = table.coefficients.stop
        self.coefficients = np.unique(np.linspace(0, p - 1, SAMPLED_COEFFICIENTS).astype(int))
        self.others = p + np.flatnonzero(table.is_free[p : table["logit_r"].stop])

    @property
    def left_in_window(self) -> int:
        return next((end - self.done for end in self.window_ends if end > self.done), self.window_ends[-1])

    def observe(self, draws: np.ndarray) -> bool:
        """Note some draws, and say whether they end a window."""
        if self.done < self.window_ends[-1]:
            self._history.append(draws.copy())
        self.done += len(draws)
        return self.done in self.window_ends

    @property
    def recent(self) -> np.ndarray:
        """All but the first quarter of the draws, in which the chain may have been far from the posterior."""
        history = np.concatenate(self._history)
        return history[len(history) // 4 :]

    @property
    def latest_window(self) -> np.ndarray:
        start = max(end for end in (0, *self.window_ends) if end < self.done)
        return np.concatenate(self._history)[start:]


def autocorrelation_times(draws: np.ndarray, entries: np.ndarray) -> np.ndarray:
    """In draws, by entry: of the bulk, and of the tails. One that never moved has the draws' number."""
    sizes = mixing([draws[None, :, j] for j in entries])[:, :2]
    return np.nan_to_num(len(draws) / sizes, nan=len(draws))
