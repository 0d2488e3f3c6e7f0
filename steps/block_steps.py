"""The two samplers as PyMC block steps, for `pm.sample(step=...)`."""

from collections.abc import Callable
from typing import Any, cast

import numpy as np

from blqq_pymc.errors import InputError
from blqq_pymc.models.graph.model import declared_problem
from blqq_pymc.models.problem import Problem
from blqq_pymc.models.specification import RESPONSES
from blqq_pymc.stacks import ChainHooks, careful_import
from blqq_pymc.steps.chains.chain import Chain, ChainWithGroups, Sampler
from blqq_pymc.steps.collapsed.sampler import CollapsedSampler
from blqq_pymc.steps.default import default_sampler
from blqq_pymc.steps.holmes_held.sampler import HolmesHeldSampler
from blqq_pymc.steps.parameters import (
    ATANH_RHO,
    ATANH_WIDER_RHO,
    BINARY_SHIFT,
    CONTINUOUS_SHIFT,
    LOG_LOG_RATIO,
    LOG_SIGMA,
    LOG_TAU2,
    LOGIT_R,
    LOGIT_SHARE,
    coefficients_in,
    draw_size,
    local_scales_in,
    spreads_in,
)

with careful_import():
    import pymc as pm
    from pymc.step_methods.compound import BlockedStep

Point = dict[str, np.ndarray]


def point_of(problem: Problem, draw: np.ndarray, whites: np.ndarray | None = None) -> Point:
    """A draw, and any groups' white variables, as the graph's value variables."""
    beta1, beta2 = coefficients_in(problem, draw)
    point = {
        "beta_binary_scaled": beta1,
        "beta_continuous_scaled": beta2,
        "log_sigma_scaled": np.array(draw[LOG_SIGMA]),
    }
    if problem.priors.slopes != "weak":
        point |= {"tau2_log__": draw[LOG_TAU2:LOGIT_R], "logit_r": draw[LOGIT_R:]}
    for name, local, used in _local_scales(problem, draw):
        point[name] = np.log(local[used])
    if problem.joint:
        point["rho_interval__"] = np.array(2 * draw[ATANH_RHO])
    for name, (place, factor) in _mixture_variables(problem).items():
        point[name] = np.array(factor * draw[place])
    for name, (places, factor) in _spread_variables(problem).items():
        point[name] = factor * draw[places]
    if whites is not None:
        point |= {name: whites[at] for name, at in _white_variables(problem).items()}
    return point


def draw_of(problem: Problem, point: Point) -> np.ndarray:
    draw = np.ones(draw_size(problem))
    for role, beta in zip(RESPONSES, coefficients_in(problem, draw), strict=True):
        beta[:] = point[f"beta_{role}_scaled"]
    draw[ATANH_RHO], draw[LOG_SIGMA] = point.get("rho_interval__", 0.0) / 2, point["log_sigma_scaled"]
    draw[LOG_TAU2:LOGIT_R], draw[LOGIT_R:] = point.get("tau2_log__", 0.0), point.get("logit_r", 0.0)
    for name, local, used in _local_scales(problem, draw):
        local[used] = np.exp(point[name])
    if problem.is_mixture:
        draw[LOGIT_SHARE:ATANH_RHO] = 0
    for name, (place, factor) in _mixture_variables(problem).items():
        draw[place] = point[name] / factor
    spreads_in(problem, draw)[:] = 0
    for name, (places, factor) in _spread_variables(problem).items():
        draw[places] = point[name] / factor
    return draw


def whites_in(problem: Problem, point: Point) -> np.ndarray:
    whites = np.zeros((2, problem.first_groups[-1]))
    for name, at in _white_variables(problem).items():
        whites[at] = point[name]
    return whites


def _spread_variables(problem: Problem) -> dict[str, tuple[np.ndarray, int]]:
    """As `_mixture_variables`."""
    if not problem.groupings:
        return {}
    names = *(f"group_sd_{role}_scaled_log__" for role in RESPONSES), "group_rho_both_interval__"
    parts = zip(
        names,
        spreads_in(problem, np.arange(draw_size(problem))).T,
        problem.group_freedoms.T,
        (1, 1, 2),
        strict=True,
    )
    return {name: (places[is_free], factor) for name, places, is_free, factor in parts if is_free.any()}


def _white_variables(problem: Problem) -> dict[str, tuple[int, np.ndarray]]:
    used = np.repeat(problem.group_freedoms, np.diff(problem.first_groups), axis=0).T
    return {f"group_white_{role}": (j, used[j]) for j, role in enumerate(RESPONSES) if used[j].any()}


