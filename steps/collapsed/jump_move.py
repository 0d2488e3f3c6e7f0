"""A jump between modes: fresh τ² and r from a grid, for either response or both, with θ and σ carried along.

θ keeps its standardised position in the surrogate's Gaussian, and log σ its distance from the value that
suits the cell. Both responses may have to jump at once, since their errors are correlated.
"""

import math
from typing import NamedTuple

import numpy as np

from blqq_pymc.steps.collapsed.coefficient_moves import condition_everything
from blqq_pymc.steps.collapsed.context import Block, Work, note_position, restore_position
from blqq_pymc.steps.collapsed.surrogate import Surrogate
from blqq_pymc.steps.collapsed.target import (
    State,
    copy_state,
    rescale_response,
    set_log_sigma,
    update_hyperprior,
)
from blqq_pymc.steps.numerics.compilation import helper
from blqq_pymc.steps.numerics.linear_algebra import log_determinant
from blqq_pymc.steps.parameters import CONTINUOUS, LOG_SIGMA, LOG_TAU2, LOGIT_R, Prior


class Grid(NamedTuple):
    """A proposal that is flat within each cell. Cells are in order of r, then τ². With none, it is off."""

    log_tau2: np.ndarray  # the cells' edges; for y, they are of τ²/σ²
    logit_r: np.ndarray
    cumulative: np.ndarray
    log_density: np.ndarray
    log_sigma: np.ndarray  # up to a constant


@helper
def propose_jump(
    prior: Prior,
    grids: tuple[Grid, Grid],
    surrogate: Surrogate,
    work: Work,
    block: Block,
    rng: np.random.Generator,
) -> float:
    proposal = work.proposal
    copy_state(work.state, proposal)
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
def _change_cell(prior: Prior, grid: Grid, state: State, response: int, rng: np.random.Generator) -> float:
    """Returns the log ratio of the proposal's densities. The change of coordinates keeps volume."""
    scalars, columns = state.scalars, len(grid.log_tau2) - 1
    power = 2.0 if response == CONTINUOUS else 0.0
    column = _interval(grid.log_tau2, scalars[LOG_TAU2 + response] - power * scalars[LOG_SIGMA])
    row = _interval(grid.logit_r, scalars[LOGIT_R + response])
    if not (0 <= column < columns and 0 <= row < len(grid.logit_r) - 1):
        return -math.inf  # no jump could come back here
    old, new = row * columns + column, _interval(grid.cumulative, rng.random() * grid.cumulative[-1]) + 1
    new = min(new, len(grid.cumulative) - 1)
    set_log_sigma(prior, state, scalars[LOG_SIGMA] + grid.log_sigma[new] - grid.log_sigma[old])
    scalars[LOG_TAU2 + response] = _within(grid.log_tau2, new % columns, rng) + power * scalars[LOG_SIGMA]
    scalars[LOGIT_R + response] = _within(grid.logit_r, new // columns, rng)
    rescale_response(prior, state, response)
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
