"""Blocks of coefficients that are independent normals given the block's scales: τ², r and perhaps each λ.

A smooth is some coefficients of a block that share a standard deviation of their own.
"""

import math
from typing import Any, Self

import numpy as np

from blqq_pymc.compiler.compilation import helper
from blqq_pymc.compiler.pointers import compiled_once
from blqq_pymc.compiler.simd import padded
from blqq_pymc.compiler.structs import Integers, Struct, Vector
from blqq_pymc.models.priors.coefficients import shapes_of_r
from blqq_pymc.models.priors.smooths import LOG_SMOOTH_SD, SMOOTH_SHAPE
from blqq_pymc.models.problem import Problem
from blqq_pymc.steps.numerics.linear_algebra import copy


class Block(Struct):
    """The coefficients from `start` to `stop`, and where a draw holds their scales."""

    start: int
    stop: int
    log_tau2_at: int
    logit_r_at: int


class Smooth(Struct):
    start: int
    stop: int
    block: int
    log_sd_at: int  # in a draw


class Prior(Struct):
    """The prior of all the coefficients. The arrays are those of `CoefficientPriors`, end to end."""

    means: Vector
    own_sds: Vector
    orders: Integers
    blocks: tuple[Block, ...]
    smooths: tuple[Smooth, ...]
    sparse: bool
    locals_at: int  # where a draw's log λ begin
    nu: float  # 0, like a and b, if there is no τ² or r
    tau_scale: float  # ν δ²
    a: float
    b: float

    @classmethod
    def of(cls, problem: Problem, **further_fields: Any) -> Self:
        priors, table = problem.priors, problem.parameters
        means, own_sds, orders = map(
            np.concatenate, zip(*(own[:3] for own in problem.coefficient_priors), strict=True)
        )
        scales = zip(range(table.size)[table["tau2"]], range(table.size)[table["logit_r"]], strict=True)
        blocks = tuple(
            Block(table[own.name].start, table[own.name].stop, *places)
            for own, places in zip(table.of_coefficients, scales, strict=False)
        )
        smooths = tuple(
            Smooth(own.start, own.stop, int(own.start >= problem.binary_size), at)
            for at, own in enumerate(table.smooths, table.start(LOG_SMOOTH_SD))
        )
        nu, a, b = (0.0, 0.0, 0.0) if priors.slopes == "weak" else (priors.nu, *shapes_of_r(priors))
        horseshoe = priors.slopes == "sparse", table["logit_r"].stop
        return cls(
            means,
            own_sds,
            orders,
            blocks,
            smooths,
            *horseshoe,
            nu,
            nu * priors.delta2,
            a,
            b,
            **further_fields,
        )

    def sds(self, draws: np.ndarray) -> np.ndarray:
        """The coefficients' standard deviations, in one draw or many."""
        sds = np.zeros(draws.shape[:-1] + self.orders.shape)
        for block in self.blocks:
            own, log_odds = slice(block.start, block.stop), draws[..., block.logit_r_at, None]
            if self.sparse:
                log_odds = log_odds + 2 * draws[..., self.locals_at :][..., own]
            log_share = -self.orders[own] * np.logaddexp(0, -log_odds)
            sds[..., own] = np.exp(0.5 * (draws[..., block.log_tau2_at, None] + log_share))
        sds = np.where(self.own_sds > 0, self.own_sds, sds)
        for smooth in self.smooths:
            sds[..., smooth.start : smooth.stop] = np.exp(draws[..., smooth.log_sd_at, None])
        return sds

    def disperse_scales(self, draw: np.ndarray, rng: np.random.Generator) -> None:
        """Give a starting draw scales that differ widely, yet suit its coefficients."""
        for smooth in self.smooths:
            draw[smooth.log_sd_at] = 0.5 * (
                np.log(np.mean(draw[smooth.start : smooth.stop] ** 2) + 1e-4) + rng.normal()
            )
        for block in self.blocks if self.nu else ():
            beta = draw[block.start : block.stop][self.own_sds[block.start : block.stop] == 0]
            typical = (self.tau_scale + beta @ beta) / (self.nu + len(beta))
            draw[block.log_tau2_at] = math.log(typical) + rng.normal()
            draw[block.logit_r_at] = 2 * rng.normal()


