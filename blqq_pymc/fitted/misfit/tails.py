"""Whether y's tails are heavier than normal errors allow, and at which limits a risk is then wrong.

Both questions are asked of y given x and z, at the posterior's mean, so sampling by outcome does not matter.
Where y explains z, they are asked of y given x alone, with all the rows in one class.
"""

import math
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import bdtr, bdtrc

from blqq_pymc.fitted.groups import SMALL_GROUP, FittedGroups
from blqq_pymc.fitted.posterior import Posterior
from blqq_pymc.models.combinations import Feature, features_in, refused_with
from blqq_pymc.models.laws.covariance import Covariance
from blqq_pymc.models.laws.normal import NormalLaw
from blqq_pymc.models.laws.parameters import widened
from blqq_pymc.models.laws.row_law import Indices
from blqq_pymc.models.problem import Problem
from blqq_pymc.models.rows.survey import effective_size
from blqq_pymc.models.rows.weighting import UNWEIGHTED, Weighting
from blqq_pymc.models.specification import Specification

LEAST_ROWS, MOST_ROWS = 50, 3000  # of a class
LEVELS = (0.001, 0.01)  # the tails that are counted
FALSE_ALARMS = 0.001  # over all those counts
HEAVY = 1.5  # times the rows that a tail should have
LEAST_CHANCE = 1e-9  # of a row's own z; below it, rounding error swamps y's distribution
CERTAIN = 1e3  # an index at which z says nothing of y
FEWEST_BEYOND, MOST_LIMITS = 5, 100
WRONG, DOUBT = 1.25, 0.01  # a ratio of shares at a limit, and its p-value


class ClassRows(NamedTuple):
    """Some rows of one class of z, in y's units."""

    sign: float
    rows: np.ndarray  # their positions among the training rows
    law: NormalLaw  # by row, within its level of z, and with any small groups' effects averaged over
    indices: Indices
    y: np.ndarray
    beyond: np.ndarray  # where it is censored
    weights: np.ndarray  # which add up to the number of equal ones that would say as much
    clusters: np.ndarray
    stands_for: float  # the training rows' weight, for each unit of these weights


class TailCounts(NamedTuple):
    """How many of each class's rows lie below some round limits. The last limit is infinite."""

    limits: np.ndarray
    observed: np.ndarray  # (class, limit)
    expected: np.ndarray
    stands_for: np.ndarray  # by class: the training rows for each one counted


class HeavyTail(NamedTuple):
    where: str  # words for its class of z
    side: str
    level: float  # the share of rows that it should have
    share: float
    rows: np.ndarray  # those in it

    @property
    def times_due(self) -> float:
        return self.share / self.level

    @property
    def excess(self) -> float:
        """The share of its rows that should not be there."""
        return 1 - self.level / self.share


class TailCheck(NamedTuple):
    classes: list[ClassRows]

    @property
    def rows(self) -> np.ndarray:
        """The classes' end to end."""
        return np.concatenate([own.rows for own in self.classes])

    def quantiles(self) -> np.ndarray:
        """Of y in each of `rows`, under the model. A censored y's is drawn from beyond its limit."""
        rng, found = np.random.default_rng(0), [np.empty(0)]
        for own in self.classes:
            at_limit, shares = _chances_below(own, own.y), rng.random(len(own.y))
            found.append(
                np.where(own.beyond == 0, at_limit, at_limit * shares + (own.beyond > 0) * (1 - shares))
            )
        return np.concatenate(found)

    def counts(self) -> TailCounts:
        sigma = min(float(own.law.sigma.min()) for own in self.classes)
        y, beyond = np.hstack([(own.y, own.beyond) for own in self.classes])
        limits = _round_limits(y, sigma)
        # Rows can be counted only at limits within which no y is censored.
        limits = limits[
            (limits > y[beyond < 0].max(initial=-np.inf)) & (limits < y[beyond > 0].min(initial=np.inf))
        ]
        observed, expected = np.zeros((2, 2, len(limits) + 1))
        stands_for = np.zeros(2)
        for own in self.classes:
            z, order = int(own.sign > 0), own.y.argsort()
            reached = np.r_[0, own.weights[order].cumsum()]
            # A value rounded onto a limit may have come from either side.
            below, up_to = (reached[own.y[order].searchsorted(limits, side)] for side in ("left", "right"))
            observed[z], stands_for[z] = (*(below + up_to) / 2, reached[-1]), own.stands_for
            expected[z] = *(own.weights @ _chances_below(own, at) for at in limits), reached[-1]
        return TailCounts(np.append(limits, math.inf), observed, expected, stands_for)


