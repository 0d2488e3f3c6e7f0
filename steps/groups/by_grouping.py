"""What the samplers for random intercepts and for slopes share: a Gibbs block for each grouping."""

from abc import abstractmethod
from collections.abc import Sequence

import numpy as np

from blqq_pymc.steps.chains.chain import Estimates, Trace
from blqq_pymc.steps.engine.modes import Mode
from blqq_pymc.steps.engine.sampler import EngineChain, EngineSampler
from blqq_pymc.steps.groups.effects import Effects, effects_of
from blqq_pymc.steps.groups.start import EffectsBlock, find_modes
from blqq_pymc.steps.groups.unshrunk import unshrunk_in_groups

LONG_TURN = 2.4  # of a trajectory. Going beyond a quarter turn offsets what the effects remember
VAGUE = 0.2  # a standard deviation of a spread's coordinate, beyond which the posterior may be curved
MOST_REPEATS = 5  # of the effects' own steps, a round


class EffectsSampler(EngineSampler):
    window_ends = (15, 50, 120, 250, 500)
    first_effort, least_work = 1, 1e5

    @property
    def order(self) -> list[int]:
        """Of the blocks: from the grouping with fewest groups to that with most."""
        return np.argsort(np.diff(self.problem.first_groups), kind="stable").tolist()

    @abstractmethod
    def blocks(self, effects: Effects, rng: np.random.Generator) -> Sequence[EffectsBlock]: ...

    def dispersed_start(self, rng: np.random.Generator) -> np.ndarray:
        return self.start(rng).latest

    def unshrunk(self, trace: Trace) -> list[Estimates]:
        effects = self._blank_effects()
        return unshrunk_in_groups(self.law, self.blocks(effects, np.random.default_rng(0)), effects, trace)

    def _find_modes(self) -> list[Mode]:
        """It also fits the sites. The generator is fixed, so that the same rows always get the same ones."""
        self.first_effects, rng = self._blank_effects(), np.random.default_rng(0)
        with np.errstate(all="ignore"):
            self.block_modes, modes = find_modes(self.law, self.blocks(self.first_effects, rng), rng)
        return modes

    def _blank_effects(self) -> Effects:
        return Effects(*np.zeros((2, *self.problem.effects_shape)))


class EffectsChain(EngineChain):
    def __init__(self, sampler: EffectsSampler, rng: np.random.Generator) -> None:
        super().__init__(sampler, rng)
        self.effects = Effects(self.whites, self.group_effects)

    def _load(self, draw: np.ndarray) -> None:
        super()._load(draw)
        self.group_effects[:] = effects_of(self.problem, draw, self.whites)
        self.effects.agreeing = -1
