"""Setting the collapsed sampler up for a problem, and driving one chain."""

import numpy as np

from blqq_pymc.models.problem import Problem
from blqq_pymc.steps.collapsed import warm_up
from blqq_pymc.steps.collapsed.context import blank_blocks, blank_work
from blqq_pymc.steps.collapsed.modes import jump_grids
from blqq_pymc.steps.collapsed.penalised_fit import find_mode
from blqq_pymc.steps.collapsed.squeeze import is_worthwhile, squeeze_about
from blqq_pymc.steps.collapsed.start import dispersed_start
from blqq_pymc.steps.collapsed.surrogate import probit_coefficients, surrogate_from
from blqq_pymc.steps.collapsed.sweep import STATISTICS, advance
from blqq_pymc.steps.collapsed.target import load_draw, no_squeeze, target_of
from blqq_pymc.steps.latents import draw_latents
from blqq_pymc.steps.numerics.compilation import entry_point


class CollapsedSampler:
    """The tiles, the mode, the grids and the squeeze, shared by every chain."""

    statistics: tuple[str, ...] = STATISTICS
    longest_warm_up = warm_up.WINDOW_ENDS[-1]

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.target = target_of(problem)
        self.mode = find_mode(problem, self.target)
        at = self.mode.expansion
        self.surrogate = surrogate_from(self.target, [at])
        self.grids = jump_grids(self.target, self.surrogate, at)
        self.jumping = sum(len(grid.cumulative) > 0 for grid in self.grids)  # responses with several modes
        self.squeeze = no_squeeze(self.target)
        if is_worthwhile(self.target.rows):
            self.squeeze = squeeze_about(self.target.rows, probit_coefficients(self.target, at.point)[0])

    def start(self, rng: np.random.Generator) -> "CollapsedChain":
        return CollapsedChain(self, rng)


class CollapsedChain:
    def __init__(self, sampler: CollapsedSampler, rng: np.random.Generator) -> None:
        self.sampler, self.rng = sampler, rng
        self.tuning = warm_up.Tuning(sampler.target, sampler.surrogate, sampler.jumping)
        self.work, self.blocks = blank_work(sampler.target), blank_blocks(sampler.target)
        self.load(dispersed_start(sampler.problem, sampler.mode, rng))
        self._advance = entry_point(advance, *self._arguments(), np.empty((0, 0)), np.empty((0, 0)))

    @property
    def is_settled(self) -> bool:
        return self.tuning.is_settled

    def load(self, draw: np.ndarray) -> None:
        load_draw(self.sampler.target.prior, draw, self.work.state)
        self._latest = draw

    def warm_up_limit(self) -> int:
        return self.tuning.left_in_window

    def advance(self, draws: np.ndarray, statistics: np.ndarray) -> None:
        self._advance(*self._arguments(), draws, statistics)
        self._latest = draws[-1]
        if self.tuning.plan.adapting:
            self.tuning.observe(draws)

    def end_warm_up(self) -> None:
        self.tuning.finish()

    def latents(self) -> np.ndarray:
        return draw_latents(self.sampler.problem, self._latest, self.rng)

    def _arguments(self) -> tuple[object, ...]:
        shared, tuning = self.sampler, self.tuning
        return (
            shared.target,
            shared.squeeze,
            shared.grids,
            tuning.surrogate,
            tuning.plan,
            self.work,
            self.blocks,
            self.rng,
        )
