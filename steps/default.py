"""The default sampler, which has a tuned form for the paper's model and a general one for the rest."""

from __future__ import annotations

from typing import TYPE_CHECKING, TypeAlias

from blqq_pymc.models.problem import Problem
from blqq_pymc.steps.collapsed.sampler import CollapsedSampler

if TYPE_CHECKING:
    from blqq_pymc.steps.general.sampler import GeneralSampler

DefaultSampler: TypeAlias = "CollapsedSampler | GeneralSampler"


def default_sampler(problem: Problem) -> DefaultSampler:
    if not problem.is_mixture:
        return CollapsedSampler(problem)
    from blqq_pymc.steps.general.sampler import GeneralSampler  # the paper's model need not wait for it

    return GeneralSampler(problem)
