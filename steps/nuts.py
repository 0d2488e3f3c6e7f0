"""PyMC's NUTS on the graph with U integrated out: the independent check on the block steps."""

import numpy as np

from blqq_pymc.models.distributions import Whitening
from blqq_pymc.models.graph import build_graph
from blqq_pymc.models.problem import Problem
from blqq_pymc.models.specification import Specification
from blqq_pymc.stacks import group_of, sample_with_pymc_nuts
from blqq_pymc.steps.block_steps import point_of
from blqq_pymc.steps.collapsed.surrogate import LAMBDA
from blqq_pymc.steps.collapsed.target import target_of
from blqq_pymc.steps.latents import draw_latents
from blqq_pymc.steps.runner import Schedule, Trace
from blqq_pymc.steps.start import Mode, dispersed_start, find_mode

DEFAULT_TUNE = 1000


def run_nuts(
    spec: Specification, problem: Problem, schedule: Schedule, seed: int, progressbar: bool
) -> Trace:
    rng = np.random.default_rng(seed)
    mode = find_mode(problem, target_of(problem))
    tune = DEFAULT_TUNE if schedule.tune is None else schedule.tune
    starts = [point_of(problem, dispersed_start(problem, mode, rng)) for _ in range(schedule.chains)]
    with build_graph(spec, problem, latent=False, transforms=_whitenings(problem, mode)):
        result = sample_with_pymc_nuts(
            draws=schedule.draws,
            tune=tune,
            chains=schedule.chains,
            cores=schedule.cores,
            random_seed=rng,
            initvals=starts,
            init="adapt_diag",
            target_accept=0.9,
            progressbar=progressbar,
            compute_convergence_checks=False,
        )
    posterior, statistics = group_of(result, "posterior"), group_of(result, "sample_stats")
    log_sigma = posterior["log_sigma_scaled"].values
    rho = posterior["rho"].values if problem.joint else np.zeros_like(log_sigma)
    coefficients = posterior["beta_binary_scaled"], posterior["beta_continuous_scaled"]
    draws = np.dstack(
        [*coefficients, np.arctanh(rho), log_sigma, np.log(posterior["tau2"]), posterior["logit_r"]]
    )
    latents = None
    if schedule.store_u:
        latents = np.array([[draw_latents(problem, draw, rng) for draw in chain] for chain in draws])
    kept = {name: values.values for name, values in statistics.items() if values.ndim == 2}
    return Trace(draws, kept, latents, tune)


def _whitenings(problem: Problem, mode: Mode) -> list[Whitening]:
    """Centred coordinates diverge in the prior's funnel, and non-centred ones when the data are strong."""
    point, precisions, p1 = mode.expansion.point, mode.precision.diagonal(), problem.binary_size
    s = 1 / np.hypot(1, point[LAMBDA] * mode.expansion.sigma)
    return [
        Whitening(s * point[:p1], precisions[:p1] / s**2),
        Whitening(point[p1:LAMBDA], precisions[p1:LAMBDA]),
    ]
