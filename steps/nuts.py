"""PyMC's NUTS on the graph with U integrated out: the independent check on the block steps.

The chains take turns under the same runner as the other samplers', so progress, seeds and Ctrl-C act alike.
"""

import os
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from blqq_pymc.models.graph.distributions import Whitening
from blqq_pymc.models.graph.model import build_graph
from blqq_pymc.models.problem import Problem
from blqq_pymc.models.specification import RESPONSES, Specification
from blqq_pymc.stacks import careful_import, seed_step
from blqq_pymc.steps.block_steps import Point, draw_of, point_of, whites_in
from blqq_pymc.steps.chains.processes import shared_out
from blqq_pymc.steps.chains.runner import Schedule, Trace, run_chains
from blqq_pymc.steps.collapsed.penalised_fit import Mode
from blqq_pymc.steps.collapsed.surrogate import LAMBDA
from blqq_pymc.steps.latents import draw_latents
from blqq_pymc.steps.parameters import coefficients_in, intercepts_of, prior_of, prior_sds
from blqq_pymc.system.interrupts import undisguised_interrupts
from blqq_pymc.system.progress import remark

with careful_import():
    import pymc as pm
    import pytensor
    from pymc.step_methods.hmc.quadpotential import QuadPotentialDiagAdapt

Start = Callable[[np.random.Generator], np.ndarray]
DEFAULT_TUNE = 1000
TARGET_ACCEPT = 0.9
STATISTICS = {name: dtype for name, (dtype, shape) in pm.NUTS.stats_dtypes_shapes.items() if shape == []}
ARVIZ_NAMES = {
    "model_logp": "lp",
    "mean_tree_accept": "acceptance_rate",
    "depth": "tree_depth",
    "tree_size": "n_steps",
}


def run_nuts(
    spec: Specification,
    problem: Problem,
    mode: Mode,
    dispersed_start: Start,
    schedule: Schedule,
    seed: int,
    report: Callable[[int], None],
) -> Trace:
    # With fast maths, code fresh from Numba rounds differently from that which a worker loads from the cache.
    flags = {"PYTENSOR_FLAGS": os.environ.get("PYTENSOR_FLAGS", "") + ",numba__fastmath=False"}
    with (
        remark(lambda: "compiling the graph"),
        undisguised_interrupts(),
        pytensor.config.change_flags(numba__fastmath=False),
    ):
        start = dispersed_start(np.random.default_rng(seed))
        transition = _Transition(spec, problem, mode, start)
        example = transition.state_at(start, np.random.default_rng(seed)), True, 1
        transition(*example)  # PyTensor may leave compiling until the first call
    # PyTensor may have loaded a BLAS of its own by now.
    with threadpool_limits(1), shared_out(transition, example, schedule.cores - 1, flags) as advance:
        sampler = _Sampler(problem, dispersed_start, transition, advance)
        trace = run_chains(sampler, problem, schedule, seed, report)
    typed = {ARVIZ_NAMES.get(name, name): v.astype(STATISTICS[name]) for name, v in trace.statistics.items()}
    typed["divergences"] = typed["diverging"].cumsum(axis=1)  # the step's own count mixes the chains
    return trace._replace(statistics=typed)


class _State(NamedTuple):
    """All of a chain that changes, so that any process can make its next draws."""

    point: Point
    of_step: Any  # PyMC's `sampling_state`: generators, step size and mass matrix


