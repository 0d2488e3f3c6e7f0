"""From a prepared model to a record: running the sampler, and saying what went wrong."""

from __future__ import annotations

import platform
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from importlib import metadata

import numpy as np

from blqq_pymc.compiler.ahead import compiling_ahead
from blqq_pymc.errors import ConvergenceWarning, InputError, warn
from blqq_pymc.fitted.groups import fitted_groups
from blqq_pymc.fitted.identification import identification_cautions
from blqq_pymc.fitted.misfit.causes import find_misfit
from blqq_pymc.fitted.misfit.slopes import slope_cautions
from blqq_pymc.fitted.posterior import posterior_of
from blqq_pymc.fitted.record import Record, Run
from blqq_pymc.fitted.shrinkage import shrinkage
from blqq_pymc.fitted.survey.design_effects import design_effect_cautions, design_effects
from blqq_pymc.models.combinations import Feature, features_of, require_compatible
from blqq_pymc.models.limits import require_memory
from blqq_pymc.models.preparation import Prepared
from blqq_pymc.models.problem import Problem
from blqq_pymc.seeds import Seed, whole_seed
from blqq_pymc.steps.chains.chain import DefaultSampler, Trace
from blqq_pymc.steps.chains.diagnostics import LEAST_DRAWS
from blqq_pymc.steps.chains.runner import Schedule, run_chains
from blqq_pymc.steps.choice import default_sampler, usual_functions
from blqq_pymc.steps.holmes_held.sampler import HolmesHeldSampler
from blqq_pymc.system.progress import progress
from blqq_pymc.system.threads import single_threaded_blas
from blqq_pymc.version import __version__

AMPLE_DRAWS = 4000  # with fewer, even independent draws may fail the diagnostics
SEVERAL_MODES = (
    "The posterior seems to have several modes, as it can {}. This sampler may stay in the wrong one, and "
    "R-hat need not show it. The collapsed sampler jumps between them."
)


def sample(prepared: Prepared, sampler: str, schedule: Schedule, seed: Seed, progressbar: bool) -> Record:
    problem = prepared.problem
    seed = whole_seed(seed)
    sampler = "collapsed" if sampler == "auto" else sampler
    if sampler == "holmes-held":
        require_compatible({Feature.HOLMES_HELD, *features_of(problem)})
    _require_room(problem, schedule)
    total = schedule.chains * schedule.draws
    with single_threaded_blas(), compiling_ahead(usual_functions(problem) * (schedule.cores > 1)):
        with progress("Setting up the sampler", show=progressbar):
            collapsed = default_sampler(problem)  # the cautions need its mode, whichever sampler runs
        with progress("Sampling", total, progressbar, at_once=True) as report:
            trace = _run(prepared, sampler, collapsed, schedule, seed, report)
        if trace.draws.shape[1] < min(LEAST_DRAWS, schedule.draws):
            raise KeyboardInterrupt
        with progress("Diagnosing the chains", show=progressbar):
            record = _record(prepared, sampler, collapsed, schedule, seed, trace)
            thorough = None if record.run.interrupted else _second_try(record, collapsed, schedule)
        if record.run.interrupted:
            kept = trace.draws.shape[1]
            warn(f"Sampling was interrupted. The fit has {kept:,} of the {schedule.draws:,} draws a chain.")
        if thorough:
            with progress("Sampling again, to converge", total, progressbar, at_once=True) as report:
                again = run_chains(thorough, problem, schedule, seed, report)
                if again.draws.shape[1] == schedule.draws:  # after Ctrl-C, the first run is still whole
                    record, trace = _record(prepared, sampler, collapsed, schedule, seed, again), again
        with progress("Checking the fit", show=progressbar):
            record = _checked(record, collapsed, trace)
    for message in record.cautions[len(prepared.cautions) :]:
        warn(message)
    if (problem_found := record.convergence_warning) is not None:
        warn(problem_found, ConvergenceWarning)
    return record


