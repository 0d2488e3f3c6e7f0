"""Hamiltonian Monte Carlo (Neal, 2011), whose metric is the Gaussian's precision at the present scales.

A step of angle a kicks by tan(a/2) and drifts by sin(a). For a small angle that is the leapfrog. For that
Gaussian it is exact at any angle, and about any mean, so with many rows one or two steps may do.
"""

import math

import numpy as np

from blqq_pymc.compiler.compilation import helper
from blqq_pymc.compiler.pointers import compiled_once
from blqq_pymc.compiler.structs import Struct, Vector
from blqq_pymc.steps.engine.likelihood import Likelihood
from blqq_pymc.steps.engine.target import copy_state, evaluate
from blqq_pymc.steps.engine.workspace import Workspace, factorize
from blqq_pymc.steps.numerics.linear_algebra import add_multiple, copy, dot, solve, solve_transposed
from blqq_pymc.steps.numerics.variates import accepts, adapted, fill_normals

DIVERGENT_ENERGY = 50.0  # between a trajectory's highest point and its lowest
MOST_STEPS, QUARTER_TURN, LARGEST_ANGLE = 128, 1.6, 2.4


class Hamiltonian(Struct):
    """The trajectories' settings and their record."""

    angle: float  # of a step
    length: float  # the angle of a whole trajectory; a quarter turn draws a normal afresh
    jitter: float  # the share by which the length varies. As many steps are shortened, for sharper places
    goal: float  # the acceptance rate that the angle is adapted to
    latent_momentum: Vector  # empty, if the likelihood's latent variables stay still
    latent_start: Vector
    is_curved: bool = False  # whether warm-up widens the metric, and lengthens the trajectories to match
    is_adapting: bool = True
    adaptations: float = 0.0
    tried: int = 0
    accepted: int = 0
    diverged: int = 0

    @classmethod
    def for_curved(cls, latent_momentum: np.ndarray, latent_start: np.ndarray) -> "Hamiltonian":
        """For a posterior that may be far from normal."""
        return cls(0.15, QUARTER_TURN, 0.45, 0.75, latent_momentum, latent_start, is_curved=True)

    @property
    def steps(self) -> float:
        return float(np.clip(self.length / self.angle, 1, MOST_STEPS))


@compiled_once
def make_trajectory(hmc: Hamiltonian, work: Workspace, likelihood: Likelihood) -> None:
    """It leaves the state's density current."""
    rng, latent = work.rng, likelihood.latent[: len(hmc.latent_start)]
    length = hmc.length * (1 + hmc.jitter * (2 * rng.random() - 1))
    steps = int(min(max(length / hmc.angle + rng.random(), 1.0), float(MOST_STEPS)))
    shortening = min(0.3 + rng.random() / hmc.jitter, 1.0)
    angle = min(length / steps, 1.25 * hmc.angle * shortening, LARGEST_ANGLE)
    copy(latent, hmc.latent_start)
    fall = _integrate(hmc, work, likelihood, math.tan(angle / 2), math.sin(angle), steps)
    is_accepted = accepts(rng, fall)
    if is_accepted:
        copy_state(work.proposal, work.state)
    else:
        copy(hmc.latent_start, latent)
    hmc.tried += 1
    hmc.accepted += is_accepted
    hmc.diverged += fall == -math.inf
    if hmc.is_adapting:
        hmc.adaptations += 1
        hmc.angle = min(adapted(hmc.angle, is_accepted, hmc.goal, hmc.adaptations), LARGEST_ANGLE)


@helper
def _integrate(
    hmc: Hamiltonian, work: Workspace, likelihood: Likelihood, kick: float, drift: float, steps: int
) -> float:
    """Leave the trajectory's end in `work.proposal`, and return the fall in energy.

    Whether it is given up depends on the range of the energy, which is the same in both directions.
    """
    momentum, velocity, force, proposal = work.first, work.second, work.target.gradient, work.proposal
    factorize(work, work.state.scale)
    fill_normals(work.rng, momentum)
    fill_normals(work.rng, hmc.latent_momentum)
    for j in range(len(momentum)):
        momentum[j] *= work.target.free[j]
    copy_state(work.state, proposal)
    start = level = lowest = highest = 0.0
    for done in range(steps + 1):
        evaluate(work.target, likelihood, proposal, True)
        solve_transposed(work.factor, force)
        if done:
            add_multiple(kick, force, momentum)
            add_multiple(kick, likelihood.latent_gradient, hmc.latent_momentum)
        kinetic = 0.5 * (dot(momentum, momentum) + dot(hmc.latent_momentum, hmc.latent_momentum))
        level = proposal.log_density - kinetic
        if not done:
            start = lowest = highest = level
            copy_state(proposal, work.state)
        lowest = min(lowest, level)
        highest = max(highest, level)
        if not (math.isfinite(level) and highest - lowest < DIVERGENT_ENERGY):
            return -math.inf
        if done < steps:
            add_multiple(kick, force, momentum)
            add_multiple(kick, likelihood.latent_gradient, hmc.latent_momentum)
            copy(momentum, velocity)
            solve(work.factor, velocity)
            add_multiple(drift, velocity, proposal.white)
            add_multiple(drift, hmc.latent_momentum, likelihood.latent[: len(hmc.latent_momentum)])
    return level - start
