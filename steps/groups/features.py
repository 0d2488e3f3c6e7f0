"""How the other parameters would follow a grouping's spread, if the overall means and covariance were known.

Where most groups have one row, that is nearly all that the data tell.
"""

import math

import numpy as np

from blqq_pymc.compiler.pointers import compiled_once
from blqq_pymc.compiler.structs import Struct
from blqq_pymc.steps.engine.law import CompiledLaw
from blqq_pymc.steps.engine.reparameterisation import STRETCH, FeatureFunction, Features, FeatureSet
from blqq_pymc.steps.groups.constants import fill_constants
from blqq_pymc.steps.groups.effects import Spread
from blqq_pymc.steps.groups.likelihood import Grouped

LOG_SD_OF_U, LOG_SD_OF_Y, ATANH_RHO = range(FEATURES := 3)


class _Overall(Struct):
    spread: Spread
    rho: float  # roughly


def features_of(law: CompiledLaw, grouped: Grouped, typical: np.ndarray) -> list[FeatureSet]:
    """y's spread is measured from log σ, and the correlation from atanh ρ, so a law must have both."""
    if law.log_sigma is None or law.atanh_rho is None:
        return []
    spread, errors, c = grouped.source.spread, grouped.source.errors, grouped.constants
    fill_constants(grouped.source, typical, c)
    of_u, of_y = c.alone_by_index**-2 + errors.added_to_u, c.r_by_residual**-2 + errors.added_to_y
    between = c.t_by_residual / c.t_by_index / c.r_by_residual**2 + errors.added_between
    function = FeatureFunction.of(_fill_features, _Overall(spread, between / math.sqrt(of_u * of_y)))
    shape = [j for j in (spread.log_sd_of_u, spread.log_sd_of_y, spread.correlation) if law.free[j]]
    relative = [(spread.log_sd_of_y, law.log_sigma), (spread.correlation, law.atanh_rho)]
    known = [(STRETCH, LOG_SD_OF_U, 1.0), (law.log_sigma, LOG_SD_OF_Y, -1.0)]
    known += [(law.atanh_rho, ATANH_RHO, 1.0)] * bool(law.free[law.atanh_rho])
    are_most_single = 2 * len(grouped.singles.layout.groups) > law.problem.size
    return [
        FeatureSet(
            function,
            FEATURES,
            FEATURES,
            shape,
            [pair for pair in relative if law.free[pair[0]]],
            known * are_most_single,
        )
    ]


@compiled_once
def _fill_features(own: _Overall, features: Features) -> float:
    """The log of each overall sd over that within groups, and the ρ that gives the overall correlation."""
    spread, point = own.spread, features.point
    of_u = math.exp(point[spread.log_sd_of_u]) if spread.in_u else 0.0
    of_y = math.exp(point[spread.log_sd_of_y]) if spread.in_y else 0.0
    features.values[LOG_SD_OF_U] = 0.5 * math.log(1 + of_u * of_u)
    features.values[LOG_SD_OF_Y] = 0.5 * math.log(1 + of_y * of_y)
    # Solve within ρ + between r = overall, where atanh r − atanh ρ is given. The two weights sum to 1.
    within, gap = 1 / (1 + of_u * of_y), math.tanh(point[spread.correlation])
    overall = abs(own.rho) * within * math.sqrt((1 + of_u * of_u) * (1 + of_y * of_y))
    room = (1 - abs(own.rho)) / 2
    if overall > 1 - room:  # these spreads cannot give it, or barely can
        overall = 1 - room + 0.9 * room * math.tanh((overall - 1 + room) / (0.9 * room))
    overall = math.copysign(overall, own.rho)
    linear, constant = 1 - overall * gap, overall - (1 - within) * gap
    rho = 2 * constant / (linear + math.sqrt(abs(linear * linear + 4 * within * gap * constant)))
    features.values[ATANH_RHO] = math.atanh(rho * (1 - 1e-12))
    return 0.0
