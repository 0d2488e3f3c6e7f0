"""PyMC's NUTS on the graph with U integrated out: the independent check on the block steps.

The chains take turns under the same runner as the other samplers', so progress, seeds and Ctrl-C act alike.
"""

import os
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from blqq_pymc.models.graph.distributions import Whitening
from blqq_pymc.models.graph.model import build_graph
from blqq_pymc.models.specification import Specification
from blqq_pymc.stacks import careful_import, seed_step
from blqq_pymc.steps.block_steps import Point, point_of, whites_in
from blqq_pymc.steps.chains.chain import Chain, DefaultSampler, Sampler, Trace
from blqq_pymc.steps.chains.runner import Schedule, run_chains
from blqq_pymc.steps.chains.warm_up import WarmUp
from blqq_pymc.steps.groups.effects import effects_of
from blqq_pymc.steps.scales.blocks import Prior
from blqq_pymc.system.interrupts import undisguised_interrupts
from blqq_pymc.system.processes import shared_out
from blqq_pymc.system.progress import remark

with careful_import():
    import pymc as pm
    import pytensor
    from pymc.step_methods.hmc.quadpotential import QuadPotentialDiagAdapt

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
    spec: Specification, default: DefaultSampler, schedule: Schedule, seed: int, report: Callable[[int], None]
) -> Trace:
    """The default sampler gives the chains their starts and the coefficients their coordinates."""
    # With fast maths, code fresh from Numba rounds differently from that which a worker loads from the cache.
    flags = {"PYTENSOR_FLAGS": os.environ.get("PYTENSOR_FLAGS", "") + ",numba__fastmath=False"}
    with (
        remark(lambda: "compiling the graph"),
        undisguised_interrupts(),
        pytensor.config.change_flags(numba__fastmath=False),
    ):
        start = default.dispersed_start(np.random.default_rng(seed))
        transition = _Transition(spec, default, start)
        example = transition.state_at(start, np.random.default_rng(seed)), True, 1
        transition(*example)  # PyTensor may leave compiling until the first call
    # PyTensor may have loaded a BLAS of its own by now.
    with threadpool_limits(1), shared_out(transition, example, schedule.cores - 1, flags) as advance:
        trace = run_chains(_Sampler(default, transition, advance), default.problem, schedule, seed, report)
    typed = {ARVIZ_NAMES.get(name, name): v.astype(STATISTICS[name]) for name, v in trace.statistics.items()}
    typed["divergences"] = typed["diverging"].cumsum(axis=1)  # the step's own count mixes the chains
    return trace._replace(statistics=typed)


class _State(NamedTuple):
    """All of a chain that changes, so that any process can make its next draws."""

    point: Point
    of_step: Any  # PyMC's `sampling_state`: generators, step size and mass matrix


class _Transition:
    """One compiled NUTS step, which serves every chain."""

    def __init__(self, spec: Specification, default: DefaultSampler, start: np.ndarray) -> None:
        self.problem, self.prior = default.problem, Prior.of(default.problem)
        # Centred coordinates diverge in the prior's funnel, and non-centred ones when the data are strong.
        table, (estimates, precisions) = self.problem.parameters, default.rough_estimates()
        self.slices = {own.name: table[own.name] for own in table.of_coefficients}
        self.whitenings = {name: Whitening(estimates[at], precisions[at]) for name, at in self.slices.items()}
        model = build_graph(spec, self.problem, latent=False, transforms=list(self.whitenings.values()))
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
        point = point_of(self.problem, draw, np.zeros(self.problem.effects_shape))
        sds = self.prior.sds(draw)
        for name, at in self.slices.items():
            point[f"{name}_white__"] = self.whitenings[name].forward(draw[at], self.prior.means[at], sds[at])
        return {name: point[name] for name in self.names}

    def _draw_of(self, point: Point) -> np.ndarray:
        plain = {name.removesuffix("_white__"): value for name, value in point.items()}
        draw = self.problem.parameters.from_pymc(plain)
        sds = self.prior.sds(draw)
        for name, at in self.slices.items():
            draw[at] = self.whitenings[name].backward(draw[at], self.prior.means[at], sds[at])
        return draw


class _Sampler(Sampler):
    statistics = tuple(STATISTICS)
    window_ends = (DEFAULT_TUNE,)

    def __init__(self, default: DefaultSampler, transition: _Transition, advance: Callable[..., Any]) -> None:
        """`advance` is the transition, in whichever process is free."""
        self.problem = default.problem
        self.default = default
        self.transition = transition
        self.advance = advance

    def start(self, rng: np.random.Generator) -> Chain:
        return _Chain(self, rng)


class _Chain(Chain):
    def __init__(self, sampler: _Sampler, rng: np.random.Generator) -> None:
        super().__init__(sampler, rng)
        self.sampler, self.tune = sampler, True
        self.load(sampler.default.dispersed_start(rng))

    def _load(self, draw: np.ndarray) -> None:
        self.state = self.sampler.transition.state_at(draw, self.rng.spawn(1)[0])

    def _advance(self, draws: np.ndarray, statistics: np.ndarray) -> None:
        self.state, draws[:], statistics[:] = self.sampler.advance(self.state, self.tune, len(draws))
        self.group_effects = effects_of(self.problem, draws[-1], whites_in(self.problem, self.state.point))

    def _freeze(self, warm_up: WarmUp) -> None:
        self.tune = False
