"""What every move works with, and the one place where a proposal is accepted or rejected."""

import math

import numpy as np

from blqq_pymc.compiler.compilation import helper
from blqq_pymc.compiler.pointers import compiled_once
from blqq_pymc.compiler.simd import LANES, load, padded, store
from blqq_pymc.compiler.structs import Matrix, Struct, Vector
from blqq_pymc.steps.collapsed.squeeze import Squeeze
from blqq_pymc.steps.collapsed.surrogate import Surrogate
from blqq_pymc.steps.collapsed.target import (
    Scratch,
    State,
    Target,
    exact_pass,
    update_bounds,
    update_smooth,
)
from blqq_pymc.steps.numerics.linear_algebra import (
    add_multiple,
    cholesky,
    multiply_factor,
    solve,
)
from blqq_pymc.steps.scales.papers_prior import (
    PapersPrior,
)


class Conditional(Struct):
    """Room for the surrogate's Gaussian over some consecutive entries of θ, in whitened coordinates."""

    start: int
    size: int
    is_own: Vector  # 1 for an entry of β₁ that has its own sd
    factor: Matrix  # U, of its precision
    scale: Vector
    mean: Vector  # times U
    position: Vector
    pull: Vector
    spare: Vector

    @classmethod
    def blank(cls, prior: PapersPrior, start: int, stop: int) -> "Conditional":
        size, own_sds = padded(stop - start), prior.own_sds[start : prior.binary_size]
        is_own, *vectors = np.zeros((6, size))
        is_own[: len(own_sds)] = own_sds > 0
        return cls(start, stop - start, is_own, np.zeros((size, size)), *vectors)


class Work(Struct):
    target: Target
    squeeze: Squeeze
    surrogate: Surrogate
    rng: np.random.Generator
    state: State
    proposal: State
    scratch: Scratch
    everything: Conditional
    frozen: Conditional  # everything again, at scales that stay as they were; unset while its scale is zero
    by_response: tuple[Conditional, ...]
    step: float = 0.0  # of the move that is being made, and how often that was tried before
    tried: int = 0
    has_diverged: bool = False

    @classmethod
    def of(cls, target: Target, squeeze: Squeeze, surrogate: Surrogate, rng: np.random.Generator) -> "Work":
        prior, size = target.prior, len(target.prior.orders) + 1
        state, proposal = (State.blank(prior, size) for _ in range(2))
        everything, frozen = (Conditional.blank(prior, 0, size) for _ in range(2))
        by_response = tuple(Conditional.blank(prior, block.start, block.stop) for block in prior.blocks)
        return cls(
            target,
            squeeze,
            surrogate,
            rng,
            state,
            proposal,
            Scratch.blank(target),
            everything,
            frozen,
            by_response,
        )


class Response(Struct):
    index: int


@compiled_once
def random_change(work: Work) -> float:
    """It has two humps, so that few tries are wasted on tiny steps (Yang and Rodríguez, 2013)."""
    return work.step * (0.95 + 0.3 * work.rng.standard_normal()) * (1.0 if work.rng.random() < 0.5 else -1.0)


@compiled_once
def factorize(
    surrogate: Surrogate,
    block: Conditional,
    binary_weight: float,
    y_weight: float,
    s2: float,
    last_unit: float,
) -> None:
    """Factor S (weights · curvatures) S + D, with S from the block's scale.

    D is the prior's precision: 1, but `s2` where the block `is_own`, and `last_unit` for κ.
    """
    n, stride = len(block.factor), len(surrogate.of_y)
    scale, factor = block.scale, block.factor
    for i in range(n):
        row = (block.start + i) * stride + block.start
        of_binary, of_y = scale[i] * binary_weight, scale[i] * y_weight
        for j in range(i - i % LANES, n, LANES):
            entries = of_binary * load(surrogate.of_binary, row + j) + of_y * load(surrogate.of_y, row + j)
            store(factor, i * n + j, entries * load(scale, j))
    for i in range(n):
        factor[i, i] += s2 if block.is_own[i] else last_unit if i == block.size - 1 else 1.0
    cholesky(factor)


@compiled_once
def note_position(block: Conditional, state: State) -> None:
    """Standardise the state's coefficients by the block's factor and mean."""
    white = block.spare
    for j in range(block.size):
        white[j] = state.white[block.start + j]
    multiply_factor(block.factor, white, block.position)
    add_multiple(-1.0, block.mean, block.position)


@compiled_once
def restore_position(block: Conditional, state: State) -> None:
    white = block.position
    add_multiple(1.0, block.mean, white)
    solve(block.factor, white)
    for j in range(block.size):
        state.white[block.start + j] = white[j]


@helper
def decide(work: Work, log_correction: float, keeps_binary: bool) -> bool:
    """Accept or reject `work.proposal` as the exact posterior dictates, with as few passes as can be.

    `log_correction` is the log ratio of the proposal densities, or the log Jacobian. A proposal that
    `keeps_binary` leaves the binary likelihood as it is.
    """
    target, now, new = work.target, work.state, work.proposal
    update_smooth(target, new, work.scratch)
    needed = -work.rng.standard_exponential() - log_correction - (new.smooth - now.smooth)
    if keeps_binary or not needed < math.inf:
        return needed < 0
    new.lower, new.upper = -math.inf, math.inf
    if len(work.squeeze.values):
        update_bounds(target, work.squeeze, new, work.scratch)
    for _ in range(2):
        if new.lower - now.upper > needed or new.upper - now.lower <= needed:
            break
        is_state = now.upper - now.lower > new.upper - new.lower
        floor = -math.inf if is_state else now.lower + needed - 1  # clear of rounding
        exact_pass(target, now if is_state else new, work.scratch, False, floor)
    return new.lower - now.upper > needed