def _checked(record: Record, collapsed: DefaultSampler, trace: Trace) -> Record:
    """With the cautions that only the draws can give."""
    spec, problem, posterior = record.specification, collapsed.problem, record.posterior
    cautions, unshrunk = shrinkage(spec, collapsed, posterior, trace)
    rhos, has_jumped = np.tanh(trace.draws[..., problem.parameters["rho"]]), record.run.sampler == "collapsed"
    cautions += identification_cautions(spec, collapsed, posterior, rhos, has_jumped)
    typical = trace.draws.mean(axis=(0, 1))
    cautions += slope_cautions(spec, problem, record.rows, typical, record.groups)
    cautions += design_effect_cautions(spec, record.design_effects)
    if record.run.sampler != "collapsed" and collapsed.has_rival_modes:
        cause = "with mixture errors" if problem.is_mixture else "when columns are nearly collinear"
        cautions.append(SEVERAL_MODES.format(cause))
    misfit = find_misfit(spec, problem, posterior, typical, record.groups)
    return record.with_cautions(
        cautions + misfit.cautions, tails=misfit.tails, misfit_cause=misfit.cause, unshrunk=unshrunk
    )


def _require_room(problem: Problem, schedule: Schedule) -> None:
    effects = problem.has_effect.size
    if schedule.store_groups and not effects:
        raise InputError("store_groups=True needs a random intercept, such as (1 | mother).")
    of_chain = schedule.draws * (2 * problem.parameters.size + schedule.store_u * len(problem.y))
    what = " of u" * schedule.store_u or " of the groups" * schedule.store_groups
    require_memory(
        f"Keeping {schedule.chains * schedule.draws:,} draws{what}",
        schedule.chains * (of_chain + effects * schedule.kept_draws(effects) // 2),
        "Ask for fewer draws.",
    )


def _run(
    prepared: Prepared,
    sampler: str,
    collapsed: DefaultSampler,
    schedule: Schedule,
    seed: int,
    report: Callable[[int], None],
) -> Trace:
    if sampler == "nuts":
        from blqq_pymc.steps.nuts import run_nuts

        return run_nuts(prepared.specification, collapsed, schedule, seed, report)
    shared = (
        collapsed
        if sampler == "collapsed"
        else HolmesHeldSampler(prepared.problem, collapsed.dispersed_start)
    )
    return run_chains(shared, prepared.problem, schedule, seed, report)


def _record(
    prepared: Prepared, sampler: str, collapsed: DefaultSampler, schedule: Schedule, seed: int, trace: Trace
) -> Record:
    spec, interrupted = prepared.specification, trace.draws.shape[:2] != (schedule.chains, schedule.draws)
    run = Run(sampler, seed, trace.tune, interrupted, dict(_installed_versions()))
    groups = trace.groups and fitted_groups(prepared.problem, trace.groups, schedule.store_groups)
    posterior = posterior_of(spec, prepared.problem, trace, collapsed.information())
    cautions, weighting = (*prepared.cautions,), prepared.problem.weighting
    record = Record(spec, posterior, run, cautions, prepared.rows, None, groups, weighting)
    if spec.survey is None:
        return record
    from blqq_pymc.fitted.survey.rescaling import rescaled  # other fits need not wait for the general sampler

    wider = posterior_of(spec, prepared.problem, rescaled(prepared.problem, trace, seed))
    return replace(record, posterior=wider, design_effects=design_effects(spec, posterior, wider))


def _second_try(record: Record, collapsed: DefaultSampler, schedule: Schedule) -> DefaultSampler | None:
    """Warm-up can miss a rare, slow excursion. If the sampler was left to tune itself, it may make amends."""
    is_free = record.run.sampler == "collapsed" and schedule.tune is None
    if not is_free or schedule.chains * schedule.draws < AMPLE_DRAWS or not record.convergence_warning:
        return None
    return collapsed.more_thorough(record.posterior.statistics["n_passes"].sum())


@cache
def _installed_versions() -> dict[str, str]:
    packages = {name: metadata.version(name) for name in ("pymc", "arviz", "numba", "numpy", "formulaic")}
    return {"blqq-pymc": __version__, "python": platform.python_version(), **packages}
