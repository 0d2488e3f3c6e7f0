"""Which sampler a problem gets, and which parts plug into the engine for it."""

from collections.abc import Callable

from blqq_pymc.models.combinations import Feature, features_of, require_compatible
from blqq_pymc.models.laws.mixture import MixtureLaw
from blqq_pymc.models.laws.normal import NormalLaw
from blqq_pymc.models.laws.row_law import RowLaw
from blqq_pymc.models.problem import Problem
from blqq_pymc.steps.chains.chain import DefaultSampler, Sampler
from blqq_pymc.steps.collapsed.sampler import CollapsedSampler
from blqq_pymc.steps.engine.law import CompiledLaw
from blqq_pymc.steps.engine.normal import CompiledNormal
from blqq_pymc.steps.engine.sampler import EngineSampler
from blqq_pymc.steps.groups.sampler import GroupSampler
from blqq_pymc.steps.holmes_held.sampler import HolmesHeldSampler
from blqq_pymc.steps.mixture.law import CompiledMixture

COMPILED_LAWS: dict[type[RowLaw], Callable[[Problem], CompiledLaw]] = {
    NormalLaw: CompiledNormal,
    MixtureLaw: CompiledMixture,
}


def compiled_law(problem: Problem) -> CompiledLaw:
    return COMPILED_LAWS[problem.law](problem)


def default_sampler(problem: Problem) -> DefaultSampler:
    if problem.groupings:
        return GroupSampler(compiled_law(problem))
    if problem.law is NormalLaw:
        return CollapsedSampler(problem)
    return EngineSampler(compiled_law(problem))


def holmes_held_sampler(problem: Problem) -> Sampler:
    require_compatible({Feature.HOLMES_HELD, *features_of(problem)})
    return HolmesHeldSampler(problem, CollapsedSampler(problem).dispersed_start)
