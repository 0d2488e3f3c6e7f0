"""The whole prior of the paper's model, for the two samplers that are written for it alone."""

import math

from blqq_pymc.compiler.compilation import helper
from blqq_pymc.models.problem import Problem
from blqq_pymc.steps.scales.blocks import Prior

BINARY, CONTINUOUS = range(2)  # its two blocks


class PapersPrior(Prior):
    binary_size: int
    own_binary: int  # how many of β₁ have their own sd
    joint: bool  # whether ρ is estimated. Only the Holmes–Held sampler may hold it at other than 0
    sigma_nu: float
    sigma_scale: float
    log_sigma_at: int  # in a draw
    atanh_rho_at: int


def papers_prior(problem: Problem) -> PapersPrior:
    return PapersPrior.of(
        problem,
        binary_size=problem.binary_size,
        own_binary=(problem.coefficient_priors[BINARY].own_sds > 0).sum(),
        joint=problem.settings.estimates_rho,
        sigma_nu=problem.priors.sigma_nu,
        sigma_scale=problem.priors.sigma_nu * problem.priors.sigma_delta2,
        log_sigma_at=problem.parameters.start("log_sigma_scaled"),
        atanh_rho_at=problem.parameters.start("rho"),
    )


@helper
def log_sigma_density(prior: PapersPrior, log_sigma: float) -> float:
    return -prior.sigma_nu * log_sigma - 0.5 * prior.sigma_scale * math.exp(-2 * log_sigma)
