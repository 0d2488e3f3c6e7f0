"""The groups' effects: their intercepts b, and the graph's white variables w, where b = Lw.

L is upper triangular, and LL' is the covariance of a group's two intercepts. Arrays of effects are by
(effect, group), with the groupings end to end.
"""

import math
from typing import NamedTuple

import numpy as np

from blqq_pymc.compiler.compilation import helper
from blqq_pymc.compiler.structs import Matrix, Struct
from blqq_pymc.models.problem import Problem


class Root(NamedTuple):
    """L's entries."""

    own: float  # what U's intercept has of the first white variable
    shared: float  # and of the second
    of_y: float


class Spread(Struct):
    """Where a point holds one grouping's log standard deviations and atanh of its correlation."""

    log_sd_of_u: int
    log_sd_of_y: int
    correlation: int
    in_u: bool
    in_y: bool
    first_group: int
    stop_group: int

    @classmethod
    def of(cls, problem: Problem, grouping: int) -> "Spread":
        groups = problem.first_groups[grouping : grouping + 2]
        return cls(*problem.parameters.spreads[grouping], *problem.group_freedoms[grouping, :2], *groups)


class Effects(Struct):
    whites: Matrix
    values: Matrix
    # The first group of the grouping whose standardised effects still agree with these, or else −1.
    agreeing: int = -1


@helper
def root_at(spread: Spread, point: np.ndarray) -> Root:
    of_u = math.exp(point[spread.log_sd_of_u]) if spread.in_u else 0.0
    of_y = math.exp(point[spread.log_sd_of_y]) if spread.in_y else 0.0
    growth = math.exp(point[spread.correlation])
    return Root(2 * of_u / (growth + 1 / growth), of_u * (1 - 2 / (1 + growth * growth)), of_y)


@helper
def set_effects(effects: Effects, group: int, root: Root, first: float, second: float) -> None:
    """From a group's white variables."""
    effects.whites[0, group] = first
    effects.whites[1, group] = second
    effects.values[0, group] = root.own * first + root.shared * second
    effects.values[1, group] = root.of_y * second


def effects_of(problem: Problem, draw: np.ndarray, whites: np.ndarray) -> np.ndarray:
    effects = np.zeros_like(whites)
    for root, own in zip(problem.parameters.group_roots(draw), problem.group_slices, strict=True):
        effects[: len(root), own] = root @ whites[: len(root), own]
    return effects


def whites_of(problem: Problem, draw: np.ndarray, effects: np.ndarray) -> np.ndarray:
    whites = np.zeros_like(effects)
    for root, own in zip(problem.parameters.group_roots(draw), problem.group_slices, strict=True):
        whites[: len(root), own] = (
            np.linalg.inv(root + np.diag(root.diagonal() == 0)) @ effects[: len(root), own]
        )
    return whites
