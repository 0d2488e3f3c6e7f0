"""The ways to compare two chances or two means, draw by draw."""

from collections.abc import Collection

import numpy as np

from blqq_pymc.answers.row_summaries import Levels
from blqq_pymc.errors import warn

RATIOS = ("ratio", "odds_ratio")
MEASURES = ("baseline", "changed", "difference", *RATIOS)
# Bounds on rounding error. A joint risk is a difference of larger terms, and keeps their error.
RELATIVE_ERROR, ABSOLUTE_ERROR = 1e-14, {"probability": 1e-300, "risk": 1e-14}
RATIO_TOLERANCE = 1e-3
TOO_NEAR = "a chance is too near 0 or 1 to divide accurately. Go by the difference."


def measure_summaries(
    quantity: str,
    baseline: np.ndarray,
    changed: np.ndarray,
    levels: Levels,
    where: str,
    ratios: Collection[str] = RATIOS,
) -> dict[str, np.ndarray]:
    """By measure, the mean and the interval. A mean of y has no ratios."""
    found = {"baseline": baseline, "changed": changed, "difference": changed - baseline}
    found = {measure: mean_and_interval(draws, levels) for measure, draws in found.items()}
    for measure in () if quantity == "mean" else ratios:
        if np.isnan(baseline).all():  # none of these rows has the predictors
            found[measure] = np.full(3, np.nan)
        else:
            bounded = _bounded_ratios(measure, quantity, baseline, changed)
            found[measure] = _ratio_summary(bounded, levels, _subject(measure, quantity, where))
    return found


def measure_draws(quantity: str, baseline: np.ndarray, changed: np.ndarray, where: str) -> np.ndarray:
    """By (measure, draw). A ratio is NaN for a mean of y, and in any draw where rounding could move it."""
    ratios = np.full((len(RATIOS), len(baseline)), np.nan)
    if quantity != "mean" and not np.isnan(baseline).all():
        for measure, out in zip(RATIOS, ratios, strict=True):
            bounded = _bounded_ratios(measure, quantity, baseline, changed)
            is_known = _is_known(*bounded)
            out[is_known] = bounded[0, is_known]
            if not is_known.all():
                warn(f"{_subject(measure, quantity, where)} is left empty in the draws where {TOO_NEAR}")
    return np.vstack([baseline, changed, changed - baseline, ratios])


def mean_and_interval(draws: np.ndarray, levels: Levels) -> np.ndarray:
    return np.array([draws.mean(), *np.quantile(draws, levels)])


def _bounded_ratios(measure: str, quantity: str, baseline: np.ndarray, changed: np.ndarray) -> np.ndarray:
    """The ratio's draws as computed, then the least and the greatest that rounding may have hidden."""
    computed = np.stack([changed, baseline])
    error = RELATIVE_ERROR * computed + ABSOLUTE_ERROR[quantity]
    moves = np.array([[0, 0], [-1, 1], [1, -1]])[..., None]
    chances = np.clip(computed + moves * error, 0, 1)
    with np.errstate(all="ignore"):
        terms = chances if measure == "ratio" else chances / (1 - chances)
        return terms[:, 0] / terms[:, 1]


def _is_known(ratio: np.ndarray, least: np.ndarray, greatest: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.isfinite(ratio) & (greatest - least <= RATIO_TOLERANCE * ratio)


def _ratio_summary(bounded: np.ndarray, levels: Levels, subject: str) -> np.ndarray:
    """A figure that rounding could move is left empty."""
    with np.errstate(all="ignore"):
        summary, least, greatest = (mean_and_interval(draws, levels) for draws in bounded)
        is_extreme = summary[0] > (1 + RATIO_TOLERANCE) * np.quantile(bounded[0], 0.975)
    is_known = _is_known(summary, least, greatest)
    if not is_known.all():
        warn(f"{subject} is left {'partly ' * bool(is_known.any())}empty: in some draws {TOO_NEAR}")
    if is_known[0] and is_extreme:
        warn(f"{subject} has a mean that rests on a few extreme draws. Go by its interval.")
    return np.where(is_known, summary, np.nan)


def _subject(measure: str, quantity: str, where: str) -> str:
    return f"The {measure.replace('_', ' ')} of the {quantity}{where}"
