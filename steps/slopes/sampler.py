"""Setting the engine up for random slopes, and driving one chain."""

import numpy as np

from blqq_pymc.steps.chains.chain import Estimates, Trace
from blqq_pymc.steps.chains.warm_up import WarmUp
from blqq_pymc.steps.engine.hmc import Hamiltonian
from blqq_pymc.steps.engine.modes import Mode, near_mode
from blqq_pymc.steps.engine.moves import Coordinates, Move, propose_long_step
from blqq_pymc.steps.engine.sampler import EngineChain, EngineSampler
from blqq_pymc.steps.engine.tuning import BlockTuning
from blqq_pymc.steps.groups.effects import Effects, effects_of, whites_of
from blqq_pymc.steps.groups.sampler import LONG_TURN, MOST_REPEATS, VAGUE
from blqq_pymc.steps.groups.start import find_modes
from blqq_pymc.steps.groups.unshrunk import unshrunk_in_groups
from blqq_pymc.steps.slopes.block import SharedGrouping, SlopeBlock
from blqq_pymc.steps.slopes.nesting import nested_updates

MANY_ROWS = 30_000  # with which the posterior is near enough normal to need little warm-up
MANY_EFFECTS = 20_000  # which would need too short a step to move with the parameters
REFUSALS_A_REPEAT = 0.12  # of the effects' own steps
# Of those, a round. When trajectories hold the effects still, the spreads mix only as fast as these steps do.
FEWEST_STEPS, FEWEST_STEPS_WHEN_HELD = 0.3, 2.0


class SlopeSampler(EngineSampler):
    """A Gibbs block for each grouping, from that with fewest groups to that with most."""

    window_ends = (15, 50, 120, 250, 500)
    first_effort, least_work = 1, 1e5

    def _set_up(self) -> tuple[float, list[Mode]]:
        problem = self.problem
        order = np.argsort(np.diff(problem.first_groups), kind="stable").tolist()
        self.groupings = [SharedGrouping(self.law, grouping) for grouping in order]
        # The generator is fixed, so that the same rows always get the same sites.
        effects, rng = Effects(*np.zeros((2, *problem.effects_shape))), np.random.default_rng(0)
        with np.errstate(all="ignore"):
            self.block_modes, modes = find_modes(self.law, self.blocks(effects, rng), rng)
        self.first_effects, has_many_rows = effects.values, len(problem.y) > MANY_ROWS
        self.shortest_warm_up = self.window_ends[2 if has_many_rows else 3]
        self.goal_time = 4.5 if has_many_rows else 2.5
        return float(np.mean([own.work_of_pass for own in self.groupings])), modes

    def blocks(self, effects: Effects, rng: np.random.Generator) -> list[SlopeBlock]:
        return [SlopeBlock(shared, effects, rng) for shared in self.groupings]

    def start(self, rng: np.random.Generator) -> "SlopeChain":
        return SlopeChain(self, rng)

    def dispersed_start(self, rng: np.random.Generator) -> np.ndarray:
        return self.start(rng).latest

    def unshrunk(self, trace: Trace) -> list[Estimates]:
        effects = Effects(*np.zeros((2, *self.problem.effects_shape)))
        return unshrunk_in_groups(self.law, self.blocks(effects, np.random.default_rng(0)), effects, trace)


class SlopeChain(EngineChain):
    def __init__(self, sampler: SlopeSampler, rng: np.random.Generator) -> None:
        super().__init__(sampler, rng)
        self.effects = Effects(self.whites, self.group_effects)
        self.blocks, modes = sampler.blocks(self.effects, rng), sampler.block_modes
        tunings = list(map(self._tuned, self.blocks, modes))

        # Each block disperses its own spread, and its effects are then placed to suit the new point.
        point, self.group_effects[:] = modes[-1].point.copy(), sampler.first_effects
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

    def _load(self, draw: np.ndarray) -> None:
        super()._load(draw)
        self.group_effects[:] = effects_of(self.problem, draw, self.whites)
        self.effects.agreeing = -1

    def _adapt(self, warm_up: WarmUp) -> None:
        for tuning, moves in zip(self.tunings, (block.moves for block in self.blocks), strict=True):
            wanted = (moves.tried - moves.moved) / (moves.tried + 1) / REFUSALS_A_REPEAT
            least = FEWEST_STEPS if len(tuning.block.hmc.latent_start) else FEWEST_STEPS_WHEN_HELD
            moves.rate = np.clip(int(wanted), least, MOST_REPEATS)
            moves.tried = moves.moved = 0
        super()._adapt(warm_up)
