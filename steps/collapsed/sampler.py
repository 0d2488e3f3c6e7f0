"""Setting the collapsed sampler up for a problem, and driving one chain."""

import copy

import numpy as np

from blqq_pymc.models.problem import Problem
from blqq_pymc.steps.chains.runner import Trace
from blqq_pymc.steps.collapsed import warm_up
from blqq_pymc.steps.collapsed.context import blank_work
from blqq_pymc.steps.collapsed.modes import jump_grids
from blqq_pymc.steps.collapsed.penalised_fit import Estimates, find_mode
from blqq_pymc.steps.collapsed.rows import put_doubtful_rows_first
from blqq_pymc.steps.collapsed.squeeze import blank_squeeze, is_worthwhile, squeeze_about
from blqq_pymc.steps.collapsed.start import dispersed_start
from blqq_pymc.steps.collapsed.surrogate import probit_coefficients, surrogate_from
from blqq_pymc.steps.collapsed.sweep import STATISTICS, advance
from blqq_pymc.steps.collapsed.target import load_draw, target_of
from blqq_pymc.steps.collapsed.unshrunk import unshrunk_estimates
from blqq_pymc.steps.latents import draw_latents
from blqq_pymc.steps.numerics.compilation import entry_point

LINK_WORK = 10  # for one row, in multiplications
QUICK_WORK = 3e9  # a few seconds
SECOND_EFFORT = 4


class CollapsedSampler:
    """The tiles, the mode, the grids and the squeeze, shared by every chain."""

    statistics: tuple[str, ...] = STATISTICS
    longest_warm_up = warm_up.WINDOW_ENDS[-1]
    effort = 1  # multiplies the sweeps a draw

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.target = target_of(problem)
        self.mode = find_mode(problem, self.target)
        at = self.mode.expansion
        self.surrogate = surrogate_from(self.target, [at])
        self.grids = jump_grids(self.target, self.surrogate, at)
        self.jumping = sum(len(grid.cumulative) > 0 for grid in self.grids)  # responses with several modes
        self.squeeze = blank_squeeze(self.target.rows)
        centres = probit_coefficients(self.target, at.point[None])[0][0]
        put_doubtful_rows_first(self.target.rows, centres)
        if is_worthwhile(self.target.rows):
            self.squeeze = squeeze_about(self.target.rows, centres, problem.sampling_rates)

    def more_thorough(self, passes: float) -> "CollapsedSampler | None":
        """The same with more sweeps a draw, unless a run of this many `passes` was slow already."""
        tiles, terms = self.target.rows.tiles, len(self.target.prior.orders)
        work = tiles.size + LINK_WORK * len(tiles) * tiles.shape[2] + terms**3 / 20
        if passes * work > QUICK_WORK:
            return None
        thorough = copy.copy(self)
        thorough.effort = SECOND_EFFORT
        return thorough

    def start(self, rng: np.random.Generator) -> "CollapsedChain":
        return CollapsedChain(self, rng)

    def unshrunk(self, trace: Trace) -> list[Estimates]:
        return unshrunk_estimates(self.problem, self.target, self.mode, trace.draws)

    def dispersed_start(self, rng: np.random.Generator) -> np.ndarray:
        return dispersed_start(self.problem, self.mode, rng)


class CollapsedChain:
    def __init__(self, sampler: CollapsedSampler, rng: np.random.Generator) -> None:
        self.sampler, self.rng = sampler, rng
        self.tuning = warm_up.Tuning(
            sampler.target, sampler.surrogate, sampler.jumping, sampler.problem.is_separated, sampler.effort
        )
        self.work = blank_work(sampler.target)
        self.load(sampler.dispersed_start(rng))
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
            tuning.blocks,
            self.rng,
        )
