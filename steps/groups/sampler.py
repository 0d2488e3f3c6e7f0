"""Setting the sampler for random intercepts up for a problem, and driving one chain."""

import numpy as np

from blqq_pymc.models.problem import Problem
from blqq_pymc.steps.chains.runner import Trace
from blqq_pymc.steps.collapsed.penalised_fit import Estimates
from blqq_pymc.steps.collapsed.start import disperse_hyperparameters
from blqq_pymc.steps.general.moves import blank_work
from blqq_pymc.steps.general.peaks import (
    modes_of,
    near_peak,
    notable_rivals,
    some_peak,
)
from blqq_pymc.steps.general.sampler import SamplerOfLaws
from blqq_pymc.steps.general.target import load_draw, put_point
from blqq_pymc.steps.groups import warm_up
from blqq_pymc.steps.groups.climb import find_summit
from blqq_pymc.steps.groups.nesting import move_nest, nests_of
from blqq_pymc.steps.groups.seats import Sitter
from blqq_pymc.steps.groups.sweep import take_turn
from blqq_pymc.steps.groups.turns import Effects, blank_effects, turn_of
from blqq_pymc.steps.groups.unshrunk import unshrunk_given_groups
from blqq_pymc.steps.latents import draw_latents
from blqq_pymc.steps.numerics.compilation import entry_point
from blqq_pymc.steps.parameters import draw_size, intercepts_of, spreads_in

WORK_A_ROW = 6  # in the general sampler's units


class GroupSampler(SamplerOfLaws):
    """The turns, from the grouping with fewest groups to that with most, and their sites."""

    longest_warm_up = warm_up.WINDOW_ENDS[-1]

    def __init__(self, problem: Problem) -> None:
        order = np.argsort(np.diff(problem.first_groups), kind="stable").tolist()
        self.turns, self.nests = [turn_of(problem, grouping) for grouping in order], nests_of(problem)
        super().__init__(problem, target := self.turns[-1].target)
        self.effects, self.work_of_pass = blank_effects(problem), WORK_A_ROW * warm_up.rows_a_pass(problem)
        # A fixed generator, so that the same rows always get the same sites.
        self.at_summit = self.sitters(self.effects, np.random.default_rng(0))
        members = [problem.groupings[grouping] for grouping in order]
        self.tops, self.peaks = find_summit(problem, self.mode, self.at_summit, members, self.no_ties)
        self.modes, self.jumping = modes_of(target, self.peaks), notable_rivals(self.peaks)

    def sitters(self, effects: Effects, rng: np.random.Generator) -> list[Sitter]:
        return [Sitter(turn, effects, self.units, rng) for turn in self.turns]

    def start(self, rng: np.random.Generator) -> "GroupChain":
        return GroupChain(self, rng)

    def unshrunk(self, trace: Trace) -> list[Estimates]:
        sitters = self.sitters(self.effects, np.random.default_rng(0))
        return unshrunk_given_groups(self.problem, sitters, self.no_ties, trace)

    def dispersed_start(self, rng: np.random.Generator) -> np.ndarray:
        draw, peaks = np.zeros(draw_size(self.problem)), [*self.tops[:-1], some_peak(self.peaks, rng)]
        for sitter, peak in zip(self.at_summit, peaks, strict=True):
            put_point(sitter.target, near_peak(sitter.surveyor(self.no_ties), peak, rng), draw)
        if self.turns[0].target.prior.nu:
            disperse_hyperparameters(self.problem, draw, rng)
        return draw


class GroupChain:
    def __init__(self, sampler: GroupSampler, rng: np.random.Generator) -> None:
        self.sampler, self.rng, self.effects = sampler, rng, blank_effects(sampler.problem)
        self.sitters = sampler.sitters(self.effects, rng)
        self.tuning = warm_up.Tuning(
            sampler.problem, self.sitters, sampler.tops, sampler.no_ties, len(sampler.peaks)
        )
        first, *others = (blank_work(turn.target) for turn in sampler.turns)
        self.works = [first, *(work._replace(state=first.state) for work in others)]
        self.load(sampler.dispersed_start(rng), sampler.effects.whites)
        self._is_stale = False  # a start takes the summit's noise, with which its intercepts suit it
        for own, shared in zip(self.sitters, sampler.at_summit, strict=True):
            own.guide.groups.noise[:] = shared.guide.groups.noise
        self._take_turn = entry_point(take_turn, *self._arguments(0), np.empty(0))

    @property
    def is_settled(self) -> bool:
        return self.tuning.is_settled

    @property
    def intercepts(self) -> np.ndarray:
        return self.effects.intercepts

    @property
    def whites(self) -> np.ndarray:
        return self.effects.whites

    def load(self, draw: np.ndarray, whites: np.ndarray | None = None) -> None:
        self._latest, self._is_stale = draw.copy(), True
        self._spreads = spreads_in(self.sampler.problem, self._latest)
        load_draw(self.sampler.turns[0].target, draw, self.works[0].state)
        self.whites[:] = self.whites if whites is None else whites
        self.intercepts[:] = intercepts_of(self.sampler.problem, draw, self.whites)

    def warm_up_limit(self) -> int:
        return 1

    def advance(self, draws: np.ndarray, statistics: np.ndarray) -> None:
        for draw, tally in zip(draws, statistics, strict=True):
            tally[:] = 0
            for _ in range(self.tuning.rounds):
                for k in range(len(self.works)):
                    self._take_turn(*self._arguments(k), tally)
                    self._is_stale = len(self.works) > 1
                for nest in self.sampler.nests:
                    arguments = nest, self._spreads, self.effects, self.rng
                    entry_point(move_nest, *arguments)(*arguments)
            draw[:], tally[0] = self._latest, tally[0] / (self.tuning.rounds * len(self.works))
            if self.tuning.adapting and self.tuning.observe(draw, self.effects, tally[1]):
                self._is_stale = True
                for work in self.works:
                    work.factored[:] = 0

    def end_warm_up(self) -> None:
        self.tuning.finish(self.sampler.thoroughness)

    def latents(self) -> np.ndarray:
        return draw_latents(self.sampler.problem, self._latest, self.rng, self.intercepts)

    def _arguments(self, k: int) -> tuple[object, ...]:
        sitter, modes, plan = self.sitters[k], self.sampler.modes, self.tuning.plans[k]
        return sitter.target, modes, plan, self.works[k], sitter.seat, self._is_stale, self.rng, self._latest