class _Transition:
    """One compiled NUTS step, which serves every chain."""

    def __init__(self, spec: Specification, problem: Problem, mode: Mode, start: np.ndarray) -> None:
        self.problem, self.whitenings = problem, _whitenings(problem, mode)
        self.prior = prior_of(problem)
        model = build_graph(spec, problem, latent=False, transforms=self.whitenings)
        self.names = [variable.name for variable in model.value_vars]
        point = self._point_of(start)
        centre = np.concatenate([value.ravel() for value in point.values()])
        metric = QuadPotentialDiagAdapt(len(centre), centre, np.ones(len(centre)), 10)  # as "adapt_diag"
        self.step = pm.NUTS(model=model, potential=metric, initial_point=point, target_accept=TARGET_ACCEPT)
        self.untuned = self.step.sampling_state

    def state_at(self, draw: np.ndarray, rng: np.random.Generator) -> _State:
        self.step.sampling_state = self.untuned
        seed_step(self.step, rng)
        return _State(self._point_of(draw), self.step.sampling_state)

    def __call__(self, state: _State, tune: bool, count: int) -> tuple[_State, list[Any], list[Any]]:
        """The state after `count` draws, the draws, and their statistics."""
        point, self.step.sampling_state = state
        self.step.tune = tune
        draws, statistics = [], []
        for _ in range(count):
            point, (found,) = self.step.step(point)
            draws.append(self._draw_of(point))
            statistics.append([found[name] for name in STATISTICS])
        return _State(point, self.step.sampling_state), draws, statistics

    def _point_of(self, draw: np.ndarray) -> Point:
        point = point_of(self.problem, draw, np.zeros((2, self.problem.first_groups[-1])))
        for role, whitening, beta, *normal in self._blocks(draw):
            point[f"beta_{role}_scaled_white__"] = whitening.forward(beta, *normal)
        return {name: point[name] for name in self.names}

    def _draw_of(self, point: Point) -> np.ndarray:
        draw = draw_of(self.problem, {name.removesuffix("_white__"): value for name, value in point.items()})
        for _, whitening, beta, *normal in self._blocks(draw):
            beta[:] = whitening.backward(beta, *normal)
        return draw

    def _blocks(
        self, draw: np.ndarray
    ) -> Iterator[tuple[str, Whitening, np.ndarray, np.ndarray, np.ndarray]]:
        """Each response's role, coordinates, coefficients in the draw, and their prior mean and sd."""
        betas, means, sds = (
            coefficients_in(self.problem, values)
            for values in (draw, self.prior.means, prior_sds(self.prior, draw))
        )
        return zip(RESPONSES, self.whitenings, betas, means, sds, strict=True)


@dataclass
class _Sampler:
    problem: Problem
    dispersed_start: Start
    transition: _Transition
    advance: Callable[..., Any]  # the transition, in whichever process is free
    statistics: tuple[str, ...] = tuple(STATISTICS)
    longest_warm_up: int = DEFAULT_TUNE

    def start(self, rng: np.random.Generator) -> "_Chain":
        chain = _Chain(self, rng)
        chain.load(self.dispersed_start(rng))
        return chain


class _Chain:
    is_settled = False

    def __init__(self, sampler: _Sampler, rng: np.random.Generator) -> None:
        self.sampler, self.rng, self.tune = sampler, rng, True

    def load(self, draw: np.ndarray) -> None:
        self.latest, self.state = draw, self.sampler.transition.state_at(draw, self.rng.spawn(1)[0])

    def warm_up_limit(self) -> int:
        return sys.maxsize

    def advance(self, draws: np.ndarray, statistics: np.ndarray) -> None:
        self.state, draws[:], statistics[:] = self.sampler.advance(self.state, self.tune, len(draws))
        self.latest = draws[-1]

    def end_warm_up(self) -> None:
        self.tune = False

    @property
    def intercepts(self) -> np.ndarray:
        problem = self.sampler.problem
        return intercepts_of(problem, self.latest, whites_in(problem, self.state.point))

    def latents(self) -> np.ndarray:
        return draw_latents(self.sampler.problem, self.latest, self.rng, self.intercepts)


def _whitenings(problem: Problem, mode: Mode) -> list[Whitening]:
    """Centred coordinates diverge in the prior's funnel, and non-centred ones when the data are strong."""
    point, precisions, p1 = mode.expansion.point, mode.precision.diagonal(), problem.binary_size
    s = 1 / np.hypot(1, point[LAMBDA] * mode.expansion.sigma)
    binary, continuous = problem.coefficient_priors
    return [
        Whitening(binary.means + s * point[:p1], precisions[:p1] / s**2),
        Whitening(continuous.means + point[p1:LAMBDA], precisions[p1:LAMBDA]),
    ]
