"""Setting the engine up for random intercepts, and driving one chain."""

import numpy as np

from blqq_pymc.steps.chains.warm_up import WarmUp
from blqq_pymc.steps.engine.hmc import Hamiltonian
from blqq_pymc.steps.engine.modes import Mode, near_mode, some_mode
from blqq_pymc.steps.engine.moves import Coordinates, Move, propose_long_step
from blqq_pymc.steps.engine.tuning import BlockTuning
from blqq_pymc.steps.groups.block import GroupingBlock, SharedGrouping
from blqq_pymc.steps.groups.by_grouping import LONG_TURN, MOST_REPEATS, VAGUE, EffectsChain, EffectsSampler
from blqq_pymc.steps.groups.centred import centred_updates
from blqq_pymc.steps.groups.effects import Effects, effects_of
from blqq_pymc.steps.groups.features import features_of

MANY_ROWS = 100_000  # with which the posterior is near enough normal to need little warm-up
MANY_GROUPS = 20_000  # whose effects would need too short a step to move with the parameters
FEW_GROUPS = 30
SHORT_TURN = 1.9  # the length of a trajectory that leaves the spread to the centred steps
WITH_SHAPE = 2.9  # a law's shape and the spreads trade off along ridges that the metric understates
REFUSALS_A_REPEAT = 0.06  # of the effects' own steps


class GroupSampler(EffectsSampler):
    def _set_up(self) -> tuple[float, list[Mode]]:
        self.groupings = [SharedGrouping(self.law, grouping) for grouping in self.order]
        modes = self._find_modes()
        problem = self.problem
        is_curved = self.law.shape or 2 * len(self.groupings[-1].layouts[1].groups) > problem.size
        has_many_rows = len(problem.y) > MANY_ROWS
        self.shortest_warm_up = self.window_ends[3 if is_curved else 1 if has_many_rows else 2]
        self.goal_time = 4.5 if has_many_rows else 2.2 if is_curved else 3.0
        return float(np.mean([own.work_of_pass for own in self.groupings])), modes

    def blocks(self, effects: Effects, rng: np.random.Generator) -> list[GroupingBlock]:
        return [GroupingBlock(shared, effects, rng) for shared in self.groupings]

    def start(self, rng: np.random.Generator) -> "GroupChain":
        return GroupChain(self, rng)


class GroupChain(EffectsChain):
    def __init__(self, sampler: GroupSampler, rng: np.random.Generator) -> None:
        super().__init__(sampler, rng)
        self.blocks = sampler.blocks(self.effects, rng)
        modes = [*sampler.block_modes[:-1], some_mode(sampler.modes, rng)]
        jumps = [list[Move]()] * (len(modes) - 1) + [sampler.jumps()]
        tunings = list(map(self._tuned, self.blocks, modes, jumps))

        # Each block disperses its own spread, and its effects are then placed to suit the new point.
        point = modes[-1].point.copy()
        self.whites[:] = sampler.first_effects.whites
        self.group_effects[:] = effects_of(self.problem, point, self.whites)
        for block, mode in zip(self.blocks, modes, strict=True):
            block.hold_effects(mode.point)
            np.copyto(point, near_mode(block.density, mode, rng), where=block.shared.free > 0)
            block.place_effects(point, block.grouped.standardised)
        self.begin(tunings, sampler.draw_at(point, rng))

        self.transition.updates = tuple(centred_updates(sampler.law, self.effects, rng))
        if len(self.blocks) == 1 and not self.transition.updates:
            # Only the answers need the single rows' effects.
            self.blocks[0].likelihood.after = (self.blocks[0].move,)
            self.transition.last = self.blocks[0].draw_singles

    def _tuned(self, block: GroupingBlock, mode: Mode, jumps: list[Move]) -> BlockTuning:
        shared, law, count = block.shared, self.sampler.law, len(block.shared.layouts[0].groups)
        vague = shared.spreads[np.linalg.inv(mode.precision).diagonal()[shared.spreads] > VAGUE**2]
        is_curved = bool(law.shape or (len(vague) and len(shared.layouts[1].groups)))
        free, latent = shared.free.copy(), np.zeros((2, len(block.likelihood.latent)))
        angle = LONG_TURN if len(self.problem.y) > MANY_ROWS else 0.8
        hmc = Hamiltonian(angle, LONG_TURN, 0.15, 0.9, *latent[:, :0])
        helps = np.array([j for j in (*shared.spreads, law.atanh_rho) if j is not None])
        moves = [Move.of(propose_long_step, Coordinates(shared.spreads), 1, helps=helps)] * bool(len(vague))
        if is_curved and count <= MANY_GROUPS:
            hmc = Hamiltonian.for_curved(*latent)
            if law.shape:
                hmc.length = WITH_SHAPE
        elif count <= FEW_GROUPS and block.pins_effects(mode.point):
            # The intercepts' metric would depend on the spread, so both are left to the centred steps.
            in_formulas = self.problem.group_freedoms[shared.grouping, :2]
            free[[*shared.spreads, *(j for j in np.array(law.intercepts[:2])[in_formulas] if j >= 0)]] = 0
            hmc, moves = Hamiltonian(angle, SHORT_TURN, 0.15, 0.75, *latent), []
        features = features_of(law, block.grouped, mode.point) if is_curved else []
        return self.tuned_block(block.likelihood, free, mode, hmc, [*moves, *jumps], features)

    def _adapt(self, warm_up: WarmUp) -> None:
        for tuning, moves in zip(self.tunings, (block.moves for block in self.blocks), strict=True):
            wanted = (moves.tried - moves.moved) / (moves.tried + 1) / REFUSALS_A_REPEAT
            moves.rate = np.clip(int(wanted), 0.1 if len(tuning.block.hmc.latent_start) else 1, MOST_REPEATS)
            moves.tried = moves.moved = 0
        super()._adapt(warm_up)
