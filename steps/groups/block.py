"""One grouping's Gibbs block: the parameters and its effects move, while the other groupings' stay still."""

import math

import numpy as np

from blqq_pymc.steps.engine.law import CompiledLaw
from blqq_pymc.steps.engine.likelihood import Evaluation, Likelihood
from blqq_pymc.steps.engine.reparameterisation import FeatureFunction, Features, FeatureSet
from blqq_pymc.steps.engine.target import LogDensity, Target
from blqq_pymc.steps.groups.constants import fill_constants
from blqq_pymc.steps.groups.effect_moves import EffectMoves, move_effects, redraw_singles, standardise
from blqq_pymc.steps.groups.effects import Effects, Spread
from blqq_pymc.steps.groups.layout import Sites, layouts_of
from blqq_pymc.steps.groups.likelihood import Grouped, evaluate_grouped
from blqq_pymc.steps.numerics.pointers import compiled_once
from blqq_pymc.steps.numerics.structs import Struct

WORK_OF_TRANSPORT, OVERHEAD = 40, 1000  # for a tile, and for a pass
FEATURES = 6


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

    def hold_effects(self, point: np.ndarray) -> None:
        """Take the standardised effects that give the present effects at this point."""
        self.grouped.effects.agreeing = -1
        self.density.run(self.standardise, point)

    def place_effects(self, point: np.ndarray, standardised: np.ndarray) -> None:
        """Write the effects that these standardised ones give at this point, but not those of single rows."""
        repeats, self.moves.repeats = self.moves.repeats, 0
        self.grouped.standardised[:] = standardised
        self.density.run(self.move, point)
        self.moves.repeats = repeats

    def features(self, typical: np.ndarray) -> FeatureSet:
        law, source, c = self.shared.law, self.grouped.source, self.grouped.constants
        fill_constants(source, typical, c)
        of_u, of_y = (
            c.alone_by_index**-2 + source.errors.added_to_u,
            c.r_by_residual**-2 + source.errors.added_to_y,
        )
        between = c.t_by_residual / c.t_by_index / c.r_by_residual**2 + source.errors.added_between
        relative = (
            None
            if law.log_sigma is None or not source.spread.in_y
            else (source.spread.log_sd_of_y, law.log_sigma)
        )
        own = _Shares(
            source.spread, 0 if relative else math.log(law.sd_of_y), between / math.sqrt(of_u * of_y)
        )
        return FeatureSet(
            FeatureFunction.of(_fill_features, own), FEATURES, 0, self.shared.spreads.tolist(), relative
        )


class _Shares(Struct):
    spread: Spread
    log_unit: float  # of the coordinate of y's spread
    rho: float  # the overall correlation, roughly


@compiled_once
def _fill_features(own: _Shares, features: Features) -> float:
    """How the other parameters would follow the spread, if the overall means and covariance were known."""
    spread, point, values = own.spread, features.point, features.values
    of_u = math.exp(point[spread.log_sd_of_u]) if spread.in_u else 0.0
    of_y = math.exp(point[spread.log_sd_of_y] - own.log_unit) if spread.in_y else 0.0
    stretch_of_u, stretch_of_y = math.sqrt(1 + of_u * of_u), math.sqrt(1 + of_y * of_y)
    rho = own.rho * stretch_of_u * stretch_of_y - math.tanh(point[spread.correlation]) * of_u * of_y
    bounded = rho / math.sqrt(1 + rho * rho)
    values[0], values[1] = math.log(stretch_of_u), math.log(stretch_of_y)
    values[2], values[3] = 1 / stretch_of_u, 1 / stretch_of_y
    values[4], values[5] = bounded, bounded**3
    return 0.0
