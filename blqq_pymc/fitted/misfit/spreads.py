"""Whether y's spread varies with the predictors (heteroscedasticity).

Each row's quantile under the model is turned into a normal score. Terms are tested against the scores' sizes,
as Glejser (1969) tests absolute residuals, and those that pass are fitted as a log-linear spread.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from blqq_pymc.fitted.misfit.tails import TailCheck
from blqq_pymc.models.problem import Problem
from blqq_pymc.models.specification import Specification

FALSE_ALARMS = 0.001  # over all the columns
MOST_TERMS, ITERATIONS = 4, 8
MOST_BANDS, BAND_ROWS = 8, 100
LEAST_CHANCE = 1e-12  # beyond which a quantile is rounding error
# A score counts as at most this many times its expected size, or a heavy tail would pass for a spread.
OUTLYING = 4.0


class VaryingSpread(NamedTuple):
    terms: list[str]
    spreads: np.ndarray  # by row, up to a factor
    quantiles: np.ndarray  # the rows', once their own spreads are allowed for

    def ratio(self, share: float) -> float:
        """Of the widest rows' spread to the narrowest rows', leaving out this share at each end."""
        narrow, wide = np.quantile(self.spreads, (share, 1 - share))
        return float(wide / narrow)


def varying_spread(
    spec: Specification, problem: Problem, check: TailCheck, quantiles: np.ndarray
) -> VaryingSpread | None:
    """`quantiles` are those of y in the check's rows, given their predictors and z."""
    rows = check.rows
    scores = ndtri(quantiles.clip(LEAST_CHANCE, 1 - LEAST_CHANCE))
    columns, owners = _candidates(spec, problem, rows)
    terms: list[str] = []
    sizes = np.abs(scores)
    expected = np.full(len(rows), sizes.mean())
    while owners.size and len(terms) < MOST_TERMS:
        left = np.minimum(sizes / expected, OUTLYING)
        correlations = np.abs((left - left.mean()) @ columns) / (len(rows) * left.std() or 1)
        best = int(np.where(np.isin(owners, terms), 0, correlations).argmax())
        p_value = 2 * ndtr(-correlations[best] * math.sqrt(len(rows)))
        if owners[best] in terms or p_value > FALSE_ALARMS / len(owners):
            break
        terms.append(str(owners[best]))
        expected = _expected_sizes(columns[:, np.isin(owners, terms)], sizes)
    if not terms:
        return None
    return VaryingSpread(terms, expected, ndtr(_restandardised(check, scores / expected, expected)))


def _restandardised(check: TailCheck, scores: np.ndarray, spreads: np.ndarray) -> np.ndarray:
    """Within bands of like spread. With one σ, the model also misplaces a narrow row's mean given its z."""
    count = np.clip(len(scores) // BAND_ROWS, 1, MOST_BANDS)
    bands = np.quantile(spreads, np.arange(1, count) / count).searchsorted(spreads)
    shifts = np.concatenate([own.law.mean_error_of_u(own.indices.binary, own.sign) for own in check.classes])
    found = np.empty(len(scores))
    for is_own in (bands == band for band in np.unique(bands)):
        design = np.column_stack([1 / spreads[is_own], shifts[is_own] / spreads[is_own]])
        left = scores[is_own] - design @ np.linalg.lstsq(design, scores[is_own])[0]
        found[is_own] = left / (left.std() or 1)
    return found


def _candidates(spec: Specification, problem: Problem, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Standardised columns, and the term of each. Every formula's are there, and also their sizes."""
    owners = np.empty(problem.design.width, object)
    for predictor in problem.predictors:
        names = spec.regressions[predictor.name].encoding.term_names
        owners[predictor.columns] = np.delete(
            names, [] if (own := predictor.priors.constant) is None else own
        )
    columns = problem.design.at(rows).spelled_out()
    varies = columns.min(axis=0) < columns.max(axis=0)
    if spec.structure and spec.structure.explaining == "continuous":  # y's own size is no predictor of it
        varies[spec.structure.positions] = False
    columns, owners = _standardised(columns[:, varies]), owners[varies]
    # The spread may be least in the middle. A 0/1 column has none.
    has_middle = ((columns > columns.min(axis=0)) & (columns < columns.max(axis=0))).any(axis=0)
    sizes = _standardised(np.abs(columns[:, has_middle]))
    return np.hstack([columns, sizes]), np.r_[owners, owners[has_middle]]


def _standardised(columns: np.ndarray) -> np.ndarray:
    centred = columns - columns.mean(axis=0)
    return centred / np.sqrt(np.einsum("ij,ij->j", centred, centred) / len(centred))


def _expected_sizes(columns: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """A gamma regression with a log link, by Fisher's scoring."""
    design = np.column_stack([np.ones(len(sizes)), columns])
    inverse = np.linalg.pinv(design.T @ design, rtol=1e-10, hermitian=True)
    logs = np.full(len(sizes), math.log(sizes.mean()))
    for _ in range(ITERATIONS):
        logs += design @ (inverse @ ((np.minimum(sizes * np.exp(-logs), OUTLYING) - 1) @ design))
    return np.exp(logs)
