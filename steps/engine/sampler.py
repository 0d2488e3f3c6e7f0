"""Setting the general sampler up for a problem, and driving one chain."""

import copy
import math
from typing import Self

import numpy as np

from blqq_pymc.models.problem import Problem
from blqq_pymc.steps.chains.runner import Trace
from blqq_pymc.steps.collapsed import target as of_normal_errors
from blqq_pymc.steps.collapsed.penalised_fit import Estimates, find_mode
from blqq_pymc.steps.collapsed.start import disperse_hyperparameters
from blqq_pymc.steps.collapsed.sweep import STATISTICS
from blqq_pymc.steps.general import mixture, warm_up
from blqq_pymc.steps.general.digest import work_of
from blqq_pymc.steps.general.moves import blank_work
from blqq_pymc.steps.general.peaks import (
    Peak,
    find_peaks,
    modes_of,
    near_peak,
    normal_point,
    notable_rivals,
    some_peak,
    units_of,
)
from blqq_pymc.steps.general.rows import rows_of, table_of
from blqq_pymc.steps.general.shared import Shared, guide_about
from blqq_pymc.steps.general.surveyor import Surveyor
from blqq_pymc.steps.general.sweep import advance
from blqq_pymc.steps.general.target import SURPLUS, Target, load_draw, plain_guide, put_point, target_of
from blqq_pymc.steps.general.unshrunk import unshrunk_given_law
from blqq_pymc.steps.latents import draw_latents
from blqq_pymc.steps.numerics.compilation import entry_point
from blqq_pymc.steps.parameters import draw_size

QUICK_WORK = 3e9  # several seconds
SECOND_EFFORT = 3


class SamplerOfLaws:
    """What this sampler and that for random intercepts share."""

    statistics: tuple[str, ...] = STATISTICS
    thoroughness = 1  # multiplies the rounds a draw
    work_of_pass: float

    def __init__(self, problem: Problem, target: Target) -> None:
        self.problem, self.mode = problem, find_mode(problem, of_normal_errors.target_of(problem))
        self.normal, sd = normal_point(target, self.mode), self.mode.expansion.sigma
        self.units = units_of(problem, target, sd)
        self.no_ties = mixture.no_ties(sd, math.tanh(self.normal[len(target.columns) + mixture.RHO]))

    def more_thorough(self, passes: float) -> Self | None:
        """The same with more effort a draw, unless a run of this many `passes` was slow already."""
        if passes * self.work_of_pass > QUICK_WORK:
            return None
        thorough = copy.copy(self)
        thorough.thoroughness = SECOND_EFFORT
        return thorough


class GeneralSampler(SamplerOfLaws):
    """The rows, the peaks and a first guide, shared by every chain."""

    longest_warm_up = warm_up.WINDOW_ENDS[-1]

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem, target := target_of(problem))
        exact = plain_guide(rows_of(table := table_of(problem), problem.sampling_rates))
        peaks = find_peaks(problem, Surveyor(target, self.no_ties, exact, self.units), self.mode, self.normal)
        self.shared = Shared(problem, target, table, exact, self.units, peaks, self.no_ties)
        self.modes, self.guide = modes_of(target, peaks), guide_about(self.shared, peaks[0].point[None])
        self.jumping, self.work_of_pass = notable_rivals(peaks), work_of(exact.rows)

    def start(self, rng: np.random.Generator) -> "GeneralChain":
        return GeneralChain(self, rng)

    def unshrunk(self, trace: Trace) -> list[Estimates]:
        return unshrunk_given_law(self.problem, self.shared.surveyor(self.shared.exact), trace.draws)

    def dispersed_start(self, rng: np.random.Generator) -> np.ndarray:
        return self.start_near(some_peak(self.shared.peaks, rng), rng)

    def start_near(self, peak: Peak, rng: np.random.Generator) -> np.ndarray:
        target = self.shared.target
        point = near_peak(self.shared.surveyor(self.guide), peak, rng)
        draw = np.zeros(draw_size(self.problem))
        put_point(target, point, draw)
        if target.prior.nu:
            disperse_hyperparameters(self.problem, draw, rng)
        return draw


class GeneralChain:
    def __init__(self, sampler: GeneralSampler, rng: np.random.Generator) -> None:
        self.sampler, self.rng, peak = sampler, rng, some_peak(sampler.shared.peaks, rng)
        self.tuning = warm_up.Tuning(sampler.shared, sampler.guide, peak, sampler.thoroughness)
        self.work = blank_work(sampler.shared.target)
        self.load(sampler.start_near(peak, rng))
        self._advance = entry_point(advance, *self._arguments(), np.empty((0, 0)), np.empty((0, 0)))

    @property
    def is_settled(self) -> bool:
        return self.tuning.is_settled

    def load(self, draw: np.ndarray) -> None:
        load_draw(self.sampler.shared.target, draw, self.work.state)
        self._latest = draw

    def warm_up_limit(self) -> int:
        return self.tuning.left_in_window

    def advance(self, draws: np.ndarray, statistics: np.ndarray) -> None:
        self._advance(*self._arguments(), draws, statistics)
        self._latest = draws[-1]
        if self.tuning.plan.adapting and self.tuning.observe(draws):
            self.work.state.scalars[SURPLUS], self.work.factored[:] = math.nan, 0

    def end_warm_up(self) -> None:
        self.tuning.finish()

    def latents(self) -> np.ndarray:
        return draw_latents(self.sampler.problem, self._latest, self.rng)

    def _arguments(self) -> tuple[object, ...]:
        shared = self.sampler.shared
        return shared.target, shared.exact, self.sampler.modes, self.tuning.plan, self.work, self.rng