class Scaled(Struct):
    """Coefficients with their scales. A sampler's state extends it, and may put more in `white`.

    A coefficient is its prior mean plus `white` × `scale`, so nothing underflows however small r becomes.
    """

    storage: Vector  # the next seven are views of it, so that one loop copies them
    white: Vector
    scale: Vector
    local: Vector  # the horseshoe's λ, if there are any
    log_tau2: Vector  # by block, like the next two
    logit_r: Vector
    log_r: Vector
    log_smooth_sd: Vector
    spare: Vector

    @classmethod
    def blank(cls, prior: Prior, size: int) -> Self:
        """With room for `size` coordinates, whose scales are 1."""
        size, blocks = padded(size), len(prior.blocks)
        stops = np.cumsum([size, size, size * prior.sparse, blocks, blocks, blocks, len(prior.smooths)])
        storage = np.zeros(padded(stops[-1]))
        storage[size : stops[2]] = 1
        spare = np.zeros(max(size, prior.orders.max() + 1))
        white, scale, local, log_tau2, logit_r, log_r, log_smooth_sd, _ = np.split(storage, stops)
        return cls(storage, white, scale, local, log_tau2, logit_r, log_r, log_smooth_sd, spare)

    def load(self, prior: Prior, draw: np.ndarray) -> None:
        """Take a draw's coefficients and scales."""
        p, sds = len(prior.orders), prior.sds(draw)
        self.white[:p] = np.divide(draw[:p] - prior.means, sds, out=np.zeros(p), where=sds > 0)
        self.scale[:p] = sds
        self.local[:p] = np.exp(draw[prior.locals_at :])
        self.log_tau2[:] = draw[[block.log_tau2_at for block in prior.blocks]]
        self.logit_r[:] = draw[[block.logit_r_at for block in prior.blocks]]
        self.log_r[:] = -np.logaddexp(0, -self.logit_r)
        self.log_smooth_sd[:] = [draw[smooth.log_sd_at] for smooth in prior.smooths]


@helper
def copy_scaled(source: Scaled, target: Scaled) -> None:
    copy(source.storage, target.storage)


@helper
def write_scales(prior: Prior, state: Scaled, draw: np.ndarray) -> None:
    for k in range(len(prior.blocks)):
        draw[prior.blocks[k].log_tau2_at] = state.log_tau2[k] if prior.nu else 0.0
        draw[prior.blocks[k].logit_r_at] = state.logit_r[k] if prior.nu else 0.0
    for k in range(len(prior.smooths)):
        draw[prior.smooths[k].log_sd_at] = state.log_smooth_sd[k]
    for j in range(len(draw) - prior.locals_at):
        draw[prior.locals_at + j] = math.log(state.local[j]) if prior.orders[j] else 0.0


@helper
def fill_deviations(state: Scaled, deviations: np.ndarray) -> None:
    """The coefficients less their prior means."""
    for j in range(len(state.white)):
        deviations[j] = state.white[j] * state.scale[j]


@compiled_once
def rescale(prior: Prior, state: Scaled, block: int) -> None:
    """Bring a block's prior standard deviations, and log r, in line with its scales."""
    log_tau2, logit_r = state.log_tau2[block], state.logit_r[block]
    log_r = state.log_r[block] = log_sigmoid(logit_r)
    tau2, odds = (math.exp(log_tau2), math.exp(logit_r)) if prior.sparse else (0.0, 0.0)
    order, sd = -1, 0.0
    for j in range(prior.blocks[block].start, prior.blocks[block].stop):
        if prior.own_sds[j]:
            state.scale[j] = prior.own_sds[j]
        elif prior.sparse and prior.orders[j]:
            state.scale[j] = math.sqrt(tau2 * local_share(odds, state.local[j]))
        else:
            if prior.orders[j] != order:
                order = prior.orders[j]
                sd = math.exp(0.5 * (log_tau2 + order * log_r))
            state.scale[j] = sd
    for k in range(len(prior.smooths)):
        rescale_smooth(prior, state, k)


@helper
def rescale_smooth(prior: Prior, state: Scaled, k: int) -> None:
    sd = math.exp(state.log_smooth_sd[k])
    for j in range(prior.smooths[k].start, prior.smooths[k].stop):
        state.scale[j] = sd


@helper
def scales_density(prior: Prior, state: Scaled) -> float:
    """The log prior of all the scales but λ, whose moves hold its prior themselves."""
    value = 0.0
    for k in range(len(prior.blocks)):
        value -= 0.5 * (prior.nu * state.log_tau2[k] + prior.tau_scale * math.exp(-state.log_tau2[k]))
        value += logit_r_density(prior, state.logit_r[k], state.log_r[k])
    for k in range(len(prior.smooths)):
        value += smooth_density(state.log_smooth_sd[k])
    return value


@helper
def smooth_density(log_sd: float) -> float:
    return (SMOOTH_SHAPE + 1) * log_sigmoid(log_sd) - log_sd


@helper
def smooth_quantile(level: float) -> float:
    """The log sd that has this share of its prior below it."""
    log_share = math.log(level) / SMOOTH_SHAPE
    return log_share - math.log(-math.expm1(log_share))


@helper
def logit_r_density(prior: Prior, logit_r: float, log_r: float) -> float:
    return prior.a * log_r + prior.b * (log_r - logit_r)


@helper
def log_sigmoid(x: float) -> float:
    return (x if x < 0 else 0.0) - math.log(1 + math.exp(-abs(x)))


@helper
def local_share(odds: float, local: float) -> float:
    """The share of τ² that the horseshoe gives a coefficient, from r / (1 − r) and its λ."""
    return 1 / (1 + 1 / (odds * local * local))
