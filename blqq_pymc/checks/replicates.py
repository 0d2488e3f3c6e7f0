"""Drawing replicated data sets a block at a time, and judging the real one against them."""

from collections.abc import Iterator
from dataclasses import fields, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import log_ndtr, ndtr

from blqq_pymc.answers.known_groups import GivenGroups, given_groups
from blqq_pymc.checks.rows import Checked
from blqq_pymc.fitted.record import Record
from blqq_pymc.models.laws.covariance import Covariance
from blqq_pymc.models.laws.row_law import Indices, Noise, RowLaw
from blqq_pymc.seeds import Seed, whole_seed

REPLICATES = 1000
BLOCK_CELLS = 1 << 18  # replicates times rows
INTERVAL = (0.025, 0.975)
FALSE_ALARMS = 0.05  # at most this chance of any flag in a table, if the model is right


def generator(seed: Seed) -> np.random.Generator:
    # A child stream, so that replicates never share noise with data simulated from the same seed.
    return np.random.default_rng(whole_seed(seed)).spawn(1)[0]


class Replicates(NamedTuple):
    """A block of them, by (replicate, row). The law has any unknown groups' intercepts averaged out."""

    law: RowLaw
    indices: Indices
    given: GivenGroups | None = None
    unknown: np.ndarray = np.empty((0, 0))  # by (row, grouping), a number for each of those groups

    def uniforms(self, rng: np.random.Generator, given_y: bool = False) -> np.ndarray:
        """For U."""
        if self.given is None:
            return rng.random(self.indices.binary.shape)
        return ndtr(self._shared_normals(rng, "binary", given_y))

    def noise(self, rng: np.random.Generator) -> Noise:
        shape = self.indices.binary.shape
        if self.given is None:
            return Noise(-rng.standard_exponential(shape), rng.standard_normal(shape))
        return Noise(
            log_ndtr(self._shared_normals(rng, "binary", False)),
            self._shared_normals(rng, "continuous", True),
        )

    def _shared_normals(self, rng: np.random.Generator, role: str, given_other: bool) -> np.ndarray:
        """Standard normals that a group's rows share as they share that response's unexplained part.

        Each row's own law is exact. Given its z or its y, its dependence on the others is approximate.
        """
        assert self.given is not None
        errors, is_unknown = self.given.components.covariance, self.unknown >= 0
        whole = Covariance(*np.add(errors, self.given.averaged(is_unknown.mean(axis=0))))
        on_u, on_y = -whole.between / whole.of_u * given_other, -whole.between / whole.of_y * given_other
        weights = (1.0, on_y) if role == "binary" else (on_u, 1.0)
        own, parts = errors.of_sum(*weights)[:, None], Covariance(*self.given.covariances).of_sum(*weights).T
        normals = np.sqrt(own) * rng.standard_normal(self.indices.binary.shape)
        for part, numbers in zip(parts.T, self.unknown.T, strict=True):
            shared = np.sqrt(part)[:, None] * rng.standard_normal((len(part), numbers.max() + 2))
            normals += shared[:, numbers] * (numbers >= 0)
        return normals / np.sqrt(own + parts @ is_unknown.T)


def draw_blocks(record: Record, count: int, rows: Checked) -> Iterator[Replicates]:
    """At `count` draws, which are reused if there are too few."""
    (x1, x2, groups, *_), step = rows, max(1, BLOCK_CELLS // len(rows.x1))
    blocks = (np.arange(start, min(start + step, count)) for start in range(0, count, step))
    if groups is None:
        available = record.parameters(count)
        for own in (available.at(block % available.draws) for block in blocks):
            yield Replicates(
                own.law.at(np.s_[:, None]), Indices(own.beta_binary @ x1.T, own.beta_continuous @ x2.T)
            )
        return
    kept, unknown = (
        given_groups(record, count, needs_intercepts=bool((groups.known >= 0).any())),
        groups.unknown(),
    )
    for given in (kept.at(block % kept.within.draws) for block in blocks):
        law, indices = given.rows(x1, x2, groups.known)
        by_draw = replace(
            law, **{field.name: np.atleast_2d(getattr(law, field.name)).T for field in fields(law)}
        )
        yield Replicates(by_draw, Indices(indices.binary.T, indices.continuous.T), given, unknown)


def widened(replicated: np.ndarray, rows: Checked, residuals: np.ndarray, members: np.ndarray) -> np.ndarray:
    """Replicates of a survey's statistics, stretched to allow for its design (Rao and Scott, 1981).

    They treat the rows as independent, and their weights as telling nothing. Each statistic is about the
    weighted mean, over its `members`, of its `residuals` from the model. Both are by (row, statistic).
    """
    assert rows.clusters is not None
    weights = rows.weights[:, None] * members
    shares = weights / weights.sum(axis=0)
    residuals = residuals - (shares * residuals).sum(axis=0)
    assumed = (shares**2).sum(axis=0) * (shares * residuals**2).sum(axis=0)
    found = rows.clusters.covariance(rows.clusters.totals(shares * residuals)).diagonal()
    effects = np.divide(found, assumed, out=np.ones(len(found)), where=assumed > 0)
    means = replicated.mean(axis=0)
    return means + np.sqrt(np.maximum(effects, 1)) * (replicated - means)


def compare(observed: np.ndarray, replicated: np.ndarray) -> pd.DataFrame:
    """One row for each statistic, given its observed value and a (replicate, statistic) array."""
    lower, upper = np.quantile(replicated, INTERVAL, axis=0)
    as_extreme = np.minimum((replicated <= observed).sum(axis=0), (replicated >= observed).sum(axis=0))
    return pd.DataFrame(
        {
            "observed": observed,
            "expected": replicated.mean(axis=0),
            "lower": lower,
            "upper": upper,
            "tail_probability": np.minimum(1, 2 * (as_extreme + 1) / (len(replicated) + 1)),
        }
    )


def with_flags(parts: list[pd.DataFrame]) -> pd.DataFrame:
    """Join the parts of a table, and flag by Bonferroni's rule, since it makes many comparisons."""
    table = pd.concat(parts, ignore_index=True)
    return table.assign(flagged=table["tail_probability"] <= FALSE_ALARMS / len(table))
