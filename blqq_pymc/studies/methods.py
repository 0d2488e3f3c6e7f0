"""One way to fit each of the five methods."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from blqq_pymc.errors import (
    ConvergenceWarning,
    InputError,
    counted,
    listing,
    require_choice,
    require_count,
    warn,
)
from blqq_pymc.fitted import diagnostics
from blqq_pymc.fitted.sampling import sample
from blqq_pymc.models.cautions.degeneracy import degeneracies
from blqq_pymc.models.design.events import Label
from blqq_pymc.models.laws.parameters import Parameters
from blqq_pymc.models.laws.row_law import Law
from blqq_pymc.models.options import ModelOptions
from blqq_pymc.models.preparation import Prepared
from blqq_pymc.models.priors import Priors
from blqq_pymc.models.problem import Problem
from blqq_pymc.models.rivals.catalano_ryan import fit_catalano_ryan
from blqq_pymc.models.rivals.lasso import fit_lasso
from blqq_pymc.models.specification import Specification
from blqq_pymc.models.specifying import specify
from blqq_pymc.seeds import Seed, whole_seed
from blqq_pymc.steps import SAMPLERS
from blqq_pymc.steps.chains.diagnostics import LEAST_DRAWS
from blqq_pymc.steps.chains.runner import checked_schedule
from blqq_pymc.studies.fitted_method import FittedMethod
from blqq_pymc.studies.method_record import MethodRecord
from blqq_pymc.studies.training import Training, read_training
from blqq_pymc.system.threads import single_threaded_blas
from blqq_pymc.tables import Data, MissingCodes, ReadOptions

METHODS = ("BLQQ", "SM(F)", "SM(B)", "BHQQ", "Catalano-Ryan")
BHQQ_TUNE = 300


@dataclass(frozen=True)
class Sampling:
    """How the Bayesian methods are sampled. BHQQ always uses NUTS."""

    sampler: str
    draws: int
    tune: int | None
    chains: int

    def __post_init__(self) -> None:
        require_choice("sampler", self.sampler, SAMPLERS)
        require_count("draws", self.draws, LEAST_DRAWS)
        checked_schedule(self.draws, self.tune, self.chains, cores=1)


def fit_method(
    method: str,
    data: Data,
    binary: str,
    continuous: str,
    *,
    sampler: str = "auto",
    priors: Priors | None = None,
    standardize: bool = True,
    event: Label | None = None,
    missing_codes: MissingCodes | None = None,
    read: ReadOptions | None = None,
    draws: int = 1000,
    tune: int | None = None,
    chains: int = 4,
    seed: Seed = None,
) -> FittedMethod:
    """Fit one of `METHODS` to the complete rows of a table. The other arguments are those of `bq.fit`."""
    require_choice("method", method, METHODS)
    sampling = Sampling(sampler, draws, tune, chains)
    seed = whole_seed(seed)
    options = ModelOptions(priors or Priors(), standardize, event)
    require_prior_served([method], options.priors)
    training = read_training(data, binary, continuous, options, missing_codes, read)
    return FittedMethod(fit_training(method, training, sampling, seed))


def require_prior_served(methods: list[str], priors: Priors) -> None:
    if priors.slopes == "hierarchy" and not priors.terms:
        return
    if "BHQQ" in methods:
        raise InputError(
            "BHQQ is defined with the hierarchy prior alone. Leave it out of the methods, or leave out the "
            "prior's slopes and terms."
        )
    if not {"BLQQ", "SM(B)"} & set(methods):
        raise InputError(
            f"Only BLQQ and SM(B) take the prior's slopes and terms, and not {listing(methods)}."
        )


def fit_training(method: str, training: Training, sampling: Sampling, seed: int) -> MethodRecord:
    options = replace(training.options, joint=method != "SM(B)")
    with single_threaded_blas():
        spec, problem, rows = specify(
            training.rows, training.binary, training.continuous, options, training.missing_codes
        )
        if method in ("BLQQ", "SM(B)", "BHQQ"):
            for caution in degeneracies(spec, problem):
                warn(caution)
        if method in ("BLQQ", "SM(B)"):
            return _fit_latent(method, Prepared(spec, problem, rows, []), sampling, seed)
        scaled: Parameters[Law]
        checks: dict[str, float] = {}
        if method == "BHQQ":
            scaled, checks = _sample_bhqq(problem, sampling, seed)
        elif method == "SM(F)":
            intercepts = spec.binary.encoding.has_intercept, spec.continuous.encoding.has_intercept
            scaled = fit_lasso(problem, intercepts, seed % 2**32)
        else:
            scaled = fit_catalano_ryan(problem)
    return MethodRecord(method, spec, rows, _in_units(scaled, spec), checks)


def _in_units(scaled: Parameters[Law], spec: Specification) -> Parameters[Law]:
    return Parameters(
        spec.binary.scaling.to_units(scaled.beta_binary),
        spec.continuous.scaling.to_units(scaled.beta_continuous),
        replace(scaled.law, sigma=spec.continuous.scaling.response_scale * scaled.law.sigma),
    )


def _fit_latent(method: str, prepared: Prepared, sampling: Sampling, seed: int) -> MethodRecord:
    schedule = checked_schedule(sampling.draws, sampling.tune, sampling.chains, cores=1)
    record = sample(prepared, sampling.sampler, schedule, seed, progressbar=False)
    if record.run.interrupted:  # a shortened fit must not pass for a finished one
        raise KeyboardInterrupt
    checks = _checks(record.mixing, record.divergences)
    return MethodRecord(method, record.specification, prepared.rows, record.parameters(), checks)


def _sample_bhqq(problem: Problem, sampling: Sampling, seed: int) -> tuple[Parameters[Law], dict[str, float]]:
    from blqq_pymc.models.rivals.bhqq import sample_bhqq  # the only method that waits for PyMC's import

    tune = BHQQ_TUNE if sampling.tune is None else sampling.tune
    draws = sample_bhqq(problem, sampling.draws, tune, sampling.chains, seed)
    scalars = {
        f"{name}[{j}]": column
        for name, values in draws.variables.items()
        for j, column in enumerate(np.moveaxis(np.atleast_3d(values), -1, 0))
    }
    checks = _checks(diagnostics.mixing_table(scalars, threads=1), draws.divergences)
    mixed = checks["ess"] >= diagnostics.LEAST_ESS and checks["r_hat"] <= diagnostics.GREATEST_RHAT
    if draws.divergences or not mixed:
        warn(
            f"BHQQ's results may not be reliable: the least ESS is {checks['ess']:.0f}, the greatest R-hat "
            f"{checks['r_hat']:.3f}, and NUTS diverged in {counted(draws.divergences, 'draw')}.",
            ConvergenceWarning,
        )
    return draws.parameters, checks


def _checks(mixing: pd.DataFrame, divergences: int) -> dict[str, float]:
    ess = mixing[["ess_bulk", "ess_tail"]].to_numpy().min()
    return {"ess": float(ess), "r_hat": float(mixing["r_hat"].to_numpy().max()), "divergences": divergences}
