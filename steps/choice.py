"""Which sampler a problem gets, and which parts plug into the engine for it."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from blqq_pymc.compiler.pointers import FUNCTIONS, CompiledOnce
from blqq_pymc.models.combinations import Feature, features_of, require_compatible
from blqq_pymc.models.laws.extended import ExtendedLaw
from blqq_pymc.models.laws.mixture import MixtureLaw
from blqq_pymc.models.laws.normal import NormalLaw
from blqq_pymc.models.laws.row_law import RowLaw
from blqq_pymc.models.problem import Problem
from blqq_pymc.steps.chains import diagnostics
from blqq_pymc.steps.chains.chain import DefaultSampler, Sampler
from blqq_pymc.steps.collapsed import moments, sweep
from blqq_pymc.steps.collapsed import moves as collapsed_moves
from blqq_pymc.steps.collapsed.sampler import CollapsedSampler
from blqq_pymc.steps.engine import scale_moves, target, transition
from blqq_pymc.steps.engine.law import CompiledLaw
from blqq_pymc.steps.engine.normal import CompiledNormal
from blqq_pymc.steps.engine.rho_profile import rho_profile
from blqq_pymc.steps.engine.sampler import EngineSampler
from blqq_pymc.steps.extended.law import CompiledExtended
from blqq_pymc.steps.groups import effect_moves
from blqq_pymc.steps.groups import likelihood as grouped
from blqq_pymc.steps.groups.sampler import GroupSampler
from blqq_pymc.steps.holmes_held.sampler import HolmesHeldSampler
from blqq_pymc.steps.mixture.law import CompiledMixture
from blqq_pymc.steps.numerics.profile_jumps import RhoProfile
from blqq_pymc.steps.slopes import effect_moves as slope_moves
from blqq_pymc.steps.slopes import likelihood as sloped
from blqq_pymc.steps.slopes.sampler import SlopeSampler

MOST_PROFILED = 200  # coefficients, beyond which the search for modes in ρ is too slow
SPARE_ROWS = 5  # that it needs
COMPILED_LAWS: dict[type[RowLaw], Callable[[Problem], CompiledLaw]] = {
    NormalLaw: CompiledNormal,
    MixtureLaw: CompiledMixture,
    ExtendedLaw: CompiledExtended,
}


def compiled_law(problem: Problem) -> CompiledLaw:
    return COMPILED_LAWS[problem.sampled_law](problem)


def is_papers_model(problem: Problem) -> bool:
    """Which has a sampler tuned to it."""
    return problem.sampled_law is NormalLaw and not problem.groupings and problem.fixed_rho is None


def default_sampler(problem: Problem) -> DefaultSampler:
    if problem.has_slopes:
        return SlopeSampler(compiled_law(problem))
    if problem.groupings:
        return GroupSampler(compiled_law(problem))
    profile = _profile(problem) if can_jump_in_rho(problem) else None
    if is_papers_model(problem):
        return CollapsedSampler(problem, profile)
    return EngineSampler(compiled_law(problem), profile)


def can_jump_in_rho(problem: Problem) -> bool:
    """Random effects and a mixture's shape are too far from Gaussian to be carried along."""
    return not problem.groupings and not problem.is_mixture


def stand_in_profile(problem: Problem) -> RhoProfile | None:
    """That of the same model with normal errors and without random effects."""
    return _profile(replace(problem, groupings=(), law=NormalLaw if problem.is_mixture else problem.law))


def _profile(problem: Problem) -> RhoProfile | None:
    if not problem.is_rho_fragile or problem.parameters.coefficients.stop > MOST_PROFILED:
        return None
    if problem.weighting.rows(problem.has_y & problem.has_z) < problem.continuous_size + SPARE_ROWS:
        return None
    return rho_profile(compiled_law(problem))


def holmes_held_sampler(problem: Problem) -> Sampler:
    require_compatible({Feature.HOLMES_HELD, *features_of(problem)})
    return HolmesHeldSampler(problem, default_sampler(problem).dispersed_start)


def usual_functions(problem: Problem) -> list[Any]:
    """The compiled functions that most such fits need, in that order. Those that these call are implied."""
    if is_papers_model(problem):
        of_sampler = [moments.add_moments, sweep.advance, *collapsed_moves.USUAL]
    else:
        of_groups = [grouped.evaluate_grouped, effect_moves.move_effects, effect_moves.redraw_singles]
        if problem.has_slopes:
            of_groups = [sloped.evaluate_sloped, slope_moves.move_effects, slope_moves.standardise]
        of_sampler = [
            target.evaluate,
            *of_groups * bool(problem.groupings),
            transition.advance,
            scale_moves.propose_scales,
        ]
    return [*of_sampler, *diagnostics.KERNELS]


def every_function() -> list[CompiledOnce]:
    """Of all the samplers, which this module has imported."""
    return [function for function in FUNCTIONS.values() if function.__module__.startswith(__package__)]