def tail_check(
    spec: Specification,
    problem: Problem,
    posterior: Posterior,
    typical: np.ndarray,
    groups: FittedGroups | None,
) -> TailCheck:
    """At a `typical` draw."""
    scaling, classes = spec.continuous.scaling, []
    is_counted, weighting = problem.has_y, problem.weighting
    covariances: dict[int, np.ndarray] = {}
    offsets = np.broadcast_to(0.0, (2, len(problem.y)))
    if groups is not None:
        is_small = np.array([problem.size <= SMALL_GROUP * len(own.ids) for own in problem.groupings])
        is_counted, weighting, offsets = _as_independent(problem, groups, is_small)
        draws = posterior.group_draws(spec).covariances
        covariances = {k: draws[k].mean(axis=0) for k in np.flatnonzero(is_small).tolist()}
    is_pooled = _is_pooled(spec)
    for z in (1,) if is_pooled else (0, 1):
        if weighting.rows(is_own := is_counted & ((problem.z == z) | is_pooled)) < LEAST_ROWS:
            continue
        some = weighting.evenly(is_own, MOST_ROWS)
        law, indices = problem.law_at(typical, offsets[:, some], some)
        mean, y = scaling.response_centre + scaling.response_scale * np.array(
            [indices.continuous, problem.y[some]]
        )
        law = replace(law, sigma=law.sigma * scaling.response_scale)
        index = np.full(len(some), CERTAIN) if is_pooled else indices.binary
        law, indices = widened(law, Indices(index, mean), _averaged(spec, problem, covariances, some))
        law, sign = law.in_level(problem.level[some])[0], 2.0 * z - 1
        assert isinstance(law, NormalLaw)
        if (usable := law.chance_of_class(indices.binary, sign) > LEAST_CHANCE).any():
            rows = some[usable]
            weights, clusters = _weights_and_clusters(weighting, rows)
            seen = law.at(usable), indices.at(usable), y[usable], problem.censoring[rows]
            classes.append(
                ClassRows(sign, rows, *seen, weights, clusters, weighting.total(is_own) / weights.sum())
            )
    return TailCheck(classes)


def _is_pooled(spec: Specification) -> bool:
    return spec.structure is not None and spec.structure.explaining == "continuous"


