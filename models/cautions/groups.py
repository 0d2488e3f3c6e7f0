"""Groupings whose spread the data cannot settle, and factors that should be groupings."""

import numpy as np

from blqq_pymc.models.design.group_terms import as_groups
from blqq_pymc.models.design.side import Side
from blqq_pymc.models.problem import Problem
from blqq_pymc.models.rows.groups import Members
from blqq_pymc.models.specification import Specification

FEW_GROUPS = 5
MANY_LEVELS, FEW_ROWS = 50, 20  # of a factor, and in its average level, for it to look like an id
LEAST_EVIDENCE = 30  # rows beyond each group's first, for their all agreeing with it to be no accident
STRAINED = 5.0  # y's standard deviation, over the scale of the prior on the groups'


def group_faults(spec: Specification, problem: Problem) -> list[str]:
    found = [fault for members in problem.groupings for fault in _faults(spec, problem, members)]
    for column, levels in (factor for side in spec.sides.values() for factor in _factors(side)):
        if levels > max(MANY_LEVELS, problem.size / FEW_ROWS):
            found.append(
                f"The factor {column!r} has {levels:,} levels, with few rows in each. {as_groups(column)}"
            )
    in_y = any(grouping.in_formulas[1] for grouping in spec.groupings)
    scale = problem.priors.group_scale
    if in_y and not spec.options.standardize and (sd := problem.sd_of_y) > STRAINED * scale:
        found.append(
            f"With standardize=False, the prior on the groups' spread has the scale {scale:g} in the units "
            f"of {spec.continuous.name}, whose own sd is {sd:.3g}. That can hold the spread near zero. "
            "Standardise, or change the units."
        )
    return found


def _faults(spec: Specification, problem: Problem, members: Members) -> list[str]:
    grouping, found = members.grouping, []
    if grouping.groups < FEW_GROUPS:
        found.append(
            f"{grouping.name!r} has only {grouping.groups} groups, so their spread rests on the prior, and "
            "so does whatever is averaged over groups. A factor among the terms may serve better."
        )
    for side, is_used, values in zip(
        spec.sides.values(), grouping.in_formulas, (problem.z, problem.y), strict=True
    ):
        if not is_used:
            continue
        if any((column,) == grouping.columns for column, _ in _factors(side)):
            found.append(
                f"{grouping.name!r} is both a factor and a grouping in the formula of {side.name}. The data "
                "cannot tell their effects apart, so the prior shares them out. Keep one of them."
            )
        rows = problem.weighting.looked_at(~np.isnan(values))
        if _is_constant_within(members.of_rows[rows], values[rows]):
            found.append(
                f"{side.name} never varies within a group of {grouping.name!r}. The prior then decides how "
                "the variance is shared, and the fit may not converge. Fit one row for each group instead."
            )
    return found


def _factors(side: Side) -> list[tuple[str, int]]:
    """The terms that are just a factor, with their numbers of levels."""
    levels = side.encoding.levels
    return [
        (column, len(levels[code])) for code, column in side.formula.lone_columns.items() if code in levels
    ]


def _is_constant_within(groups: np.ndarray, values: np.ndarray) -> bool:
    example = np.full(groups.max() + 1, np.nan)
    example[groups] = values
    if not np.array_equal(example[groups], values):
        return False
    # A rare event is absent from most groups in any case.
    is_rarer = values != np.median(values)
    return is_rarer.sum() - len(np.unique(groups[is_rarer])) >= min(LEAST_EVIDENCE, len(values) // 10)
