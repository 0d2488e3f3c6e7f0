"""Data on which the likelihood alone cannot settle some parameters, so that the prior does."""

import math

import numpy as np
import pandas as pd

from blqq_pymc.errors import counted, listing
from blqq_pymc.models.cautions.groups import group_faults
from blqq_pymc.models.cautions.selection import placeholder_fault, selection_faults
from blqq_pymc.models.cautions.survey import survey_faults
from blqq_pymc.models.design.encoding import Encoding
from blqq_pymc.models.design.matrix import DesignMatrix
from blqq_pymc.models.design.separation import is_separated
from blqq_pymc.models.laws.mixture import SHIFT_SD
from blqq_pymc.models.problem import Problem
from blqq_pymc.models.specification import Specification

UNEXPLAINED = 1e-5  # the share of y's variance that rounding a derived column might leave
# As shares of the smaller class: rows that may be miscoded, and rows whose y may be rounded onto a limit.
MISCODED, TIED = 0.01, 0.2
COINCIDENCE = 1e-4  # the greatest chance that unrelated responses look like a cut
HEAPED = 0.2  # the share of rows at one value of y that may capture a mixture's component
MOST_ROWS = 20_000  # that are searched for a level without spread
ROWS_A_COLUMN = 5  # in the smaller class; with fewer, separation is common by chance


def degeneracies(spec: Specification, problem: Problem) -> list[str]:
    """A plain-language warning for each kind of degeneracy found."""
    p1, z_name, y_name = problem.binary_size, spec.binary.name, spec.continuous.name
    with_z, with_y = map(problem.weighting.rows, (problem.has_z, problem.has_y))
    found = _rank_faults(problem.gram[:p1, :p1], spec.binary.encoding, with_z)
    found += _rank_faults(problem.continuous_gram, spec.continuous.encoding, with_y)
    if separated := problem.is_separated:
        found.append(
            "The predictors separate events from non-events, wholly or in some group of rows. The posterior "
            "is proper, but the size of the binary coefficients involved is set by the prior."
        )
    if determining := _determining_terms(spec, problem):
        found.append(
            f"The predictors determine {y_name}, exactly or nearly so, through {listing(determining)}. What "
            "is left may be only rounding, and then sigma, rho and the intervals mean nothing. Leave out any "
            f"predictor that {y_name} was computed from, or that restates it."
        )
    if placeholder := placeholder_fault(spec, problem):
        found.append(placeholder)
    elif relation := _relation_to_y(spec, problem, separated or bool(determining)):
        found.append(
            f"{z_name} {relation}. It then says nothing new, and rho may be pushed to 1 or −1. For the "
            f"chance that {y_name} passes a limit, use risk(event=None)."
        )
    found += selection_faults(spec, problem) + _mixture_faults(spec, problem) + group_faults(spec, problem)
    found += survey_faults(spec, problem) + _spread_faults(spec, problem)
    return list(dict.fromkeys(found))


def _mixture_faults(spec: Specification, problem: Problem) -> list[str]:
    if not problem.is_mixture:
        return []
    y, name, found = problem.y[problem.weighting.looked_at(problem.has_y)], spec.continuous.name, []
    most = np.unique(y, return_counts=True)[1].max()
    if most > max(HEAPED * len(y), 5):
        found.append(
            f"{most / len(y):.0%} of the rows have one value of {name}. A component can close in on a heap "
            "like that, and then describes the heap and not the tail. Check that sigma is not near zero."
        )
    if not spec.options.standardize and problem.sd_of_y > 2 * SHIFT_SD:
        found.append(
            f"With standardize=False, the prior on the wider component's shift has sd {SHIFT_SD:g} in the "
            f"units of {name}, whose own sd is {problem.sd_of_y:.3g}. That can hold the shift near zero. "
            "Standardise, or change the units."
        )
    return found


def _spread_faults(spec: Specification, problem: Problem) -> list[str]:
    """Rows that have a σ of their own, and one value of y."""
    columns = next((own.columns for own in problem.predictors if own.name == "sigma"), None)
    if columns is None:
        return []
    rows = problem.weighting.evenly(problem.has_y, MOST_ROWS)
    x = np.column_stack([np.ones(len(rows)), *(problem.design.column(j)[rows] for j in columns)])
    patterns, cells = np.unique(x, axis=0, return_inverse=True)
    by_cell = pd.Series(np.where(problem.censoring[rows] == 0, problem.y[rows], np.inf)).groupby(
        cells.ravel()
    )
    sizes, least = by_cell.size().to_numpy(), by_cell.min().to_numpy()
    leverages = (patterns * np.linalg.pinv(patterns).T).sum(axis=1)  # which is 1 if a cell's σ is free
    is_flat = (leverages > 1 - 1e-8) & (sizes > 1) & (least == by_cell.max().to_numpy()) & np.isfinite(least)
    if not is_flat.any():
        return []
    y, value, size = spec.continuous.name, spec.y_in_words(least[is_flat][0]), sizes[is_flat][0]
    return [
        f"{y} is {value} in all {size:,} rows of a level that has a sigma of its own. That sigma then falls "
        f"toward zero, and the fit may not converge. If the value is a limit on {y}, declare it with "
        "censored= (--censored). Otherwise give sigma fewer terms."
    ]


