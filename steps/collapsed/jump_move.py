"""A jump between modes: fresh τ² and r from a grid, for either response or both, with θ and σ carried along.

θ keeps its standardised position in the surrogate's Gaussian, and log σ its distance from the value that
suits the cell. Both responses may have to jump at once, since their errors are correlated.
"""

import math

import numpy as np

from blqq_pymc.compiler.compilation import helper
from blqq_pymc.compiler.pointers import compiled_once
from blqq_pymc.compiler.structs import Struct, Vector
from blqq_pymc.steps.collapsed.coefficient_moves import condition_everything
from blqq_pymc.steps.collapsed.context import (
    Work,
    note_position,
    restore_position,
)
from blqq_pymc.steps.collapsed.target import (
    State,
    set_log_sigma,
    update_hyperprior,
)
from blqq_pymc.steps.numerics.linear_algebra import (
    log_determinant,
)
from blqq_pymc.steps.scales.blocks import rescale
from blqq_pymc.steps.scales.papers_prior import (
    CONTINUOUS,
    PapersPrior,
)


class Grid(Struct):
    """A proposal that is flat within each cell. Cells are in order of r, then τ². With none, it is off."""

    log_tau2: Vector  # the cells' edges; for y, they are of τ²/σ²
    logit_r: Vector
    cumulative: Vector
    log_density: Vector
    log_sigma: Vector  # up to a constant


class Grids(Struct):
    by_response: tuple[Grid, ...]


@compiled_once
def propose_jump(own: Grids, work: Work) -> float:
    prior, surrogate, rng = work.target.prior, work.surrogate, work.rng
    grids, block = own.by_response, work.everything
    proposal = work.proposal
    staying = int(3 * rng.random()) if len(grids[0].cumulative) and len(grids[1].cumulative) else 2
    correction = 0.0
    for response in range(2):
        if response != staying and len(grids[response].cumulative):
            correction += _change_cell(prior, grids[response], proposal, response, rng)
    if correction == -math.inf:
        return correction
    update_hyperprior(prior, proposal)
    condition_everything(prior, surrogate, work.state, block)
    correction += log_determinant(block.factor)
    note_position(block, proposal)
    condition_everything(prior, surrogate, proposal, block)
    restore_position(block, proposal)
    return correction - log_determinant(block.factor)


@helper
def _change_cell(
    prior: PapersPrior, grid: Grid, state: State, response: int, rng: np.random.Generator
) -> float:
    """Returns the log ratio of the proposal's densities. The change of coordinates keeps volume."""
    columns = len(grid.log_tau2) - 1
    power = 2.0 if response == CONTINUOUS else 0.0
    column = _interval(grid.log_tau2, state.log_tau2[response] - power * state.log_sigma)
    row = _interval(grid.logit_r, state.logit_r[response])
    if not (0 <= column < columns and 0 <= row < len(grid.logit_r) - 1):
        return -math.inf  # no jump could come back here
    old, new = row * columns + column, _interval(grid.cumulative, rng.random() * grid.cumulative[-1]) + 1
    new = min(new, len(grid.cumulative) - 1)
    set_log_sigma(prior, state, state.log_sigma + grid.log_sigma[new] - grid.log_sigma[old])
    state.log_tau2[response] = _within(grid.log_tau2, new % columns, rng) + power * state.log_sigma
    state.logit_r[response] = _within(grid.logit_r, new // columns, rng)
    rescale(prior, state, response)
    return grid.log_density[old] - grid.log_density[new]


@helper
def _interval(edges: np.ndarray, value: float) -> int:
    """The position of the last edge that is at most `value`, or −1."""
    low, high = -1, len(edges)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if edges[middle] <= value else (low, middle)
    return low


@helper
def _within(edges: np.ndarray, position: int, rng: np.random.Generator) -> float:
    return edges[position] + (edges[position + 1] - edges[position]) * rng.random()
