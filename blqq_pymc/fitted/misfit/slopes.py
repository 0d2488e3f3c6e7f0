"""Noticing that groups differ in a slope which the model takes to be the same in all of them."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import fdtrc, log_ndtr, ndtri, ndtri_exp

from blqq_pymc.fitted.groups import FittedGroups
from blqq_pymc.models.design import quoting
from blqq_pymc.models.design.side import Side
from blqq_pymc.models.laws.normal import LOG_ROOT_TWO_PI
from blqq_pymc.models.problem import Problem
from blqq_pymc.models.rows.groups import Members
from blqq_pymc.models.specification import Specification

FALSE_ALARMS = 1e-4  # for each predictor, under normal errors
LEAST_RATIO = 1.5  # of the slopes' variance to what the rows' errors explain. A heavy tail can give less
LEAST_SCORE = -ndtri(FALSE_ALARMS)  # for z, in standard errors
LEAST_SPARE_ROWS, MOST_PREDICTORS = 20, 50


def slope_cautions(
    spec: Specification,
    problem: Problem,
    rows: pd.DataFrame | None,
    typical: np.ndarray,
    groups: FittedGroups | None,
) -> list[str]:
    """For each term such as (1 | id), a warning that names the predictor whose slopes differ most clearly."""
    if groups is None or rows is None:
        return []
    law, (index, mean) = problem.law_at(typical, problem.in_rows(groups.means))
    tests = (
        partial(_evidence_in_z, index=index),
        partial(_evidence_in_y, errors=_errors_of_y(problem, mean, law.sigma)),
    )
    cautions = []
    for members in problem.groupings:
        with_slopes = [slope.response for slope in members.grouping.slopes]
        for response in np.setdiff1d(np.flatnonzero(members.grouping.in_formulas), with_slopes):
            side = list(spec.sides.values())[response]
            evidence = {
                name: tests[response](problem, members, x) for name, x in _numbers(side, rows).items()
            }
            if evidence and evidence[name := max(evidence, key=evidence.__getitem__)] > 0:
                cautions.append(_caution(side, members, name, problem.is_mixture))
    return cautions


def _numbers(side: Side, rows: pd.DataFrame) -> dict[str, np.ndarray]:
    names = [name for name in side.formula.predictors_of_mean if rows[name].dtype.kind in "biuf"]
    return {name: rows[name].to_numpy(float, na_value=0) for name in names[:MOST_PREDICTORS]}


def _errors_of_y(problem: Problem, mean: np.ndarray, sigma: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's residual and its precision. A censored y's residual is drawn from beyond its limit."""
    scores, beyond = np.where(problem.has_y, problem.y - mean, 0) / sigma, problem.censoring
    if (at := beyond != 0).any():
        log_uniform = -np.random.default_rng(0).standard_exponential(at.sum())
        scores[at] = -beyond[at] * ndtri_exp(log_uniform + log_ndtr(-beyond[at] * scores[at]))
    return scores * sigma, problem.has_y / sigma**2


def _evidence_in_y(
    problem: Problem, members: Members, x: np.ndarray, errors: tuple[np.ndarray, np.ndarray]
) -> float:
    """The F ratio for a slope in each group against a common one, or 0 if it is not notable."""
    weights, groups = problem.weights * errors[1], members.of_rows
    residuals = _centred(errors[0], groups, weights)
    scores, information = _scores(x, weights * residuals, groups, weights)
    spare_rows = problem.size_with_y - np.count_nonzero(np.bincount(groups, weights)) - len(scores)
    if len(scores) < 2 or spare_rows < LEAST_SPARE_ROWS:
        return 0.0
    explained = (scores**2 / information).sum()
    between = (explained - scores.sum() ** 2 / information.sum()) / (len(scores) - 1)
    ratio = between / max((weights @ residuals**2 - explained) / spare_rows, np.finfo(float).tiny ** 0.5)
    is_notable = ratio > LEAST_RATIO and fdtrc(len(scores) - 1, spare_rows, ratio) < FALSE_ALARMS
    return float(ratio) if is_notable else 0.0


def _evidence_in_z(problem: Problem, members: Members, x: np.ndarray, index: np.ndarray) -> float:
    """The score statistic for a variance of slopes (Lin, 1997), or 0 if it is not notable.

    Its standard error comes from the groups themselves, since rare events make the scores far from normal.
    """
    weights, signs = problem.weights * problem.has_z, np.nan_to_num(2 * problem.z - 1)
    log_density = -0.5 * index**2 - LOG_ROOT_TWO_PI
    residuals = weights * signs * np.exp(log_density - log_ndtr(signs * index))
    precisions = weights * np.exp(2 * log_density - log_ndtr(index) - log_ndtr(-index))
    scores, information = _scores(x, residuals, members.of_rows, precisions)
    if not len(scores) or problem.is_mixture:
        return 0.0
    excesses = (scores - information * scores.sum() / information.sum()) ** 2 - information
    score = excesses.sum() / np.linalg.norm(excesses)
    return float(score) if score > LEAST_SCORE else 0.0


def _scores(
    x: np.ndarray, residuals: np.ndarray, groups: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For a slope of its own, in each group within which x varies: the score and the information."""
    centred = _centred(x - x.mean(), groups, weights)
    information = np.bincount(groups, weights * centred**2)
    varies = information > 1e-12 * x.var() * np.bincount(groups, weights) + np.finfo(float).tiny
    return np.bincount(groups, centred * residuals)[varies], information[varies]


def _centred(values: np.ndarray, groups: np.ndarray, weights: np.ndarray) -> np.ndarray:
    sizes = np.bincount(groups, weights)
    return values - (np.bincount(groups, weights * values) / np.where(sizes > 0, sizes, 1))[groups]


def _caution(side: Side, members: Members, predictor: str, is_mixture: bool) -> str:
    spelled = [
        quoting.with_backquotes(quoting.identifier(name)) for name in (predictor, *members.grouping.columns)
    ]
    ids = ":".join(spelled[1:])
    return (
        f"The groups of {members.grouping.name!r} differ in the slope of {side.name} on {predictor}, which "
        f"the model takes to be the same in all. So the intervals of {predictor} and its interactions are "
        f"too narrow. In that formula, write (1 + {spelled[0]} | {ids}) in place of (1 | {ids})"
        f"{', with normal errors' * is_mixture}."
    )
