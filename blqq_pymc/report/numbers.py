"""Shares and estimates as they are written in sentences."""

import numpy as np

from blqq_pymc.fitted.posterior import interval_levels
from blqq_pymc.fitted.rounding import format_interval

PROB = 0.95


def percent(share: float) -> str:
    """Enough digits that a rare event does not read as 0%."""
    return f"{100 * share:.1f}%" if share == 0 or share >= 0.001 else f"{100 * share:.2g}%"


def estimate(draws: np.ndarray, named: bool = True) -> str:
    """With its interval, which is `named` where no sentence has yet said what that is."""
    mean, lower, upper = format_interval(
        draws.std(), draws.mean(), *np.quantile(draws, interval_levels(PROB))
    )
    return f"{mean} ({f'{PROB:.0%} interval ' * named}{lower} to {upper})"


def estimated_percent(draws: np.ndarray, named: bool = True) -> str:
    shares = draws.mean(), *np.quantile(draws, interval_levels(PROB))
    mean, lower, upper = (percent(share) if share >= 1e-4 else "under 0.01%" for share in shares)
    return f"{mean} ({f'{PROB:.0%} interval ' * named}{lower} to {upper})"
