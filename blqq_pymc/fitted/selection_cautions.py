"""What the draws of a sample selection model can get wrong without any sign in R-hat."""

import numpy as np
from scipy.special import chdtrc

from blqq_pymc.errors import listing
from blqq_pymc.fitted.posterior import Posterior, interval_levels
from blqq_pymc.fitted.rho_profile import ATANH_RHOS, log_rho_masses
from blqq_pymc.models.cautions.selection import excluded_columns
from blqq_pymc.models.problem import Problem
from blqq_pymc.models.specification import Specification
from blqq_pymc.steps.choice import is_papers_model

LEVEL = 0.05  # of the test that the excluded predictors do nothing
NOTABLE = 0.1  # a mode's share of the posterior or of the draws; also the ratio between them that is a fault
MOST_COEFFICIENTS = 200  # beyond this the search for modes is too slow


def selection_cautions(
    spec: Specification, problem: Problem, posterior: Posterior, rhos: np.ndarray
) -> list[str]:
    """`rhos` are the draws as they were made, before any survey's rescaling."""
    if (selection := spec.sample_selection) is None or not selection.is_corrected:
        return []
    if problem.fixed_rho is not None:  # both faults are of estimating it
        return []
    # The search is of the paper's model. A mixture's sampler seeks its own modes.
    missed = _missed_mode(problem, rhos.ravel()) if is_papers_model(problem) else None
    return list(filter(None, [_weak_exclusion(spec, problem, posterior), missed]))


def _weak_exclusion(spec: Specification, problem: Problem, posterior: Posterior) -> str | None:
    draws = posterior.within_groups(spec).beta_binary[:, excluded_columns(spec, problem)]
    count, size = draws.shape
    if not size or count <= 2 * size or not (sd := draws.std(axis=0)).all():
        return None
    lower, upper = np.quantile(draws, interval_levels(1 - LEVEL / size), axis=0)
    if ((lower > 0) | (upper < 0)).any():  # Wald's test misses this when the posterior has a long tail
        return None
    scores = draws / sd
    mean, correlation = scores.mean(axis=0), np.atleast_2d(np.cov(scores, rowvar=False))
    if chdtrc(size, mean @ np.linalg.pinv(correlation) @ mean) < LEVEL:
        return None
    return (
        f"This selection model's exclusion restriction is weak: {spec.binary.name} does not clearly depend "
        f"on {listing(spec.excluded_predictors)}. So rho, and with it the coefficients of "
        f"{spec.continuous.name}, rest mostly on the assumption of {spec.options.errors} errors."
    )


def _missed_mode(problem: Problem, draws: np.ndarray) -> str | None:
    size = problem.binary_size + problem.continuous_size
    complete = problem.weighting.rows(problem.has_y & problem.has_z)
    if size > MOST_COEFFICIENTS or complete < problem.continuous_size + 5:
        return None
    logs, rhos = log_rho_masses(problem), np.tanh(ATANH_RHOS)
    valleys = 1 + np.flatnonzero((logs[1:-1] <= logs[:-2]) & (logs[1:-1] < logs[2:]))
    modes, drawn = np.searchsorted(rhos[valleys], rhos), np.searchsorted(rhos[valleys], draws)
    due = np.bincount(modes, np.exp(logs))
    found = np.bincount(drawn, minlength=len(due)) / len(draws)
    peaks = [rhos[np.argmax(np.where(modes == mode, logs, -np.inf))] for mode in range(len(due))]
    if (missed := (due > NOTABLE) & (found < NOTABLE * due)).any():
        mode = np.argmax(due * missed)
        fault = (
            f"The chains put rho near {np.median(draws):z.2f}, but missed another mode near "
            f"{peaks[mode]:z.2f}, which fits {'better' if due[mode] > 0.5 else 'nearly as well'}"
        )
    elif (stuck := (found > NOTABLE) & (due < NOTABLE**2 * found)).any():
        fault = (
            f"Some chains stayed in a lesser mode with rho near {peaks[np.argmax(found * stuck)]:z.2f}, "
            f"where the best has it near {peaks[np.argmax(due)]:z.2f}"
        )
    else:
        return None
    return (
        f"{fault}. Do not rely on this selection model. Two modes often mean that the continuous response is "
        "skewed, so that its logarithm may serve better, or that the exclusion restriction is weak."
    )
