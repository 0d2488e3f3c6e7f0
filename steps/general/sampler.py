"""Setting the general sampler up for a problem, and driving one chain."""

import copy
import math

import numpy as np
from scipy.special import softmax

from blqq_pymc.models.problem import Problem
from blqq_pymc.steps.collapsed import target as of_normal_errors
from blqq_pymc.steps.collapsed.penalised_fit import Estimates, find_mode
from blqq_pymc.steps.collapsed.start import disperse_hyperparameters
from blqq_pymc.steps.collapsed.sweep import STATISTICS
from blqq_pymc.steps.general import mixture, warm_up
from blqq_pymc.steps.general.digest import work_of
from blqq_pymc.steps.general.moves import blank_work
from blqq_pymc.steps.general.peaks import Peak, find_peaks, modes_of, normal_point, units_of
from blqq_pymc.steps.general.rows import rows_of, table_of
from blqq_pymc.steps.general.shared import Shared, guide_about
from blqq_pymc.steps.general.surveyor import Surveyor
from blqq_pymc.steps.general.sweep import advance
from blqq_pymc.steps.general.target import SURPLUS, load_draw, plain_guide, target_of
from blqq_pymc.steps.general.unshrunk import unshrunk_given_law
from blqq_pymc.steps.latents import draw_latents
from blqq_pymc.steps.numerics.compilation import entry_point
from blqq_pymc.steps.parameters import LOG_LOG_RATIO, draw_size

DISPERSION = 1.5  # in approximate posterior standard deviations
QUICK_WORK = 3e9  # several seconds
SECOND_EFFORT = 3
NOTABLE = 0.02  # a lesser peak's mass over the greatest's, at which other samplers are warned of it


class GeneralSampler:
    """The rows, the peaks and a first guide, shared by every chain."""

    statistics: tuple[str, ...] = STATISTICS
    longest_warm_up = warm_up.WINDOW_ENDS[-1]
    thoroughness = 1  # multiplies the rounds a draw

    def __init__(self, problem: Problem) -> None:
        self.problem, self.mode = problem, find_mode(problem, of_normal_errors.target_of(problem))
        target, table, sd = target_of(problem), table_of(problem), self.mode.expansion.sigma
        exact, units = plain_guide(rows_of(table, problem.sampling_rates)), units_of(problem, target, sd)
        atanh_rho = normal_point(target, self.mode)[len(target.columns) + mixture.RHO]
        ties = mixture.no_ties(sd, math.tanh(atanh_rho))
        peaks = find_peaks(problem, Surveyor(target, ties, exact, units), self.mode)
        self.shared = Shared(problem, target, table, exact, units, peaks, ties)
        self.modes, self.guide = modes_of(target, peaks), guide_about(self.shared, peaks[0].point[None])
        self.jumping = sum(peak.log_mass > peaks[0].log_mass + math.log(NOTABLE) for peak in peaks[1:])

    def more_thorough(self, passes: float) -> "GeneralSampler | None":
        """The same with more effort a draw, unless a run of this many `passes` was slow already."""
        if passes * work_of(self.shared.exact.rows) > QUICK_WORK:
            return None
        thorough = copy.copy(self)
        thorough.thoroughness = SECOND_EFFORT
        return thorough

    def start(self, rng: np.random.Generator) -> "GeneralChain":
        return GeneralChain(self, rng)

    def unshrunk(self, draws: np.ndarray) -> list[Estimates]:
        return unshrunk_given_law(self.problem, self.shared.surveyor(self.shared.exact), draws)

    def dispersed_start(self, rng: np.random.Generator) -> np.ndarray:
        return self.start_near(self.some_peak(rng), rng)

    def some_peak(self, rng: np.random.Generator) -> Peak:
        """Lesser peaks get more than their share, so that R-hat can tell if chains do not cross."""
        peaks = self.shared.peaks
        return peaks[rng.choice(len(peaks), p=softmax([peak.log_mass / 2 for peak in peaks]))]

    def start_near(self, peak: Peak, rng: np.random.Generator) -> np.ndarray:
        target, p = self.shared.target, len(self.shared.target.columns)
        noise = np.linalg.solve(np.linalg.cholesky(peak.precision).T, rng.normal(size=len(peak.point)))
        # A ridge may curve away from the peak's Gaussian, so the step shortens until it stays near the top.
        points = peak.point + np.outer(0.6 ** np.arange(8), DISPERSION * noise * target.free)
        values = self.shared.surveyor(self.guide)(np.vstack([points, peak.point]))[0]
        point = next(iter(points[values[:-1] > values[-1] - DISPERSION**2 * len(noise)]), peak.point)
        draw = np.zeros(draw_size(self.problem))
        draw[:p], draw[mixture.IN_DRAW] = point[:p], point[p : p + mixture.COORDINATES]
        spread = max(point[p + mixture.SPREAD] / mixture.KNEE, -5)
        draw[LOG_LOG_RATIO] = math.log(mixture.KNEE * np.logaddexp(0, spread))
        if target.prior.nu:
            disperse_hyperparameters(self.problem, draw, rng)
        draw[:p] += target.prior.means
        return draw


class GeneralChain:
    def __init__(self, sampler: GeneralSampler, rng: np.random.Generator) -> None:
        self.sampler, self.rng, peak = sampler, rng, sampler.some_peak(rng)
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