def _mixture_variables(problem: Problem) -> dict[str, tuple[int, int]]:
    """Each one's place in a draw, and the factor by which PyMC's coordinate exceeds ours."""
    own = {
        "mixture_share_logodds__": (LOGIT_SHARE, 1),
        "mixture_shift_continuous_scaled": (CONTINUOUS_SHIFT, 1),
        "mixture_log_ratio_log__": (LOG_LOG_RATIO, 1),
    }
    if problem.joint:
        own |= {"mixture_shift_binary": (BINARY_SHIFT, 1), "mixture_rho_interval__": (ATANH_WIDER_RHO, 2)}
    return own if problem.is_mixture else {}


def _local_scales(problem: Problem, draw: np.ndarray) -> list[tuple[str, np.ndarray, np.ndarray]]:
    """For each response that has any: their variable, their part of the draw, and the entries in use."""
    if problem.priors.slopes != "sparse":
        return []
    parts = zip(RESPONSES, local_scales_in(problem, draw), problem.coefficient_priors, strict=True)
    return [(f"lambda_{role}_log__", local, own.orders > 0) for role, local, own in parts if own.orders.any()]


class _JointStep(ChainHooks, BlockedStep):
    """Updates every variable of a model from `build_model` at once."""

    make_sampler: Callable[[Problem], Sampler]

    def __init__(self, vars: Any = None, *, model: Any = None, rng: Any = None, blocked: bool = True) -> None:
        self.model = pm.modelcontext(model)
        self.problem = declared_problem(self.model)
        if vars is not None:
            given = vars if isinstance(vars, list | tuple) else [vars]
            if {self.model.rvs_to_values.get(variable, variable) for variable in given} != set(self.vars):
                raise InputError(f"{type(self).__name__} updates all of the model's variables; pass none.")
        self.sampler = self.make_sampler(self.problem)
        self._default_start = draw_of(self.problem, self.model.initial_point())
        self.begin_chain(np.random.default_rng(rng))
        self.sampler.start(np.random.default_rng(0))  # compile once, before any process is started

    @property
    def vars(self) -> list[Any]:
        """`pm.sample` asks for these first, so a changed model is refused before any process starts."""
        declared_problem(self.model)
        return list(self.model.value_vars)

    def begin_chain(self, rng: np.random.Generator) -> None:
        self._check_model()
        self.rng, self.tune = rng, True
        self._chain: Chain | None = None
        self._warming = True
        self._latest: Point = {}

    def _check_model(self) -> None:
        declared_problem(self.model)  # it may have been changed since the step was made
        self._checked_data = [
            (node.container, node.container.data) for node in self.model.rows.nodes.values()
        ]

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_chain": None, "_warming": True, "_latest": {}}

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        if any(container.data is not checked for container, checked in self._checked_data):
            self._check_model()
        chain = self._chain_at(point)
        if self._warming and not self.tune:
            chain.end_warm_up()
            self._warming = False
        draws, statistics = (
            np.empty((1, draw_size(self.problem))),
            np.empty((1, len(self.sampler.statistics))),
        )
        chain.advance(draws, statistics)
        whites = cast(ChainWithGroups, chain).whites if self.problem.groupings else None
        self._latest = point_of(self.problem, draws[0], whites)
        latents = {"u": chain.latents()} if "u" in point else {}
        # The incoming keys keep their order, on which PyMC's trace depends.
        return point | self._latest | latents, [
            dict(zip(self.sampler.statistics, statistics[0], strict=True))
        ]

    def _chain_at(self, point: Point) -> Chain:
        if self._chain is None:
            self._chain = self.sampler.start(self.rng)
            # PyMC starts every chain at one default point; only a start that the user chose is kept.
            if np.array_equal(draw_of(self.problem, point), self._default_start):
                return self._chain
        elif all(np.array_equal(point[name], value) for name, value in self._latest.items()):
            return self._chain
        whites = [whites_in(self.problem, point)] if self.problem.groupings else []
        self._chain.load(draw_of(self.problem, point), *whites)
        return self._chain


def _declared(statistics: tuple[str, ...]) -> dict[str, tuple[type, list[int]]]:
    return {name: (bool if name == "diverging" else np.float64, []) for name in statistics}


class HolmesHeldStep(_JointStep):
    """The paper's Gibbs sampler: a leave-one-out sweep of u, then β, σ², ρ, τ² and r.

    Works on either form of the graph. Statistics: `accept_sigma`, `accept_rho`, `accept_r_binary`
    and `accept_r_continuous`.
    """

    name = "holmes_held"
    make_sampler = staticmethod(HolmesHeldSampler)
    stats_dtypes_shapes = _declared(HolmesHeldSampler.statistics)


class CollapsedStep(_JointStep):
    """The fast sampler, which moves with U integrated out, and draws u afterwards if the graph has it.

    Statistics: `acceptance_rate`, `n_passes` over the rows, and `diverging`.
    """

    name = "collapsed"
    make_sampler = staticmethod(default_sampler)
    stats_dtypes_shapes = _declared(CollapsedSampler.statistics)
