"""What every move works with: the target, the chain's state, and a Gaussian that shapes proposals."""

import numpy as np

from blqq_pymc.compiler.pointers import compiled_once
from blqq_pymc.compiler.structs import Matrix, Struct, Vector
from blqq_pymc.steps.engine.target import State, Target
from blqq_pymc.steps.numerics.linear_algebra import cholesky, copy


class Workspace(Struct):
    target: Target
    rng: np.random.Generator
    state: State
    proposal: State
    trial: State  # within a proposal that is made of several steps
    # All of the log density but the coefficients' prior is about x'(linear − curvature x / 2).
    curvature: Matrix
    linear: Vector
    factor: Matrix  # U, where U'U is the Gaussian's precision for `white`
    factored: Vector  # the scales that it is for
    first: Vector  # spare
    second: Vector

    @classmethod
    def of(cls, target: Target, rng: np.random.Generator, state: State) -> "Workspace":
        size = len(target.free)
        proposal, trial = (State.blank(target.prior, size) for _ in range(2))
        curvature, factor = np.zeros((2, size, size))
        linear, *vectors = np.zeros((4, size))
        return cls(target, rng, state, proposal, trial, curvature, linear, factor, *vectors)

    def set_gaussian(self, curvature: np.ndarray, centre: np.ndarray, gradient: np.ndarray) -> None:
        self.curvature[:] = curvature
        self.linear[:] = curvature @ centre + gradient
        self.factored[:] = 0


@compiled_once
def factorize(work: Workspace, scale: Vector) -> None:
    factor, is_new = work.factor, False
    for j in range(len(scale)):
        is_new |= scale[j] != work.factored[j]
    if is_new:
        copy(scale, work.factored)
        for i in range(len(scale)):
            for j in range(len(scale)):
                factor[i, j] = scale[i] * work.curvature[i, j] * scale[j]
            factor[i, i] += 1.0 if i < len(work.target.prior.means) else 1 - work.target.free[i]
        cholesky(factor)