def _weights_and_clusters(weighting: Weighting, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if weighting.weights is None or weighting.clusters is None:
        return np.ones(len(rows)), np.arange(len(rows))
    weights, (clusters, _) = weighting.weights[rows], pd.factorize(weighting.clusters.of_rows[rows])
    return weights * effective_size(weights) / weights.sum(), clusters


def _as_independent(
    problem: Problem, groups: FittedGroups, is_small: np.ndarray
) -> tuple[np.ndarray, Weighting, np.ndarray]:
    """Large groups' effects are given. Small groups' are averaged over, and only one row of each counts.

    It returns the rows that count and how much, and what the given effects add to each row.
    """
    (rows,) = problem.has_y.nonzero()
    for members, is_averaged in zip(problem.groupings, is_small, strict=True):
        rows = rows[np.unique(members.of_rows[rows], return_index=True)[1]] if is_averaged else rows
    offsets = problem.in_rows(groups.means * np.repeat(~is_small, np.diff(problem.first_groups)))
    weighting = UNWEIGHTED if is_small.any() else problem.weighting
    return np.isin(np.arange(len(problem.y)), rows), weighting, offsets


def _averaged(
    spec: Specification, problem: Problem, covariances: dict[int, np.ndarray], rows: np.ndarray
) -> Covariance:
    """What the effects of some groupings add to each of these rows, given each one's covariance."""
    parts = np.zeros((3, len(rows)))
    for k, covariance in covariances.items():
        columns = problem.groupings[k].columns[:, rows]
        of_y = spec.parameters.groups.layouts[k].responses[:, None]
        on_u, on_y = columns * (1 - of_y), columns * of_y * spec.continuous.scaling.response_scale
        for part, (first, second) in zip(parts, ((on_u, on_u), (on_u, on_y), (on_y, on_y)), strict=True):
            part += (first * (covariance @ second)).sum(axis=0)
    return Covariance(*parts)


def heavy_tail(spec: Specification, check: TailCheck, quantiles: np.ndarray) -> HeavyTail | None:
    """The tail that most exceeds the model's, if any clearly does. `quantiles` are of the check's rows."""
    if not check.classes:
        return None
    classes = check.classes
    weights = np.concatenate([own.stands_for * own.weights for own in classes])
    clusters = np.concatenate([own.clusters + k * MOST_ROWS for k, own in enumerate(classes)])
    z = np.concatenate([np.full(len(own.y), int(own.sign > 0)) for own in classes])
    places = {f" with {spec.class_in_words(own)}": z == own for own in np.unique(z)}
    # In a separate model the classes' tails would show ρ, which is not the point.
    if _is_pooled(spec) or (not spec.options.joint and len(places) == 2):
        places = {"": np.ones(len(z), bool)}
    found, least = None, FALSE_ALARMS / (2 * len(LEVELS) * len(places))
    for (where, is_own), level in product(places.items(), LEVELS):
        for side, is_beyond in (("lowest", quantiles < level), ("highest", 1 - quantiles < level)):
            share = np.average(is_beyond[is_own], weights=weights[is_own])
            if share <= HEAVY * level:
                continue
            surprise = _surprise((weights * is_beyond)[is_own], clusters[is_own], share, level)
            if surprise <= least:
                found, least = HeavyTail(where, side, level, share, check.rows[is_own & is_beyond]), surprise
    return found


def _surprise(weights: np.ndarray, clusters: np.ndarray, share: float, level: float) -> float:
    """The chance of such a share in a tail. Its rows count as fewer if their weights are bunched."""
    count = effective_size(np.bincount(clusters, weights))
    return float(bdtrc(round(count) - 1, round(count / share), level))


def for_heavy_tail(spec: Specification) -> str:
    """What to fit instead."""
    features = spec.options.features | features_in([side.formula for side in spec.sides.values()])
    if rivals := refused_with(Feature.MIXTURE, features):
        y, rival = spec.continuous.name, rivals[0].value
        return f"a transformation of {y}, since normal errors are needed with {rival}"
    return 'errors="mixture" (--errors mixture)'


def risk_caution(
    spec: Specification,
    counts: TailCounts,
    cause: str | None,
    limits: tuple[float, float],
    sign: float | None,
) -> str | None:
    """If the rows and the model disagree at the round limits nearest to these."""
    sign = None if _is_pooled(spec) else sign
    grid, classes = counts.limits[:-1], [z for z in (0, 1) if counts.observed[z, -1] and sign != 1 - 2 * z]
    if not len(grid) or not classes or not np.isfinite(limits).any():
        return None
    ends = [int(np.abs(grid - limit).argmin()) if math.isfinite(limit) else None for limit in limits]
    if ends[0] is not None and ends[0] == ends[1]:
        ends = [ends[0] - 1 if ends[0] else None, ends[0] + 1 if ends[0] + 1 < len(grid) else None]
    seen, due = (
        own[classes, -1 if ends[1] is None else ends[1]] - (0 if ends[0] is None else own[classes, ends[0]])
        for own in (counts.observed, counts.expected)
    )
    sizes, weights = counts.observed[classes, -1], counts.stands_for[classes]
    observed, expected = (weights @ own / (weights @ sizes) for own in (seen, due))
    is_clear = any(map(_is_beyond_chance, seen, sizes, due))
    if not is_clear or max(observed, expected) < WRONG * min(observed, expected):
        return None
    span = " and ".join(
        f"{word} {grid[end]:,.10g}"
        for word, end in zip(("above", "below"), ends, strict=True)
        if end is not None
    )
    where = "" if sign is None else f" with {spec.class_in_words(sign > 0)}"
    return (
        f"This risk is probably too {'low' if observed > expected else 'high'}. Of the training rows{where}, "
        f"{100 * observed:.2g}% have {spec.continuous.name} {span}, where normal errors expect "
        f"{100 * expected:.2g}%. {cause or f'Fit {for_heavy_tail(spec)}.'}"
    )


def _is_beyond_chance(seen: float, rows: float, due: float) -> bool:
    share = min(max(due / rows, 0), 1)
    above = bdtrc(math.floor(seen) - 1, math.ceil(rows), share) if seen >= 1 else 1.0
    return bool(2 * min(above, bdtr(math.ceil(seen), math.ceil(rows), share)) < DOUBT)


def _chances_below(rows: ClassRows, limits: float | np.ndarray) -> np.ndarray:
    law = rows.law
    return law.chance_below(rows.indices, limits, rows.sign) / law.chance_of_class(
        rows.indices.binary, rows.sign
    )


def _round_limits(y: np.ndarray, sigma: float) -> np.ndarray:
    """They stop short of the extreme rows, whose values they would give away."""
    lowest, highest = np.sort(y)[[FEWEST_BEYOND, -1 - FEWEST_BEYOND]] if len(y) >= LEAST_ROWS else (1, -1)
    least = max(sigma / 8, (highest - lowest) / MOST_LIMITS)
    step = min(own for own in 10 ** math.floor(math.log10(least)) * np.array([1.0, 2, 5, 10]) if own >= least)
    return step * np.arange(math.ceil(lowest / step), math.floor(highest / step) + 1)