def _determining_terms(spec: Specification, problem: Problem) -> list[str]:
    beta, side = problem.least_squares[0], spec.continuous
    spare_rows, variance = problem.size_with_y - len(beta), problem.sd_of_y**2
    if spare_rows < 5 or problem.residual_squares > UNEXPLAINED * variance * spare_rows:
        return []
    rows = problem.weighting.looked_at(problem.has_y)
    spreads = np.array([problem.design.column(j)[rows].std() for j in problem.continuous_columns])
    matters = np.square(beta * spreads) > UNEXPLAINED * variance
    return list(dict.fromkeys(np.array(side.encoding.term_names)[matters].tolist()))


def _relation_to_y(spec: Specification, problem: Problem, is_explained: bool) -> str | None:
    """How z is derived from y, if it is. `is_explained` if the predictors alone may separate the classes."""
    name = spec.continuous.name
    if spec.binary.formula.response_columns == spec.continuous.formula.response_columns:
        return f"comes from the same column as {name}"
    classes = problem.y_by_class
    smaller, rows = min(map(len, classes)), sum(map(len, classes))
    log_orderings = math.lgamma(rows + 1) - sum(math.lgamma(len(own) + 1) for own in classes)
    if not smaller or rows * math.exp(-log_orderings) > COINCIDENCE:
        return None
    if (exceptions := min(_exceptions(*classes), _exceptions(*classes[::-1]))) < math.inf:
        is_whole = rows == problem.weighting.rows(problem.has_y & problem.has_z)
        strays = counted(int(exceptions), "row") if is_whole else "a few rows"
        return f"is a cut of {name}" + f", but for {strays}" * bool(exceptions)
    if not is_explained and smaller >= ROWS_A_COLUMN * problem.binary_size and _is_separated_given_y(problem):
        return f"is a cut of {name}, at a limit that depends on the predictors"
    return None


def _exceptions(inner: np.ndarray, outer: np.ndarray) -> float:
    """How many rows break the rule that `inner` lies between two limits; infinite if more than a few do."""
    smaller = min(len(inner), len(outer))
    spare = int(MISCODED * smaller)
    # A few rows show most classes to overlap, without a sort.
    few = np.sort(inner[:: 1 + len(inner) // 100])
    if _count_within(outer, few[len(few) // 4], few[3 * len(few) // 4]) > spare:
        return math.inf
    inner, outer = np.sort(inner), np.sort(outer)
    # At each end, a few inner rows may be given up so that more outer ones lie beyond the limit.
    given_up, lows, highs = np.arange(spare + 1), inner[: spare + 1], inner[::-1][: spare + 1]
    below, above = outer.searchsorted(lows, "right"), len(outer) - outer.searchsorted(highs)
    low, high = (given_up - below).argmin(), (given_up - above).argmin()
    wrong = low + high + _count_within(outer, lows[low], highs[high])
    tied = sum(min(np.sum(inner == limit), np.sum(outer == limit)) for limit in {lows[low], highs[high]})
    return int(wrong + tied) if wrong <= spare and tied <= TIED * smaller else math.inf


def _count_within(values: np.ndarray, low: float, high: float) -> int:
    return int(np.count_nonzero((low < values) & (values < high)))


def _is_separated_given_y(problem: Problem) -> bool:
    """Separation in all rows implies it in some, so the whole design is seldom copied."""
    complete = np.flatnonzero(problem.has_y & problem.has_z)
    x = problem.design.leading(problem.binary_size)
    return all(
        is_separated(x.at(rows).joined(DesignMatrix.of(problem.y[rows, None]), [0]), problem.z[rows], 0.8)
        for rows in (complete[:: 1 + len(complete) // 2000], complete)
    )


def _rank_faults(gram: np.ndarray, encoding: Encoding, rows: int) -> list[str]:
    """Among the ordinary terms. A smooth's penalty settles what the rows leave open."""
    (ordinary,) = np.nonzero(~encoding.is_penalised)
    gram, names = gram[np.ix_(ordinary, ordinary)], [encoding.names[j] for j in ordinary]
    if len(names) > rows:
        return [
            f"There are more coefficients ({len(names):,}) than rows ({rows:,}). "
            "The posterior is proper, but leans on the prior."
        ]
    norms = np.sqrt(np.diag(gram))
    norms[norms == 0] = 1
    values, vectors = np.linalg.eigh(gram / np.outer(norms, norms))
    involved = np.square(vectors[:, values < 1e-12 * len(names)]).sum(axis=1) > 1e-8
    if not involved.any():
        return []
    return [
        f"These columns are constant or collinear: {listing(np.array(names)[involved].tolist())}. "
        "The data cannot tell their effects apart, so the prior shares them out."
    ]
