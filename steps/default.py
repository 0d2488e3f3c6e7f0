"""The default sampler, which has a tuned form for the paper's model and a general one for the rest."""

from __future__ import annotations

from typing import TYPE_CHECKING, TypeAlias

from blqq_pymc.models.problem import Problem
from blqq_pymc.steps.collapsed.sampler import CollapsedSampler

if TYPE_CHECKING:
    from blqq_pymc.steps.general.sampler import GeneralSampler
    from blqq_pymc.steps.groups.sampler import GroupSampler

DefaultSampler: TypeAlias = "CollapsedSampler | GeneralSampler | GroupSampler"


def default_sampler(problem: Problem) -> DefaultSampler:
    if not problem.is_mixture and not problem.groupings:
        return CollapsedSampler(problem)
    if problem.groupings:
        from blqq_pymc.steps.groups.sampler import GroupSampler  # the paper's model need not wait for these

        return GroupSampler(problem)
    from blqq_pymc.steps.general.sampler import GeneralSampler

    return GeneralSampler(problem)
