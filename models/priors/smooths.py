"""The smooths' entries in the table of parameters.

A smooth's penalised coefficients are independent normals with one standard deviation, τ. It is the root mean
square of the curve's departure from its line, a priori. τ / (1 + τ) ~ Beta(½, 1), which has enough mass near
zero to keep a straight line straight, and a tail long enough for any curve.
"""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from blqq_pymc.models.design.smooth_terms import Smooth
from blqq_pymc.models.priors import families
from blqq_pymc.models.priors.coefficients import CoefficientPriors
from blqq_pymc.models.priors.entries import Parameter, Quantity, Values

LOG_SMOOTH_SD = "log_smooth_sd"
SMOOTH_SHAPE = 0.5
VAGUE = 1e-6  # a precision that keeps an ordinary coefficient's information invertible


def all_smooths(coefficients: Mapping[str, CoefficientPriors]) -> list[Smooth]:
    """Each with its predictor's name before its own, and its columns counted among all the coefficients."""
    found, first = [], 0
    for name, own in coefficients.items():
        for smooth in own.smooths:
            found.append(
                Smooth(f"{name}, {smooth.name}", first + smooth.start, first + smooth.stop, smooth.lines)
            )
        first += len(own.means)
    return found


def smooth_parameter(smooths: Sequence[Smooth]) -> Parameter:
    return Parameter(
        LOG_SMOOTH_SD, families.LogitBeta(SMOOTH_SHAPE, 1.0), ("smooth",), np.ones(len(smooths), bool)
    )


def smooth_quantity(smooths: Sequence[Smooth]) -> Quantity:
    return Quantity(
        "smooth_edf", partial(_degrees_of_freedom, smooths), ("smooth",), np.ones(len(smooths), bool), False
    )


def smooth_precisions(smooths: Sequence[Smooth], log_sds: np.ndarray, size: int) -> np.ndarray:
    """Of each coefficient, at the median of the draws, or 0 if it is not penalised."""
    precisions = np.zeros(size)
    for k, smooth in enumerate(smooths):
        precisions[smooth.start : smooth.stop] = np.exp(-2 * np.median(log_sds[..., k]))
    return precisions


def _degrees_of_freedom(smooths: Sequence[Smooth], values: Values) -> np.ndarray:
    """At each draw of τ: the trace of the smooth's part of the hat matrix, with 1 for its straight line.

    It is approximate, since the information is that at the mode, and the other smooths are at their medians.
    """
    information, log_sds = values.information, values[LOG_SMOOTH_SD]
    precision = information + np.diag(smooth_precisions(smooths, log_sds, len(information)) + VAGUE)
    found = np.empty_like(log_sds)
    for k, (_, start, stop, lines) in enumerate(smooths):
        own, rest = slice(start, stop), np.r_[:start, stop : len(information)]
        across = information[rest, own]
        given_rest = (
            information[own, own] - across.T @ np.linalg.lstsq(precision[np.ix_(rest, rest)], across)[0]
        )
        ratios = np.exp(2 * log_sds[..., k, None]) * np.linalg.eigvalsh(given_rest).clip(0)
        found[..., k] = lines + (ratios / (1 + ratios)).sum(axis=-1)
    return found
