"""Choosing how to pass over rows and draws: by asking the law, or for a large job by compiled code."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import NamedTuple

import numpy as np

from blqq_pymc.answers import row_summaries as summaries
from blqq_pymc.answers.draw_sums import DrawSums
from blqq_pymc.answers.joint_risk import JointRisk
from blqq_pymc.answers.known_groups import GivenGroups
from blqq_pymc.answers.row_summaries import (
    BLOCK_CELLS,
    COMPILED_BLOCK_CELLS,
    LEAST_NOISE_POINTS,
    Block,
    Levels,
    Summarise,
)
from blqq_pymc.models.laws.dependence import Dependence
from blqq_pymc.models.laws.parameters import Parameters
from blqq_pymc.models.laws.row_law import NormalComponents, PredictiveLaw, RowLaw

# Work is counted in the chances that SciPy finds in the same time. These are for one row at one draw.
PREDICTION_WORK = {None: 2, "continuous": 4, "binary": 8}
JOINT_RISK_WORK, SLOPE_WORK = 16, 0.5
LEAST_COMPILED_WORK = 1 << 27  # a few seconds, which is what compiling takes
LEAST_COMPILED_DRAWS = 16  # with fewer, most lanes of a vector would be idle
KNOWN_GROUP_ROWS = 256  # at once, since each may bring columns of its own
_IS_FORCED = ContextVar("is_forced", default=False)


# From a block of rows and their law, to some of the answer's columns, each by row or by (row, draw).
OfBlock = Callable[[PredictiveLaw, Block], list[np.ndarray]]


class RowPass(NamedTuple):
    summarise: Callable[
        ..., np.ndarray
    ]  # a `Summarise`, which takes the rows' groups and `dependence` if any
    step: int  # the rows to hand it at once


def predictions(parameters: Parameters[RowLaw], given: str | None, levels: Levels, rows: int) -> RowPass:
    noise = summaries.even_noise(parameters.draws, given)
    by_law = general(parameters, partial(summaries.predictions, noise, given, levels))
    components = _worth_compiling(parameters, rows * PREDICTION_WORK[given])
    if components is None or not parameters.law.is_plain_given(given):
        return by_law
    from blqq_pymc.answers.compiled import jobs

    return _backed(jobs.predictions(parameters, components, noise, given, levels), by_law, parameters)


def risks(parameters: Parameters[RowLaw], risk: JointRisk, levels: Levels, rows: int) -> RowPass:
    by_law = general(parameters, partial(summaries.risks, risk, levels))
    if (components := _worth_compiling(parameters, rows * risk_work(risk))) is None:
        return by_law
    from blqq_pymc.answers.compiled import jobs

    return _backed(jobs.risks(parameters, components, risk, levels), by_law, parameters)


def general(parameters: Parameters[RowLaw], of_block: OfBlock) -> RowPass:
    def summarise(
        x1: np.ndarray, x2: np.ndarray, known: np.ndarray, dependence: Dependence | None = None
    ) -> np.ndarray:
        law, indices = parameters.predictive(x1, x2, dependence)
        return np.column_stack(of_block(law, Block(indices, known.reshape(len(known), -1))))

    return RowPass(summarise, max(1, BLOCK_CELLS // max(parameters.draws, LEAST_NOISE_POINTS)))


def in_groups(groups: GivenGroups, of_block: OfBlock) -> RowPass:
    """For rows that know the same groupings."""

    def summarise(
        x1: np.ndarray,
        x2: np.ndarray,
        known: np.ndarray,
        of_rows: np.ndarray,
        dependence: Dependence | None = None,
    ) -> np.ndarray:
        law, indices = groups.predictive(x1, x2, of_rows, dependence)
        return np.column_stack(of_block(law, Block(indices, known.reshape(len(known), -1))))

    return RowPass(summarise, max(1, BLOCK_CELLS // max(groups.within.draws, LEAST_NOISE_POINTS)))


def in_known_groups(
    groups: GivenGroups, of_regression: Callable[[Parameters[RowLaw], int], RowPass], rows: int
) -> RowPass:
    """For so many rows whose groups are all known. Their effects are then coefficients like any others.

    `of_regression` makes the pass, compiled if the job is large, for a model without groups.
    """

    def summarise(x1: np.ndarray, x2: np.ndarray, known: np.ndarray, of_rows: np.ndarray) -> np.ndarray:
        parameters, x1, x2 = groups.as_regression(x1, x2, of_rows)
        own = of_regression(parameters, rows)
        blocks = (slice(first, first + own.step) for first in range(0, len(x1), own.step))
        return np.vstack([own.summarise(x1[block], x2[block], known[block]) for block in blocks])

    return RowPass(summarise, KNOWN_GROUP_ROWS)


def is_large(draws: int, work: float) -> bool:
    """Whether a job with this much work for each draw repays compiling."""
    return _IS_FORCED.get() or (work * draws >= LEAST_COMPILED_WORK and draws >= LEAST_COMPILED_DRAWS)


def draw_sums(parameters: Parameters[RowLaw], work: float, risk: JointRisk | None = None) -> DrawSums:
    """`work` is the whole job's, for one draw."""
    if (components := _worth_compiling(parameters, work)) is None:
        return DrawSums(parameters, risk)
    from blqq_pymc.answers.compiled import jobs

    return jobs.CompiledSums(parameters, risk, components)


def risk_work(risk: JointRisk | None) -> int:
    if risk is None:
        return 0
    return sum(risk.has_limit) * (1 if risk.sign is None else JOINT_RISK_WORK) + risk.either


@contextmanager
def compiling_every_job() -> Iterator[None]:
    """Use compiled code however small the job, so that it is in the cache for a large one."""
    token = _IS_FORCED.set(True)
    try:
        yield
    finally:
        _IS_FORCED.reset(token)


def _worth_compiling(parameters: Parameters[RowLaw], work: float) -> NormalComponents | None:
    is_worthwhile = parameters.has_one_law and is_large(parameters.draws, work)
    return parameters.law.normal_components() if is_worthwhile else None


def _backed(compiled: Summarise, by_law: RowPass, parameters: Parameters[RowLaw]) -> RowPass:
    """The compiled pass, with the general one for the rows that it leaves unanswered."""

    def summarise(x1: np.ndarray, x2: np.ndarray, known: np.ndarray) -> np.ndarray:
        # Rows of the same level go together, so that its coefficients stay in cache.
        order = np.argsort((x1 != 0) @ np.arange(x1.shape[1], dtype=float), kind="stable")
        out = compiled(x1[order], x2[order], known[order])[np.argsort(order)]
        left = np.flatnonzero(~np.isfinite(out).all(axis=1))
        for start in range(0, len(left), by_law.step):
            own = left[start : start + by_law.step]
            out[own] = by_law.summarise(x1[own], x2[own], known[own])
        return out

    return RowPass(summarise, max(1, COMPILED_BLOCK_CELLS // max(parameters.draws, LEAST_NOISE_POINTS)))
