"""One grouping's Gibbs block: the parameters and its effects move, while the other groupings' stay still."""

from functools import cached_property

import numpy as np

from blqq_pymc.steps.engine.law import CompiledLaw
from blqq_pymc.steps.engine.likelihood import Evaluation, Likelihood
from blqq_pymc.steps.engine.target import LogDensity, Target
from blqq_pymc.steps.groups.effects import Effects
from blqq_pymc.steps.groups.layout import layout_of
from blqq_pymc.steps.groups.passes import GroupedPass
from blqq_pymc.steps.slopes.covariance import Precision, Spread
from blqq_pymc.steps.slopes.effect_moves import EffectMoves, move_effects, standardise
from blqq_pymc.steps.slopes.likelihood import Sloped, evaluate_sloped
from blqq_pymc.steps.slopes.passes import OtherEffect, SlopePass
from blqq_pymc.steps.slopes.sites import SiteFitter, Sites, nodes_for
from blqq_pymc.steps.slopes.transport import Batch

WORK_OF_EFFECT, OVERHEAD = 30, 2000  # for a tile of rows, and for a pass


class SharedGrouping:
    """What all chains share of one grouping."""

    def __init__(self, law: CompiledLaw, grouping: int) -> None:
        problem, self.law = law.problem, law
        spreads = [Spread.of(problem, k) for k in range(len(problem.groupings))]
        self.layout = layout_of(law, grouping, np.ones(len(problem.groupings[grouping].ids), bool))
        columns = [
            members.columns[own.lines].take(self.layout.rows.sources, axis=1)
            for members, own in zip(problem.groupings, spreads, strict=True)
        ]
        self.spread, self.sites = spreads.pop(grouping), Sites.blank(self.layout, columns.pop(grouping))
        self.others = tuple(
            OtherEffect(k, *effect)
            for k, (own, of_rows) in enumerate(zip(spreads, columns, strict=True))
            for effect in zip(own.lines, own.responses, of_rows, strict=True)
        )
        self.free = law.free.copy()
        for own in spreads:
            self.free[own.coordinates] = 0
        size, groups = len(self.spread.lines), len(self.layout.groups)
        self.work_of_pass = (
            self.layout.rows.work(law.work_of_tile + size * WORK_OF_EFFECT) + groups * size**3 / 4 + OVERHEAD
        )


class SlopeBlock:
    """One thread's likelihood for a grouping, with the means to set its effects."""

    draw_singles: tuple[Evaluation, ...] = ()  # no group is integrated out

    def __init__(self, shared: SharedGrouping, effects: Effects, rng: np.random.Generator) -> None:
        self.shared, law, spread, layout = shared, shared.law, shared.spread, shared.layout
        size, log_sigma = len(spread.lines), -1 if law.log_sigma is None else law.log_sigma
        batch = Batch.blank(size, np.diff(layout.first_groups).max())
        work = SlopePass(
            GroupedPass.over(layout, law), spread, shared.sites, shared.others, batch, Precision.blank(spread)
        )
        moving = np.array([*spread.coordinates, *[log_sigma] * (log_sigma >= 0)], np.int64)
        self.standardised, by_standardised = np.zeros((2, size, layout.first_groups[-1]))
        self.sloped = Sloped(
            work,
            effects,
            log_sigma,
            moving,
            Precision.blank(spread),
            np.zeros((size, size)),
            self.standardised,
            by_standardised,
        )
        self.moves = moves = EffectMoves.of(self.sloped, rng, shared.work_of_pass)
        self.standardise, self.move = Evaluation.of(standardise, moves), Evaluation.of(move_effects, moves)
        self.likelihood = Likelihood(
            Evaluation.of(evaluate_sloped, self.sloped),
            shared.work_of_pass,
            self.standardised.ravel(),
            by_standardised.ravel(),
            (self.standardise,),
            (self.move,),
        )
        self.density = LogDensity(Target.of(law.problem, shared.free), self.likelihood, law.units)

    def hold_effects(self, point: np.ndarray) -> None:
        """Take the standardised effects that give the present effects at this point."""
        self.sloped.effects.agreeing = -1
        self.density.run(self.standardise, point)

    def place_effects(self, point: np.ndarray, standardised: np.ndarray) -> None:
        """Write the effects that these standardised ones give at this point."""
        rate, self.moves.rate = self.moves.rate, 0
        self.standardised[:] = standardised
        self.density.run(self.move, point)
        self.moves.rate = rate

    def refit_sites(self, point: np.ndarray, share: float) -> None:
        """Move them this share of the way. It leaves the effects at the last of the rule's nodes."""
        nodes, total, work = nodes_for(len(self.standardised)), np.zeros(()), self.sloped.work
        for node in nodes:
            self.place_effects(point, node[:, None])
            total = total + self._site_fitter.moments(point, self.sloped.effects.values, work.rows.offsets)
        self._site_fitter.refit(total / len(nodes), work.sigma, share)

    @cached_property
    def _site_fitter(self) -> SiteFitter:
        return SiteFitter(self.shared.law, self.shared.layout, self.shared.spread, self.shared.sites)
