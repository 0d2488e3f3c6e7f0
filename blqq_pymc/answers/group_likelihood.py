"""Each training row's log likelihood given the rest of its group, where that group is small.

Given a small group's own effects, leaving a row out would move them too far for importance sampling. So
they are integrated out. Of a row's several groups only the smallest is; the others' effects are given.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from blqq_pymc.answers.effect_integrals import GroupRows, left_out_log_densities
from blqq_pymc.answers.known_groups import given_groups
from blqq_pymc.fitted.groups import SMALL_GROUP
from blqq_pymc.fitted.record import Record
from blqq_pymc.models.design.responses import Outcomes
from blqq_pymc.models.laws.extended import ExtendedLaw


class Batch(NamedTuple):
    """Whole groups of one grouping, or rows that need no others."""

    grouping: int | None
    rows: np.ndarray
    groups: np.ndarray  # of those rows, ascending
    places: np.ndarray  # of each among the positions asked for, or −1


class GroupLikelihood:
    def __init__(self, record: Record, outcomes: Outcomes, draws: np.ndarray) -> None:
        """`draws` are among those at which the groups' effects were kept."""
        groups = record.fitted_groups("The log likelihood")
        assert groups.of_rows is not None
        self.given, self.outcomes, self.of_rows = given_groups(record).at(draws), outcomes, groups.of_rows
        self.counts = record.weighting.times(np.ones(len(self.of_rows))).astype(np.intp)
        sizes = groups.sizes_of(record.specification, self.of_rows)
        sizes[self.of_rows < 0] = SMALL_GROUP + 1  # without an id there is nothing to integrate
        self.integrated = np.where(sizes.min(axis=1) <= SMALL_GROUP, sizes.argmin(axis=1), -1)

    def batches(self, positions: np.ndarray, size: int) -> Iterator[Batch]:
        """Of about this many rows, which between them hold the distinct positions."""
        places = np.full(len(self.of_rows), -1)
        places[positions] = np.arange(len(positions))
        for k in np.unique(self.integrated[positions]).tolist():
            is_own = (self.integrated == k) & (places >= 0)
            groups = self.of_rows[:, k] if k >= 0 else np.arange(len(places))
            (rows,) = np.nonzero(np.isin(groups, groups[is_own]))
            rows = rows[groups[rows].argsort(kind="stable")]
            whole = Batch(k if k >= 0 else None, rows, groups[rows], np.where(is_own, places, -1)[rows])
            yield from (part(whole, own) for own in slices(whole, size))

    def of_batch(self, batch: Batch, x1: np.ndarray, x2: np.ndarray) -> np.ndarray:
        """By (row, draw). A small group is integrated with every copy of its rows."""
        if batch.grouping is None or (counts := self.counts[batch.rows]).max() == 1:
            return self._of_copies(batch, x1, x2)
        copies = np.repeat(np.arange(len(counts)), counts)
        return self._of_copies(part(batch, copies), x1[copies], x2[copies])[counts.cumsum() - 1]

    def _of_copies(self, batch: Batch, x1: np.ndarray, x2: np.ndarray) -> np.ndarray:
        given, outcomes, known = self.given, self.outcomes.at(batch.rows), self.of_rows[batch.rows]
        values = np.full((len(known), given.within.draws), np.nan)
        if batch.grouping is not None:
            is_integrated = np.arange(known.shape[1]) == batch.grouping
            others, sizes = np.where(is_integrated, -1, known), np.unique_counts(batch.groups).counts
            if (lone := np.repeat(sizes == 1, sizes)).any():  # which has a closed form
                widened, indices = given.rows(x1[lone], x2[lone], others[lone])
                values[lone] = widened.log_likelihood(indices, outcomes.at(lone), None)
            has_slopes = given.spreads.groupings[batch.grouping].slopes
            has_grid = not has_slopes and given.record.specification.law is not ExtendedLaw
            integrate = self._by_quadrature if has_grid else self._by_sampling
            if not lone.all():
                values[~lone] = integrate(part(batch, ~lone), x1[~lone], x2[~lone], others[~lone])
        # Importance sampling stays valid if only some draws have the intercepts integrated out.
        if (left := np.isnan(values).any(axis=1)).any():
            law, indices = (
                given.within.law_within_groups(x2[left]),
                given.indices(x1[left], x2[left], known[left]),
            )
            drawn = law.log_likelihood(indices, outcomes.at(left), None)
            values[left] = np.where(np.isnan(values[left]), drawn, values[left])
        return values

    def _by_quadrature(self, batch: Batch, x1: np.ndarray, x2: np.ndarray, others: np.ndarray) -> np.ndarray:
        """For intercepts and a sum of normal laws, given the `others` of the rows' groups."""
        from blqq_pymc.answers.compiled import group_integrals, normal_group_integrals

        given, (z, y, _), components = self.given, self.outcomes.at(batch.rows), self.given.components(x2)
        root = np.array(given.spreads.added(None, None, np.arange(others.shape[1]) == batch.grouping).root)
        has_every_y = ~np.isin(batch.groups, batch.groups[np.isnan(y)])
        needs_one_dimension = (len(components.share) == 1) & has_every_y
        values = np.empty((len(z), given.within.draws))
        for own, integrate in (
            (needs_one_dimension, normal_group_integrals.left_out_densities),
            (~needs_one_dimension, group_integrals.left_out_densities),
        ):
            if own.any():
                index, mean = given.indices(x1[own], x2[own], others[own])
                starts = np.cumsum([0, *np.unique_counts(batch.groups[own]).counts])
                block = group_integrals.Block(
                    starts, index, y[own, None] - mean, np.nan_to_num(2 * z[own] - 1)
                )
                values[own] = integrate(components, root, block)
        return values

    def _by_sampling(self, batch: Batch, x1: np.ndarray, x2: np.ndarray, others: np.ndarray) -> np.ndarray:
        """By importance sampling, for any law and any number of effects."""
        given, values = self.given, []
        indices, is_integrated = given.indices(x1, x2, others), np.arange(others.shape[1]) == batch.grouping
        for own in slices(batch, 1):
            rows, law = batch.rows[own], given.within.law_within_groups(x2[own])
            loadings = given.loadings(x1[own], x2[own], np.where(is_integrated, self.of_rows[rows], -1))
            of_rows = partial(law.log_likelihood, outcomes=self.outcomes.at(rows), rates=None)
            group = GroupRows(indices.at(own), loadings, np.atleast_2d(law.sigma), of_rows)
            rng = np.random.default_rng(batch.groups[own][0])
            values.append(left_out_log_densities(group, np.arange(given.within.draws), rng))
        return np.vstack(values)


def slices(batch: Batch, size: int) -> list[slice]:
    cuts = np.unique(np.r_[batch.groups.searchsorted(batch.groups[::size]), len(batch.rows)]).tolist()
    return list(map(slice, cuts, cuts[1:]))


def part(batch: Batch, own: slice | np.ndarray) -> Batch:
    return Batch(batch.grouping, batch.rows[own], batch.groups[own], batch.places[own])
