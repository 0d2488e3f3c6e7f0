"""Estimates as text, with no more digits than they deserve."""

import math


def format_estimates(sd: float, *values: float) -> list[str]:
    """Numbers with as many decimals as their uncertainty `sd` warrants."""
    decimals = max(0, 1 - math.floor(math.log10(sd))) if 0 < sd < math.inf else 3
    if decimals > 7 or max(map(abs, values)) > 1e13:
        return [f"{value:.3g}" for value in values]
    return [f"{value:z.{decimals}f}" for value in values]


def format_interval(spread: float, *values: float) -> list[str]:
    """The same, where the last two are limits. One just clear of zero is not rounded to zero."""
    texts = format_estimates(spread, *values)
    if values[-2] > 0 or values[-1] < 0:
        texts[-2:] = [t if float(t) else f"{v:.1g}" for t, v in zip(texts[-2:], values[-2:], strict=True)]
    return texts
