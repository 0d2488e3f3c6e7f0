"""The list of the collapsed sampler's moves. Each is compiled only when it is first made."""

import math
from typing import NamedTuple

from blqq_pymc.steps.collapsed import (
    coefficient_moves,
    local_moves,
    ridge_moves,
    scale_moves,
    transport_moves,
)
from blqq_pymc.steps.collapsed.coefficient_moves import Scales
from blqq_pymc.steps.collapsed.context import Response
from blqq_pymc.steps.collapsed.jump_move import Grids, propose_jump
from blqq_pymc.steps.collapsed.rho_jump import propose_rho_jump
from blqq_pymc.steps.collapsed.ridge_moves import Lines
from blqq_pymc.steps.collapsed.sweep import Move, MoveFunction
from blqq_pymc.steps.collapsed.target import Target
from blqq_pymc.steps.numerics.profile_jumps import ProfileJumps
from blqq_pymc.steps.scales.hierarchy import draw_hierarchy
from blqq_pymc.steps.scales.papers_prior import BINARY, CONTINUOUS

WALK_GOAL = 0.35  # the acceptance rate of a random walk
USUAL = (  # the functions of the moves that nearly every chain makes
    coefficient_moves.propose_independent,
    scale_moves.propose_sigma,
    transport_moves.propose_r,
    draw_hierarchy,
    ridge_moves.propose_rho_with_fit,
    ridge_moves.propose_shear,
    coefficient_moves.make_trajectory,
)


class Moves(NamedTuple):
    """In the order of a sweep."""

    independent: Move
    hamiltonian: Move
    sigma: Move
    r_binary: Move
    r_continuous: Move
    smooth_sd: Move
    rescaling: Move
    rho: Move
    sigma_with_fit: Move
    jump: Move
    rho_jump: Move
    local_binary: Move
    local_continuous: Move
    frozen: Move
    shear: Move
    rho_with_fit: Move
    line: Move
    stretch: Move
    terms: Move
    global_binary: Move
    global_continuous: Move
    scales: Move


def first_moves(target: Target, grids: Grids, lines: Lines, along_rho: ProfileJumps) -> Moves:
    """With no rates yet."""
    of, walk = MoveFunction.of, (2 / math.sqrt(target.regression.observed), WALK_GOAL)
    p1 = target.prior.binary_size
    p2 = len(target.regression.anchor)
    keeps_binary = not target.rows.has_marginal
    binary, continuous = Response(BINARY), Response(CONTINUOUS)
    return Moves(
        independent=Move(of(coefficient_moves.propose_independent, Scales(are_frozen=False))),
        hamiltonian=Move(of(coefficient_moves.make_trajectory), (p1 + p2) ** -0.25, 0.75, 1.2, decides=True),
        sigma=Move(of(scale_moves.propose_sigma), keeps_binary=keeps_binary),
        r_binary=Move(of(transport_moves.propose_r, binary)),
        r_continuous=Move(of(transport_moves.propose_r, continuous)),
        smooth_sd=Move(of(transport_moves.propose_smooth_sd)),
        rescaling=Move(of(scale_moves.propose_rescaling), *walk),
        rho=Move(of(scale_moves.propose_rho), *walk),
        sigma_with_fit=Move(of(transport_moves.propose_sigma_with_fit), *walk),
        jump=Move(of(propose_jump, grids)),
        rho_jump=Move(of(propose_rho_jump, along_rho)),
        local_binary=Move(of(local_moves.propose_locals, binary), p1 - 0.5, 0.7, p1 - 0.5),
        local_continuous=Move(of(local_moves.propose_locals, continuous), p2 - 0.5, 0.7, p2 - 0.5),
        frozen=Move(of(coefficient_moves.propose_independent, Scales(are_frozen=True))),
        shear=Move(of(ridge_moves.propose_shear), p2**-0.5, 0.3, keeps_binary=keeps_binary),
        rho_with_fit=Move(of(ridge_moves.propose_rho_with_fit), *walk, largest_step=1.2),
        line=Move(of(ridge_moves.propose_along_line, lines), 2.0, WALK_GOAL),
        stretch=Move(of(ridge_moves.propose_stretch, lines), *walk),
        terms=Move(of(local_moves.draw_terms), decides=True),
        global_binary=Move(of(local_moves.propose_global, binary), *walk),
        global_continuous=Move(of(local_moves.propose_global, continuous), *walk),
        scales=Move(of(scale_moves.draw_all_scales), decides=True),
    )
