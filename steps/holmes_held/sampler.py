"""Setting the Holmes–Held sampler up for a problem, and driving one chain."""

import math

import numpy as np

from blqq_pymc.models.combinations import Feature, features_of, require_compatible
from blqq_pymc.models.problem import Problem
from blqq_pymc.steps.collapsed.penalised_fit import Mode, find_mode
from blqq_pymc.steps.collapsed.start import dispersed_start
from blqq_pymc.steps.collapsed.target import target_of
from blqq_pymc.steps.holmes_held.state import blank_state, blank_work, data_of
from blqq_pymc.steps.holmes_held.sweep import STATISTICS, Tuning, advance
from blqq_pymc.steps.latents import draw_latents
from blqq_pymc.steps.numerics.compilation import entry_point
from blqq_pymc.steps.parameters import prior_of


class HolmesHeldSampler:
    """The data and the penalised fit, shared by every chain. Each counted row needs a u of its own."""

    statistics: tuple[str, ...] = STATISTICS
    longest_warm_up = 2000  # as in the paper's case study

    def __init__(self, problem: Problem, mode: Mode | None = None) -> None:
        require_compatible({Feature.HOLMES_HELD, *features_of(problem)})
        self.problem = problem.expanded()
        self.data, self.prior = data_of(self.problem), prior_of(problem)
        self.shown = (problem.weights.cumsum() - 1).astype(np.intp)[problem.has_z]  # one copy of each row
        self.mode = mode or find_mode(problem, target_of(problem))

    def start(self, rng: np.random.Generator) -> "HolmesHeldChain":
        return HolmesHeldChain(self, rng)


class HolmesHeldChain:
    is_settled = False

    def __init__(self, sampler: HolmesHeldSampler, rng: np.random.Generator) -> None:
        problem = sampler.problem
        self.sampler, self.rng = sampler, rng
        self.state, self.work = blank_state(problem), blank_work(problem)
        error_step = 2 / math.sqrt(len(problem.y))
        self.tuning = Tuning(np.array([error_step, error_step, 2.0, 2.0]), np.zeros(1), True)
        self.load(dispersed_start(problem, sampler.mode, rng))
        self._advance = entry_point(advance, *self._arguments(), np.empty((0, 0)), np.empty((0, 0)))

    def load(self, draw: np.ndarray) -> None:
        problem, means = self.sampler.problem, self.sampler.prior.means
        self.state.draw[:] = draw
        self.state.draw[: len(means)] -= means
        self.state.u[problem.has_z] = (
            draw_latents(problem, draw, self.rng) - self.sampler.data.offsets[problem.has_z]
        )

    def warm_up_limit(self) -> int:
        return self.sampler.longest_warm_up

    def advance(self, draws: np.ndarray, statistics: np.ndarray) -> None:
        self._advance(*self._arguments(), draws, statistics)

    def end_warm_up(self) -> None:
        self.tuning = self.tuning._replace(adapting=False)

    def latents(self) -> np.ndarray:
        return (self.state.u + self.sampler.data.offsets)[self.sampler.shown]

    def _arguments(self) -> tuple[object, ...]:
        return self.sampler.data, self.sampler.prior, self.tuning, self.state, self.work, self.rng
