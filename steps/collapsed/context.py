"""What every move works with, and the one place where a proposal is accepted or rejected."""

import math
from typing import NamedTuple

import numpy as np

from blqq_pymc.steps.collapsed.squeeze import Squeeze
from blqq_pymc.steps.collapsed.surrogate import Surrogate
from blqq_pymc.steps.collapsed.target import (
    LOWER,
    SMOOTH,
    UPPER,
    Scratch,
    State,
    Target,
    blank_scratch,
    blank_state,
    copy_state,
    exact_pass,
    update_bounds,
    update_smooth,
)
from blqq_pymc.steps.numerics.compilation import helper
from blqq_pymc.steps.numerics.linear_algebra import add_multiple, cholesky, multiply_factor, solve
from blqq_pymc.steps.numerics.simd import LANES, load, padded, store


class Block(NamedTuple):
    """Room for the surrogate's Gaussian over some consecutive entries of θ."""

    start: int
    size: int
    factor: np.ndarray  # of its precision, in whitened coordinates
    vectors: np.ndarray  # those below, and a spare
    is_own: np.ndarray  # whether an entry is of β₁, and has its own sd


SCALE, MEAN, POSITION, PULL = range(4)


class Work(NamedTuple):
    state: State
    proposal: State
    scratch: Scratch


class Blocks(NamedTuple):
    everything: Block
    frozen: Block  # everything again, at scales that stay as they were; unset while its SCALE is zero
    binary: Block
    continuous: Block


def blank_work(target: Target) -> Work:
    return Work(blank_state(target), blank_state(target), blank_scratch(target))


def blank_blocks(target: Target) -> Blocks:
    p1, p = target.prior.binary_size, len(target.prior.orders)
    is_own = np.zeros(padded(p + 1) + LANES, bool)
    is_own[:p1] = target.prior.own_sds[:p1] > 0
    return Blocks(
        *(
            Block(start, size, np.zeros((padded(size),) * 2), np.zeros((5, padded(size))), is_own[start:])
            for start, size in ((0, p + 1), (0, p + 1), (0, p1), (p1, p - p1))
        )
    )


@helper
def factorize(
    surrogate: Surrogate, block: Block, binary_weight: float, y_weight: float, s2: float, last_unit: float
) -> None:
    """Factor S (weights · curvatures) S + D, with S from the block's SCALE.

    D is the prior's precision: 1, but `s2` where the block `is_own`, and `last_unit` for κ.
    """
    n, stride = len(block.factor), surrogate.curvatures.shape[1]
    scale, factor, curvatures = block.vectors[SCALE], block.factor, surrogate.curvatures
    for i in range(n):
        row = (block.start + i) * stride + block.start
        of_binary, of_y = scale[i] * binary_weight, scale[i] * y_weight
        for j in range(i - i % LANES, n, LANES):
            entries = of_binary * load(curvatures, row + j) + of_y * load(
                curvatures, stride * stride + row + j
            )
            store(factor, i * n + j, entries * load(scale, j))
    for i in range(n):
        factor[i, i] += s2 if block.is_own[i] else last_unit if i == block.size - 1 else 1.0
    cholesky(factor)


@helper
def note_position(block: Block, state: State) -> None:
    """Standardise the state's coefficients by the block's factor and MEAN."""
    white = block.vectors[4]
    for j in range(block.size):
        white[j] = state.white[block.start + j]
    multiply_factor(block.factor, white, block.vectors[POSITION])
    add_multiple(np.float64(-1), block.vectors[MEAN], block.vectors[POSITION])


@helper
def restore_position(block: Block, state: State) -> None:
    white = block.vectors[POSITION]
    add_multiple(np.float64(1), block.vectors[MEAN], white)
    solve(block.factor, white)
    for j in range(block.size):
        state.white[block.start + j] = white[j]


@helper
def decide(
    target: Target, squeeze: Squeeze, work: Work, log_correction: float, rng: np.random.Generator
) -> bool:
    """Accept or reject `work.proposal` as the exact posterior dictates, with as few passes as can be.

    `log_correction` is the log ratio of the proposal densities, or the log Jacobian.
    """
    now, new = work.state.scalars, work.proposal.scalars
    update_smooth(target.prior, target.gaussian, work.proposal, work.scratch.shifts)
    needed = -rng.standard_exponential() - log_correction - (new[SMOOTH] - now[SMOOTH])
    if not needed < math.inf:
        return False
    update_bounds(target, squeeze, work.proposal, work.scratch)
    for passes in range(3):
        if new[LOWER] - now[UPPER] > needed:
            copy_state(work.proposal, work.state)
            return True
        if passes == 2 or new[UPPER] - now[LOWER] <= needed:
            break
        is_state = now[UPPER] - now[LOWER] > new[UPPER] - new[LOWER]
        floor = -math.inf if is_state else now[LOWER] + needed - 1  # clear of rounding
        exact_pass(target, work.state if is_state else work.proposal, work.scratch, np.bool_(False), floor)
    return False
