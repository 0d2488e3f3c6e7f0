"""The two ways in: `fit` does everything, and `build_model` returns the PyMC graph."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

from blqq_pymc.errors import ConvergenceWarning, InputError, require_choice, require_count, warn
from blqq_pymc.fitted.diagnostics import collapse_cautions
from blqq_pymc.fitted.posterior import posterior_of
from blqq_pymc.models.design.responses import Label
from blqq_pymc.models.limits import require_memory
from blqq_pymc.models.preparation import Data, MissingCodes, Prepared, prepare
from blqq_pymc.models.priors import Priors
from blqq_pymc.models.specification import ModelOptions
from blqq_pymc.result import Fit, Run, installed_versions
from blqq_pymc.seeds import Seed, whole_seed
from blqq_pymc.steps import SAMPLERS
from blqq_pymc.steps.collapsed.sampler import CollapsedSampler
from blqq_pymc.steps.holmes_held.sampler import HolmesHeldSampler
from blqq_pymc.steps.mixing import LEAST_DRAWS
from blqq_pymc.steps.numerics.compilation import on_first_compilation
from blqq_pymc.steps.parameters import draw_size
from blqq_pymc.steps.runner import Schedule, Trace, run_chains
from blqq_pymc.system.progress import progress, say
from blqq_pymc.system.threads import available_cores, single_threaded_blas
from blqq_pymc.tables import ReadOptions, column_kinds

if TYPE_CHECKING:
    import pymc as pm

SEVERAL_MODES = (
    "The posterior seems to have several modes, as it can when columns are nearly collinear. This sampler "
    "may stay in the wrong one, and R-hat need not show it. The collapsed sampler jumps between them."
)


def fit(
    data: Data,
    binary: str,
    continuous: str,
    *,
    sampler: str = "auto",
    priors: Priors | None = None,
    standardize: bool = True,
    event: Label | None = None,
    orders: Mapping[str, int] | None = None,
    joint: bool = True,
    missing: str = "use",
    prevalence: float | None = None,
    missing_codes: MissingCodes | None = None,
    read: ReadOptions | None = None,
    draws: int = 1000,
    tune: int | None = None,
    chains: int = 4,
    cores: int | None = None,
    seed: Seed = None,
    store_u: bool = False,
    progressbar: bool = True,
) -> Fit:
    """Fit a binary and a continuous response together.

    Args:
        data: A DataFrame, the path of a table, or "-" for standard input.
        binary: A formula such as "preterm ~ age + C(race)"; "." is every column but the responses.
        continuous: The other response's formula, whose terms may differ.
        sampler: "collapsed" (which "auto" picks), "holmes-held" or "nuts". All target one posterior.
        priors: The hyperparameters; by default `Priors()`.
        standardize: Apply the prior to scaled columns and a scaled y, so that units do not matter.
            Results are in the data's units either way.
        event: The binary response's value that counts as z = 1.
        orders: The power of r in a term's prior variance, by term or column name, where the
            formula's own degree is not wanted.
        joint: False fixes rho at 0, which fits the two responses separately.
        missing: "use" keeps rows that have only one response; "drop" leaves them out.
        prevalence: The event's share of the population, if rows were sampled by their outcome.
        missing_codes: Values that mean unknown, by column, such as {"age": [99]}.
        read: How to read a file, where detection is not enough.
        draws: Draws kept from each chain.
        tune: Warm-up sweeps for each chain; by default the sampler decides.
        chains: The number of chains.
        cores: How many chains run at once; it does not change the draws.
        seed: A whole number or a NumPy generator, which makes the draws repeatable. The number used
            is in `Fit.run.seed`.
        store_u: Keep the latent u for every draw and row.
        progressbar: Show progress on standard error.

    Ctrl-C stops sampling and returns the draws made so far.
    """
    require_choice("sampler", sampler, SAMPLERS)
    schedule = checked_schedule(draws, tune, chains, cores, store_u)
    options = ModelOptions(priors or Priors(), standardize, event, orders, missing, prevalence, joint)
    prepared = prepare(data, binary, continuous, options, missing_codes, read)
    return sample(prepared, sampler, schedule, seed, progressbar)


def build_model(
    data: Data,
    binary: str,
    continuous: str,
    *,
    latent: bool = True,
    priors: Priors | None = None,
    standardize: bool = True,
    event: Label | None = None,
    orders: Mapping[str, int] | None = None,
    joint: bool = True,
    missing: str = "use",
    prevalence: float | None = None,
    missing_codes: MissingCodes | None = None,
    read: ReadOptions | None = None,
    store_u: bool = False,
) -> pm.Model:
    """Declare the joint model in PyMC. The arguments are those of `fit`.

    With `latent=True` the graph has U as a node, and needs `HolmesHeldStep` or `CollapsedStep`.
    With `latent=False` U is integrated out, and NUTS can sample it too.
    """
    if store_u and not latent:
        raise InputError("store_u=True needs latent=True, since otherwise the graph has no u.")
    options = ModelOptions(priors or Priors(), standardize, event, orders, missing, prevalence, joint)
    prepared = prepare(data, binary, continuous, options, missing_codes, read)
    from blqq_pymc.models.pymc_model import model_with_data

    return model_with_data(prepared, latent, store_u)


def checked_schedule(
    draws: int, tune: int | None, chains: int, cores: int | None, store_u: bool = False
) -> Schedule:
    require_count("draws", draws, 1)
    require_count("chains", chains, 1)
    if tune is not None:
        require_count("tune", tune, 0)
    if cores is not None:
        require_count("cores", cores, 1)
    return Schedule(int(draws), tune, int(chains), min(cores or available_cores(), chains), store_u)


def sample(prepared: Prepared, sampler: str, schedule: Schedule, seed: Seed, progressbar: bool) -> Fit:
    spec, problem = prepared.specification, prepared.problem
    seed = whole_seed(seed)
    sampler = "collapsed" if sampler == "auto" else sampler
    require_memory(
        f"Keeping {schedule.chains * schedule.draws:,} draws{' of u' * schedule.store_u}",
        schedule.chains * schedule.draws * (2 * draw_size(problem) + schedule.store_u * len(problem.y)),
        "Ask for fewer draws.",
    )
    with single_threaded_blas(), on_first_compilation(_announce_compilation if progressbar else lambda: None):
        trace = _run(prepared, sampler, schedule, seed, progressbar)
        posterior = posterior_of(spec, trace)
    chains, kept = trace.draws.shape[:2]
    interrupted = kept < schedule.draws or chains < schedule.chains
    if interrupted:
        if kept < LEAST_DRAWS:
            raise KeyboardInterrupt
        warn(f"Sampling was interrupted. The fit has {kept:,} of the {schedule.draws:,} draws a chain.")
    cautions = collapse_cautions(spec, problem, posterior)
    if sampler != "collapsed" and CollapsedSampler(problem).jumping:
        cautions.append(SEVERAL_MODES)
    run = Run(sampler, seed, trace.tune, interrupted, dict(installed_versions()))
    result = Fit(
        spec,
        posterior,
        run,
        (*prepared.cautions, *cautions),
        column_kinds(prepared.rows),
        prepared.missing_codes,
        prepared.rows,
    )
    for message in cautions:
        warn(message)
    if (problem_found := result._convergence_warning) is not None:
        warn(problem_found, ConvergenceWarning)
    return result


def _run(prepared: Prepared, sampler: str, schedule: Schedule, seed: int, progressbar: bool) -> Trace:
    if sampler == "nuts":
        from blqq_pymc.steps.nuts import run_nuts

        with progress("Sampling", schedule.chains * schedule.draws, progressbar) as report:
            return run_nuts(prepared.specification, prepared.problem, schedule, seed, report)
    shared = (CollapsedSampler if sampler == "collapsed" else HolmesHeldSampler)(prepared.problem)
    with progress("Sampling", schedule.chains * schedule.draws, progressbar) as report:
        return run_chains(shared, prepared.problem, schedule, seed, report)


def _announce_compilation() -> None:
    say("Compiling the sampler. This happens once after installing, and takes up to a minute.")
