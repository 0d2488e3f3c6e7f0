"""What a fit knows of each group. Like the rows, it is private."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from blqq_pymc.models.problem import Problem
from blqq_pymc.models.rows.groups import Members, first_groups
from blqq_pymc.models.specification import Specification

if TYPE_CHECKING:
    from blqq_pymc.steps.chains.chain import GroupTrace

SMALL_GROUP = 30  # rows. Up to this, LOO and the checks integrate a group's effects out


@dataclass(frozen=True, eq=False)
class FittedGroups:
    """The groupings lie end to end. Effects are on the prior's scale, by (..., effect, group)."""

    ids: tuple[pd.DataFrame, ...]
    sizes: np.ndarray
    means: np.ndarray  # over all draws
    effects: np.ndarray  # for each chain, at every `stride`th draw
    stride: int
    are_variables: bool  # whether the user asked for them among the posterior's
    of_rows: np.ndarray | None  # (training row, grouping), counted within each, or −1 without an id

    def members(self, spec: Specification) -> tuple[Members, ...]:
        assert self.of_rows is not None
        return tuple(map(Members.of, spec.groupings, self.ids, self.of_rows.T))

    def sizes_of(self, spec: Specification, known: np.ndarray) -> np.ndarray:
        """From positions by (row, grouping). An unknown group has none."""
        return np.where(known < 0, 0, self.sizes[first_groups(spec.groupings)[:-1] + known])


def fitted_groups(problem: Problem, trace: GroupTrace, are_variables: bool) -> FittedGroups:
    groupings = problem.groupings
    return FittedGroups(
        tuple(members.ids for members in groupings),
        np.concatenate([members.sizes(problem.weighting.times(members.known >= 0)) for members in groupings]),
        trace.means,
        trace.effects,
        trace.stride,
        are_variables,
        np.column_stack([members.known for members in groupings]),
    )


def effects_in_units(spec: Specification, k: int, effects: np.ndarray) -> np.ndarray:
    """One grouping's effects by (..., effect, group), from the prior's scale to the user's units."""
    layout = spec.parameters.groups.layouts[k]
    units = np.where(layout.responses, spec.continuous.scaling.response_scale, 1)
    return (units[:, None] * layout.unit_map.T) @ effects[..., : len(units), :]
