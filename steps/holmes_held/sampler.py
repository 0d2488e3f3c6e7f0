"""Setting the Holmes–Held sampler up for a problem, and driving one chain."""

import math
from collections.abc import Callable

import numpy as np

from blqq_pymc.models.problem import Problem
from blqq_pymc.steps.chains.chain import Chain, Sampler
from blqq_pymc.steps.chains.latents import draw_latents
from blqq_pymc.steps.chains.warm_up import WarmUp
from blqq_pymc.steps.holmes_held.state import State, blank_work, data_of
from blqq_pymc.steps.holmes_held.sweep import STATISTICS, Tuning, advance
from blqq_pymc.steps.scales.papers_prior import papers_prior


class HolmesHeldSampler(Sampler):
    """The data, shared by every chain. Each counted row needs a u of its own."""

    statistics = STATISTICS
    window_ends = (2000,)  # as in the paper's case study

    def __init__(
        self, problem: Problem, dispersed_start: Callable[[np.random.Generator], np.ndarray]
    ) -> None:
        self.problem, self.dispersed_start = problem.expanded(), dispersed_start
        self.data, self.prior = data_of(self.problem), papers_prior(problem)
        self.shown = (problem.weights.cumsum() - 1).astype(np.intp)[problem.has_z]  # one copy of each row

    def start(self, rng: np.random.Generator) -> "HolmesHeldChain":
        return HolmesHeldChain(self, rng)


class HolmesHeldChain(Chain):
    def __init__(self, sampler: HolmesHeldSampler, rng: np.random.Generator) -> None:
        super().__init__(sampler, rng)
        self.sampler, self.work = sampler, blank_work(self.problem)
        self.state = State.blank(sampler.prior, len(sampler.prior.means))
        error_step = 2 / math.sqrt(len(self.problem.y))
        self.tuning = Tuning(np.array([error_step, error_step, 2.0, 2.0]))
        self.load(sampler.dispersed_start(rng))

    def latents(self) -> np.ndarray:
        return (self.work.u + self.sampler.data.offsets)[self.sampler.shown]

    def _load(self, draw: np.ndarray) -> None:
        prior, has_z = self.sampler.prior, self.problem.has_z
        self.state.load(prior, draw)
        self.state.log_sigma, self.state.atanh_rho = draw[[prior.log_sigma_at, prior.atanh_rho_at]]
        self.work.u[has_z] = draw_latents(self.problem, draw, self.rng) - self.sampler.data.offsets[has_z]

    def _advance(self, draws: np.ndarray, statistics: np.ndarray) -> None:
        advance(
            self.sampler.data,
            self.sampler.prior,
            self.tuning,
            self.state,
            self.work,
            self.rng,
            draws,
            statistics,
        )

    def _freeze(self, warm_up: WarmUp) -> None:
        self.tuning.is_adapting = False
