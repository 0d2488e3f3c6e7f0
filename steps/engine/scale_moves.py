"""Moving the blocks' scales with the coefficients carried along, to cross the prior's funnel.

Each coordinate keeps its standardised place in the Gaussian. So coefficients that the data pin down stay put,
and those that the prior holds are scaled with it. Many steps are made under the Gaussian alone, and then one
pass over the rows decides on them all.
"""

import math

import numpy as np

from blqq_pymc.compiler.compilation import helper
from blqq_pymc.compiler.pointers import compiled_once
from blqq_pymc.compiler.structs import Struct
from blqq_pymc.models.priors.smooths import LOG_SMOOTH_SD
from blqq_pymc.models.problem import Problem
from blqq_pymc.steps.engine.moves import Move
from blqq_pymc.steps.engine.target import State, copy_state
from blqq_pymc.steps.engine.workspace import Workspace, factorize
from blqq_pymc.steps.numerics.linear_algebra import (
    add_multiple,
    copy,
    dot,
    log_determinant,
    multiply_factor,
    solve,
    solve_transposed,
)
from blqq_pymc.steps.numerics.variates import accepts
from blqq_pymc.steps.scales.blocks import (
    Prior,
    fill_deviations,
    rescale,
    rescale_smooth,
    scales_density,
    smooth_density,
    smooth_quantile,
)
from blqq_pymc.steps.scales.hierarchy import log_stretch, logit_r_at
from blqq_pymc.steps.scales.horseshoe import move_local

COLLINEAR = 0.01  # an eigenvalue of the columns' correlations
LOCALS_AT_ONCE = 8
CHEAP_PASS = 3e4


class ScaleSteps(Struct):
    count: int
    reach: float  # of a step in log τ²
    of_smooths: bool = False  # whether they move the smooths' sds instead


def scale_moves(problem: Problem, work_of_pass: float) -> list[Move]:
    size, smooths = problem.parameters.point_size, len(problem.parameters.smooths)
    count = int(np.clip(10 * work_of_pass / size**3, 2, 16))  # a step costs a factorisation
    of_sds = np.arange(problem.parameters.size)[problem.parameters[LOG_SMOOTH_SD]]
    moves = [Move.of(propose_scales, ScaleSteps(max(count, 2 * smooths), 0.0, True), 1, helps=of_sds)] * bool(
        smooths
    )
    if problem.priors.slopes == "weak":
        return moves
    of_r = np.arange(problem.parameters.size)[problem.parameters["logit_r"]]
    moves += [
        Move.of(
            propose_scales, ScaleSteps(count, 0.5), np.clip(CHEAP_PASS / work_of_pass, 0.2, 1), helps=of_r
        )
    ]
    if _is_nearly_collinear(problem):  # which can give τ² a distant mode
        moves.append(Move.of(propose_scales, ScaleSteps(8, 10.0), 2))
    if problem.priors.slopes == "sparse":
        moves.append(Move.of(propose_locals, ScaleSteps(count, 0.0), max(size / 4 / count, 1)))
    return moves


def _is_nearly_collinear(problem: Problem) -> bool:
    """Whether some contrast of either formula's columns is small, but not nothing."""
    for gram in (problem.gram[: problem.binary_size, : problem.binary_size], problem.continuous_gram):
        sizes = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))
        values = np.linalg.eigvalsh(gram / np.outer(sizes, sizes))
        if ((values > 1e-13) & (values < COLLINEAR)).any():
            return True
    return False


@compiled_once
def propose_scales(steps: ScaleSteps, work: Workspace) -> float:
    """Steps in the scales, with the point integrated out of the Gaussian."""
    prior, rng, state, trial = work.target.prior, work.rng, work.proposal, work.trial
    position, mean = work.first, work.second
    start = level = _log_evidence(work, state, mean)
    log_jacobian = log_determinant(work.factor)
    multiply_factor(work.factor, state.white, position)
    add_multiple(-1.0, mean, position)
    has_moved = False
    for _ in range(steps.count):
        copy_state(state, trial)
        log_ratio = (
            _step_smooth(prior, trial, rng)
            if steps.of_smooths
            else _step_block(prior, trial, steps.reach, rng)
        )
        new_level = _log_evidence(work, trial, mean)
        if accepts(rng, new_level - level + log_ratio):
            copy_state(trial, state)
            level = new_level
            has_moved = True
    if not has_moved:
        return -math.inf
    _log_evidence(work, state, mean)
    add_multiple(1.0, mean, position)
    solve(work.factor, position)
    copy(position, state.white)
    return start - level + log_jacobian - log_determinant(work.factor)


@helper
def _step_block(prior: Prior, state: State, reach: float, rng: np.random.Generator) -> float:
    """The result is the log ratio of the proposal's densities, like the next function's."""
    k, log_ratio = int(len(prior.blocks) * rng.random()), 0.0
    if rng.random() < 0.5:  # about a draw from the prior, whose tails may be very long
        old, state.logit_r[k] = state.logit_r[k], logit_r_at(prior, rng.random())
        log_ratio = log_stretch(prior, state.logit_r[k]) - log_stretch(prior, old)
    else:
        state.logit_r[k] += 2.5 * rng.standard_normal()
    state.log_tau2[k] += reach * rng.standard_normal()
    rescale(prior, state, k)
    return log_ratio


@helper
def _step_smooth(prior: Prior, state: State, rng: np.random.Generator) -> float:
    k = int(len(prior.smooths) * rng.random())
    old, is_fresh = state.log_smooth_sd[k], rng.random() < 0.5
    state.log_smooth_sd[k] = smooth_quantile(rng.random()) if is_fresh else old + rng.standard_normal()
    rescale_smooth(prior, state, k)
    return smooth_density(old) - smooth_density(state.log_smooth_sd[k]) if is_fresh else 0.0


@helper
def _log_evidence(work: Workspace, state: State, mean: np.ndarray) -> float:
    """The scales' log density under the Gaussian. It leaves the factor U, and U times the mean."""
    factorize(work, state.scale)
    for j in range(len(mean)):
        mean[j] = state.scale[j] * work.linear[j]
    solve_transposed(work.factor, mean)
    return scales_density(work.target.prior, state) + 0.5 * dot(mean, mean) - log_determinant(work.factor)


@compiled_once
def propose_locals(steps: ScaleSteps, work: Workspace) -> float:
    """Some of the horseshoe's λ in one block, chosen independently."""
    prior, state, point, correction = work.target.prior, work.proposal, work.first, 0.0
    fill_deviations(state, point)
    k = int(len(prior.blocks) * work.rng.random())
    tau2, odds, block = math.exp(state.log_tau2[k]), math.exp(state.logit_r[k]), prior.blocks[k]
    for _ in range(LOCALS_AT_ONCE * steps.count):
        j = block.start + int((block.stop - block.start) * work.rng.random())
        if prior.orders[j]:
            point[j] = 0.0
            pull = work.linear[j] - dot(point, work.curvature[j])
            correction += move_local(state, j, tau2, odds, pull, work.curvature[j, j], work.rng)
            point[j] = state.white[j] * state.scale[j]
    return correction
