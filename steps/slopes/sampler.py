"""Setting the engine up for random slopes, and driving one chain."""

import numpy as np

from blqq_pymc.steps.chains.warm_up import WarmUp
from blqq_pymc.steps.engine.hmc import Hamiltonian
from blqq_pymc.steps.engine.modes import Mode, near_mode
from blqq_pymc.steps.engine.moves import Coordinates, Move, propose_long_step
from blqq_pymc.steps.engine.tuning import BlockTuning
from blqq_pymc.steps.groups.by_grouping import LONG_TURN, MOST_REPEATS, VAGUE, EffectsChain, EffectsSampler
from blqq_pymc.steps.groups.effects import Effects, whites_of
from blqq_pymc.steps.slopes.block import SharedGrouping, SlopeBlock
from blqq_pymc.steps.slopes.nesting import nested_updates

MANY_ROWS = 30_000  # with which the posterior is near enough normal to need little warm-up
MANY_EFFECTS = 20_000  # which would need too short a step to move with the parameters
REFUSALS_A_REPEAT = 0.12  # of the effects' own steps
# Of those, a round. When trajectories hold the effects still, the spreads mix only as fast as these steps do.
FEWEST_STEPS, FEWEST_STEPS_WHEN_HELD = 0.3, 2.0


class SlopeSampler(EffectsSampler):
    def _set_up(self) -> tuple[float, list[Mode]]:
        self.groupings = [SharedGrouping(self.law, grouping) for grouping in self.order]
        modes = self._find_modes()
        has_many_rows = len(self.problem.y) > MANY_ROWS
        self.shortest_warm_up = self.window_ends[2 if has_many_rows else 3]
        self.goal_time = 4.5 if has_many_rows else 2.5
        return float(np.mean([own.work_of_pass for own in self.groupings])), modes

    def blocks(self, effects: Effects, rng: np.random.Generator) -> list[SlopeBlock]:
        return [SlopeBlock(shared, effects, rng) for shared in self.groupings]

    def start(self, rng: np.random.Generator) -> "SlopeChain":
        return SlopeChain(self, rng)


class SlopeChain(EffectsChain):
    def __init__(self, sampler: SlopeSampler, rng: np.random.Generator) -> None:
        super().__init__(sampler, rng)
        self.blocks, modes = sampler.blocks(self.effects, rng), sampler.block_modes
        tunings = list(map(self._tuned, self.blocks, modes))

        # Each block disperses its own spread, and its effects are then placed to suit the new point.
        point, self.group_effects[:] = modes[-1].point.copy(), sampler.first_effects.values
        for block, mode in zip(self.blocks, modes, strict=True):
            block.hold_effects(mode.point)
            np.copyto(point, near_mode(block.density, mode, rng), where=block.shared.free > 0)
            block.place_effects(point, block.standardised)
        draw = sampler.draw_at(point, rng)
        self.whites[:] = whites_of(self.problem, draw, self.group_effects)
        self.begin(tunings, draw)
        self.transition.updates = tuple(nested_updates(self.problem, self.effects, rng))

    def latest_whites(self) -> np.ndarray:
        self.whites[:] = whites_of(self.problem, self.latest, self.group_effects)
        return self.whites

    def _tuned(self, block: SlopeBlock, mode: Mode) -> BlockTuning:
        shared, spreads = block.shared, block.shared.spread.coordinates
        vague = spreads[np.linalg.inv(mode.precision).diagonal()[spreads] > VAGUE**2]
        latent = np.zeros((2, len(block.likelihood.latent)))
        if latent.shape[1] <= MANY_EFFECTS:
            hmc = Hamiltonian.for_curved(*latent)
        else:
            hmc = Hamiltonian(0.8, LONG_TURN, 0.15, 0.8, *latent[:, :0])
        moves = [Move.of(propose_long_step, Coordinates(vague), 1, helps=vague)] if len(vague) else []
        return self.tuned_block(block.likelihood, shared.free, mode, hmc, moves)

    def _adapt(self, warm_up: WarmUp) -> None:
        for tuning, moves in zip(self.tunings, (block.moves for block in self.blocks), strict=True):
            wanted = (moves.tried - moves.moved) / (moves.tried + 1) / REFUSALS_A_REPEAT
            least = FEWEST_STEPS if len(tuning.block.hmc.latent_start) else FEWEST_STEPS_WHEN_HELD
            moves.rate = np.clip(int(wanted), least, MOST_REPEATS)
            moves.tried = moves.moved = 0
        super()._adapt(warm_up)
