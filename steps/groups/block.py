"""One grouping's Gibbs block: the parameters and its effects move, while the other groupings' stay still."""

from functools import cached_property

import numpy as np

from blqq_pymc.steps.engine.law import CompiledLaw
from blqq_pymc.steps.engine.likelihood import Evaluation, Likelihood
from blqq_pymc.steps.engine.target import LogDensity, Target
from blqq_pymc.steps.groups.centred import has_large_groups
from blqq_pymc.steps.groups.constants import fill_constants
from blqq_pymc.steps.groups.effect_moves import EffectMoves, move_effects, redraw_singles, standardise
from blqq_pymc.steps.groups.effects import Effects
from blqq_pymc.steps.groups.layout import Sites, layouts_of
from blqq_pymc.steps.groups.likelihood import Grouped, evaluate_grouped
from blqq_pymc.steps.groups.sites import NODES, SiteFitter

PINNED = 3.0  # the rows' precision over the prior's
WORK_OF_TRANSPORT, OVERHEAD = 40, 1000  # for a tile, and for a pass


class SharedGrouping:
    """What all chains share of one grouping."""

    def __init__(self, law: CompiledLaw, grouping: int) -> None:
        self.law, self.grouping, table = law, grouping, law.problem.parameters
        self.layouts = sampled, singles = layouts_of(law, grouping)
        self.sites = Sites.blank(sampled)
        self.spreads = table.spreads[grouping][law.problem.group_freedoms[grouping]]  # those that are free
        self.free = law.free.copy()
        self.free[np.delete(table.spreads, grouping, axis=0)] = 0
        self.work_of_sampled = sampled.rows.work(law.work_of_tile + WORK_OF_TRANSPORT)
        self.work_of_pass = self.work_of_sampled + singles.rows.work(law.work_of_tile) + OVERHEAD


class GroupingBlock:
    """One thread's likelihood for a grouping, with the means to set its effects."""

    def __init__(self, shared: SharedGrouping, effects: Effects, rng: np.random.Generator) -> None:
        self.shared, law = shared, shared.law
        self.grouped = grouped = Grouped.of(law, shared.grouping, shared.layouts, shared.sites, effects)
        self.moves = moves = EffectMoves.of(grouped, rng, shared.work_of_sampled)
        self.standardise, self.move = Evaluation.of(standardise, moves), Evaluation.of(move_effects, moves)
        self.draw_singles = (Evaluation.of(redraw_singles, moves),) * bool(len(shared.layouts[1].groups))
        self.likelihood = Likelihood(
            Evaluation.of(evaluate_grouped, grouped),
            shared.work_of_pass,
            grouped.standardised.ravel(),
            grouped.by_standardised.ravel(),
            (self.standardise,),
            (self.move, *self.draw_singles),
        )
        self.density = LogDensity(Target.of(law.problem, shared.free), self.likelihood, law.units)

    @property
    def standardised(self) -> np.ndarray:
        return self.grouped.standardised

    @cached_property
    def _site_fitter(self) -> SiteFitter:
        return SiteFitter(self.shared.law, self.grouped)

    def refit_sites(self, point: np.ndarray, share: float) -> None:
        """Move them this share of the way. It leaves the effects at the last of the rule's nodes."""
        intercepts = []
        for node in NODES:
            self.place_effects(point, node[:, None])
            intercepts.append(self.grouped.effects.values.copy())
        self._site_fitter.refit(point, intercepts, share)

    def hold_effects(self, point: np.ndarray) -> None:
        """Take the standardised effects that give the present effects at this point."""
        self.grouped.effects.agreeing = -1
        self.density.run(self.standardise, point)

    def place_effects(self, point: np.ndarray, standardised: np.ndarray) -> None:
        """Write the effects that these standardised ones give at this point, but not those of single rows."""
        rate, self.moves.rate = self.moves.rate, 0
        self.grouped.standardised[:] = standardised
        self.density.run(self.move, point)
        self.moves.rate = rate

    def pins_effects(self, point: np.ndarray) -> bool:
        """Whether the groups are large, and a typical one's rows say far more of it than the prior does."""
        shared, spread, c = self.shared, self.grouped.source.spread, self.grouped.constants
        fill_constants(self.grouped.source, point, c)
        count, sites = len(shared.layouts[0].groups), shared.sites
        of_u = np.median((c.t_by_first**2 * sites.total_tt + c.alone_by_first**2 * sites.total_alone)[:count])
        of_y = np.median(c.r_by_second**2 * sites.total_rr[:count])
        is_pinned = (of_u > PINNED or not spread.in_u) and (of_y > PINNED or not spread.in_y)
        return is_pinned and has_large_groups(shared.law.problem, shared.grouping)
