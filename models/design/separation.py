"""Whether some combination of columns separates events from non-events."""

import numpy as np

from blqq_pymc.models.design.matrix import DesignMatrix

SCREENED_ROWS = 250  # of each class, before any others are called on


def is_separated(x: DesignMatrix, z: np.ndarray, share: float = 0) -> bool:
    """Whether some direction puts no row on the wrong side of zero, and more than `share` on the right side.

    Overlap among a few rows that span the design rules that out. So a few are tried first, and
    more are added only while they contradict the direction found.
    """
    signs = np.nan_to_num(2 * z - 1)
    chosen = np.concatenate([_spanning_rows(x, np.flatnonzero(z == label)) for label in (0, 1)])
    while (direction := _escape_direction(x.at(chosen).spelled_out() * signs[chosen, None])) is not None:
        margins = signs * x.times(direction)
        wrong = np.setdiff1d(np.flatnonzero(margins < -1e-6 * margins.max()), chosen)
        if not len(wrong):
            return not share or bool(np.mean(margins > 1e-6 * margins.max()) > share)
        chosen = np.concatenate([chosen, wrong[np.argsort(margins[wrong])[: len(chosen)]]])
    return False


def _spanning_rows(x: DesignMatrix, rows: np.ndarray) -> np.ndarray:
    """An even spread of `rows`, and the extremes of any column that is constant in it."""
    spread = rows[:: max(1, len(rows) // (SCREENED_ROWS + 4 * x.width))]
    if len(spread) == len(rows):
        return rows
    flat = np.flatnonzero(np.ptp(x.at(spread).spelled_out(), axis=0) == 0).tolist()
    extremes = [rows[[(values := x.column(j)[rows]).argmin(), values.argmax()]] for j in flat]
    return np.unique(np.concatenate([spread, *extremes]))


def _escape_direction(signed: np.ndarray) -> np.ndarray | None:
    """Where Newton's method for a logistic fit runs off to, or None if it settles."""
    norms = np.sqrt(np.square(signed).sum(axis=0))
    norms[norms == 0] = 1
    signed = signed / norms
    ridge = 1e-13 * np.eye(signed.shape[1])
    beta = np.zeros(signed.shape[1])
    margins = np.zeros(len(signed))
    for _ in range(22):
        misses = 0.5 - 0.5 * np.tanh(margins / 2)
        step = np.linalg.solve((signed.T * (misses * (1 - misses))) @ signed + ridge, signed.T @ misses)
        change = signed @ step
        beta, margins = beta + step, margins + change
        if margins.min() > 0:
            return beta / norms
        if np.abs(change).max() < 1e-2:
            return None
    return step / norms
