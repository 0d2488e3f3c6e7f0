"""Geweke's (2004) test: a correct kernel leaves the joint distribution of parameters and data unchanged.

The prior and the likelihood are written here afresh, from the paper.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import expit, log_ndtr, logit, logsumexp

from blqq_pymc.compiler.pointers import FUNCTIONS
from blqq_pymc.models.design.matrix import DesignMatrix
from blqq_pymc.models.design.smooth_terms import Smooth
from blqq_pymc.models.laws.mixture import MixtureLaw
from blqq_pymc.models.laws.normal import NormalLaw
from blqq_pymc.models.priors import Priors
from blqq_pymc.models.problem import Problem
from blqq_pymc.models.rows.groups import Grouping, Members
from blqq_pymc.steps.engine.moves import Coordinates, Move, propose_long_step, propose_rescaling
from blqq_pymc.steps.engine.scale_moves import ScaleSteps, propose_scales

PRIORS = Priors(nu=6, delta2=0.5, a=0.3, b=0.6, sigma_nu=8, sigma_delta2=1.5)
SLOPES = {
    "hierarchy": PRIORS,
    "weak": Priors(sigma_nu=8, sigma_delta2=1.5, slopes="weak"),
    "sparse": Priors(nu=6, delta2=0.5, sigma_nu=8, sigma_delta2=1.5, slopes="sparse"),
}
NAMED = {1: (0.8, 0.3)}, {0: (-1.5, 0.6)}  # a mean and sd, by each response's column
MOST_STANDARD_ERRORS = 4.5
KNEE = 0.04  # a draw holds x, where log(σ₂/σ) = KNEE × softplus(x / KNEE)
TRAJECTORIES, TOGETHER = "trajectories", "together"  # beside the names of single moves
SPREADS = "group_sd_binary_scaled", "group_sd_continuous_scaled", "group_rho_both"


@dataclass(frozen=True)
class World:
    rows: int
    unequal: bool = False
    gaps: bool = False
    rates: tuple | None = None
    joint: bool = True
    slopes: str = "hierarchy"
    named: bool = False
    levels: int = 0  # of a factor whose cells hold the third column; the last has few rows
    mixture: bool = False
    groupings: tuple = ()  # each is how many groups the rows are dealt into, and the formulas that have them
    smooths: bool = False  # whose penalised columns are z's last two, and each of y's last two

    def blank_problem(self):
        a, b = np.random.default_rng(0).normal(size=(2, self.rows))
        x = np.asfortranarray(np.column_stack([np.ones(self.rows), a + 0.3, a * b, 0.5 * a + b]))
        if self.unequal:
            layout = np.array([3, 0, 1]), np.array([0, 1, 2]), np.array([1, 0, 1])
        else:
            layout = np.arange(4), np.array([0, 1, 2, 1]), np.array([0, 1, 2, 1])
        named = NAMED if self.named else ({}, {})
        if self.named and self.slopes == "weak":  # its wide intercept would often leave z all of one class
            named = named[0] | {0: (-0.3, 0.7)}, named[1]
        design = DesignMatrix.of(x)
        if self.levels:
            cells = np.minimum(self.levels * np.arange(self.rows) // (self.rows - 6), self.levels)
            patterns = np.outer(np.linspace(-1, 2, self.levels + 1), [0, 0, 1, 0])
            design = DesignMatrix(np.asfortranarray(x[:, [0, 1, 3]]), np.array([0, 1, 3]), patterns, cells)
        members = tuple(
            Members(
                Grouping(("g",), used, count), pd.DataFrame({"g": range(count)}), np.arange(self.rows) % count
            )
            for count, used in self.groupings
        )
        return Problem(
            design,
            a,
            b,
            *layout,
            SLOPES[self.slopes],
            self.joint,
            self.rates,
            named,
            MixtureLaw if self.mixture else NormalLaw,
            members,
            smooths=self._smooths(len(layout[1])),
        )

    def _smooths(self, z_size):
        of_y = tuple(Smooth(f"s({k})", k, k + 1, 1) for k in (z_size - 2, z_size - 1))
        return ((Smooth("s(a)", z_size - 2, z_size, 1),), of_y) if self.smooths else ((), ())

    def with_data(self, blank, draw, rng, whites=None, offsets=(0, 0)):
        beta1, beta2, rho, sigma = unpack(blank, draw)
        mean_u, mean_y = blank.x_binary @ beta1 + offsets[0], blank.x_continuous @ beta2 + offsets[1]
        if self.groupings:
            mean_u, mean_y = np.array([mean_u, mean_y]) + group_offsets(blank, draw, whites)
        z, y = np.full((2, self.rows), np.nan)
        while (waiting := np.flatnonzero(np.isnan(z))).size:
            of_u, own = rng.normal(size=(2, len(waiting)))
            shift_u = shift_y = 0
            if self.mixture:
                laws = np.array(components(blank, draw[None]))[..., 0, 0]
                _, shift_u, shift_y, sigma, rho = laws[(rng.random(len(waiting)) < laws[1, 0]).astype(int)].T
            events = mean_u[waiting] + shift_u + of_u >= 0
            sampled = rng.random(len(waiting)) < np.array(self.rates or (1, 1))[events.astype(int)]
            z[waiting] = np.where(sampled, events, np.nan)
            y[waiting] = mean_y[waiting] + shift_y + sigma * (rho * of_u + np.sqrt(1 - rho**2) * own)
        if self.gaps:
            position = np.arange(self.rows) % 6
            y[(position == 0) | ((position == 1) & (z == 1))] = np.nan
            z[position == 2] = np.nan
        return replace(blank, y=y, z=z)


def part(problem, draws, name):
    """A view of one parameter's coordinates, along the last axis."""
    return draws[..., problem.parameters[name]]


def draw_from(problem, **parts):
    draw = np.zeros(problem.parameters.size)
    for name, values in parts.items():
        part(problem, draw, name)[:] = values
    return draw * problem.parameters.is_free


def random_draws(problem, count, sd=0.8):
    """Which keep a mixture's log(σ₂/σ) clear of zero, where the graph's coordinate would lose digits."""
    draws = sd * np.random.default_rng(0).normal(size=(count, problem.parameters.size))
    if problem.is_mixture:
        part(problem, draws, "mixture_log_ratio")[:] = (
            np.abs(part(problem, draws, "mixture_log_ratio")) - 0.05
        )
    return draws * problem.parameters.is_free


def log_ratio_in(problem, draws):
    return KNEE * np.logaddexp(0, part(problem, draws, "mixture_log_ratio") / KNEE)


def spreads_in(problem, draw):
    """By grouping: the two log standard deviations, and atanh of the correlation."""
    return np.transpose([part(problem, draw, name) for name in SPREADS])


def unpack(problem, draw):
    p1 = problem.binary_size
    (atanh_rho,), (log_sigma,) = part(problem, draw, "rho"), part(problem, draw, "log_sigma_scaled")
    return draw[:p1], draw[p1 : p1 + problem.continuous_size], np.tanh(atanh_rho), np.exp(log_sigma)


def group_offsets(problem, draw, whites):
    """What the groups add to each row's U and y."""
    offsets, spreads, first = np.zeros((2, len(problem.y))), spreads_in(problem, draw), 0
    for members, (log_sd_u, log_sd_y, atanh_rho) in zip(problem.groupings, spreads, strict=True):
        (in_u, in_y), (one, two) = members.grouping.in_formulas, whites[:, first + members.of_rows]
        rho, first = np.tanh(atanh_rho), first + len(members.ids)
        offsets += (
            in_u * np.exp(log_sd_u) * (one / np.cosh(atanh_rho) + rho * two),
            in_y * np.exp(log_sd_y) * two,
        )
    return offsets


def components(problem, draws):
    """Each one's share, shifts of U and y, σ and ρ, as columns."""
    none = np.zeros((len(draws), 1))
    sigma = np.exp(part(problem, draws, "log_sigma_scaled"))
    rho = np.tanh(part(problem, draws, "rho"))
    if not problem.is_mixture:
        return [(none + 1, none, none, sigma, rho)]
    names = "mixture_share", "mixture_shift_binary", "mixture_shift_continuous_scaled", "mixture_rho"
    logit_share, of_u, of_y, atanh_rho = (part(problem, draws, name) for name in names)
    wider = expit(logit_share), of_u, of_y, sigma * np.exp(log_ratio_in(problem, draws)), np.tanh(atanh_rho)
    return [(expit(-logit_share), none, none, sigma, rho), wider]


def prior_draw(problem, rng):
    priors, count = problem.priors, len(problem.groupings)
    parts = {
        "tau2": np.log(priors.nu * priors.delta2 / rng.chisquare(priors.nu, 2)),
        "logit_r": np.log(rng.gamma(priors.a, size=2) / rng.gamma(priors.b, size=2)),
        "log_sigma_scaled": np.log(priors.sigma_nu * priors.sigma_delta2 / rng.chisquare(priors.sigma_nu))
        / 2,
        "rho": np.arctanh(rng.uniform(-1, 1)),
        SPREADS[0]: np.log(priors.group_scale * np.abs(rng.standard_t(3, count))),
        SPREADS[1]: np.log(priors.group_scale * np.abs(rng.standard_t(3, count))),
        SPREADS[2]: np.arctanh(rng.uniform(-1, 1, count)),
    }
    if priors.slopes == "sparse":
        parts["logit_r"] = np.log(rng.standard_cauchy(2) ** 2)
        parts["lambda_binary"] = np.log(np.abs(rng.standard_cauchy(problem.binary_size)))
        parts["lambda_continuous"] = np.log(np.abs(rng.standard_cauchy(problem.continuous_size)))
    if smooths := len(problem.parameters.smooths):
        parts["log_smooth_sd"] = logit(rng.beta(0.5, 1, smooths))
    if problem.is_mixture:
        parts["mixture_share"] = logit(rng.beta(2, 8))
        parts["mixture_shift_binary"], parts["mixture_shift_continuous_scaled"] = rng.normal(0, 2, 2)
        parts["mixture_log_ratio"] = KNEE * np.log(np.expm1(abs(rng.normal()) / KNEE))
        parts["mixture_rho"] = np.arctanh(rng.uniform(-1, 1))
    draw = draw_from(problem, **parts)
    means, sds = normals(problem, draw[None])
    draw[: len(means)] = rng.normal(means, sds[0])
    return draw


def normals(problem, draws):
    """The coefficients' prior means, and their standard deviations in each row of `draws`."""
    p1, orders = problem.binary_size, np.r_[problem.binary_orders, problem.continuous_orders]
    response = (np.arange(len(orders)) >= p1).astype(int)
    tau2 = np.exp(part(problem, draws, "tau2")[:, response])
    logit_r = part(problem, draws, "logit_r")[:, response]
    if problem.priors.slopes == "weak":
        variances = np.where(orders, 2.5, 10) ** 2 * np.ones_like(tau2)
    elif problem.priors.slopes == "sparse":
        log_local = np.hstack([part(problem, draws, f"lambda_{role}") for role in ("binary", "continuous")])
        unregularised = tau2 * np.exp(logit_r + 2 * log_local)
        variances = np.where(orders, tau2 * unregularised / (tau2 + unregularised), tau2)
    else:
        variances = tau2 * np.exp(-orders * np.logaddexp(0, -logit_r))
    means, sds = np.zeros(len(orders)), np.sqrt(variances)
    for start, named in zip((0, p1), problem.named, strict=True):
        for column, (mean, sd) in named.items():
            means[start + column], sds[:, start + column] = mean, sd
    for k, smooth in enumerate(problem.parameters.smooths):
        sds[:, smooth.start : smooth.stop] = np.exp(part(problem, draws, "log_smooth_sd")[:, [k]])
    return means, sds


def features(problem, draws):
    """Functions of parameters and data, for each row of `draws`; bounded or light-tailed."""
    p1, p = problem.binary_size, problem.binary_size + problem.continuous_size
    means, sds = normals(problem, draws)
    white = (draws[:, :p] - means) / sds
    rho, sigma = np.tanh(part(problem, draws, "rho")), np.exp(part(problem, draws, "log_sigma_scaled"))
    residual = np.nan_to_num(problem.y - draws[:, p1:p] @ problem.x_continuous.T) / sigma
    index = (draws[:, :p1] @ problem.x_binary.T + rho * residual) / np.where(
        problem.has_y, np.sqrt(1 - rho**2), 1
    )
    of_z = np.nansum(log_ndtr(np.nan_to_num(2 * problem.z - 1) * index), axis=1)
    of_y = -problem.has_y.sum() * np.log(sigma[:, 0]) - (residual**2).sum(axis=1) / 2
    if problem.is_mixture:
        of_y, both = (own.sum(axis=1) for own in log_likelihoods(problem, draws))
        of_z = both - of_y
    tamed = draws.copy()
    for name in ("logit_r", "log_smooth_sd"):
        part(problem, tamed, name)[:] /= 4
    bounded = np.tanh(tamed[:, problem.parameters.is_free])
    return np.column_stack([bounded, bounded**2, white**2, of_z, of_y, of_z + of_y])


def log_likelihoods(problem, draws, offsets=(0, 0)):
    """By (draw, row): of y alone, and of both responses. Sampling by outcome is left out."""
    p1, p = problem.binary_size, problem.binary_size + problem.continuous_size
    index, mean = draws[:, :p1] @ problem.x_binary.T, draws[:, p1:p] @ problem.x_continuous.T
    index, mean, of_y, both = index + offsets[0], mean + offsets[1], [], []
    for share, shift_u, shift_y, sigma, rho in components(problem, draws):
        residual = np.nan_to_num(problem.y - mean - shift_y) / sigma
        given_y = (index + shift_u + rho * residual) / np.where(problem.has_y, np.sqrt(1 - rho**2), 1)
        of_y.append(np.log(share) - problem.has_y * np.log(sigma) - residual**2 / 2)
        both.append(of_y[-1] + problem.has_z * log_ndtr(np.nan_to_num(2 * problem.z - 1) * given_y))
    return logsumexp(of_y, axis=0), logsumexp(both, axis=0)


def standard_errors_from_zero(differences):
    differences = np.asarray(differences)
    error = differences.std(axis=0, ddof=1) / np.sqrt(len(differences))
    return np.abs(differences.mean(axis=0)) / np.maximum(error, 1e-9)


def changed(before, after):
    """By more than the rounding of a trip through a sampler's own coordinates."""
    return ~np.isclose(after, before, rtol=1e-7, atol=1e-10)


def without_prior_scales(problem, draws):
    """What is left when τ², r and λ are set aside, which Gibbs steps move whatever else runs."""
    return draws[:, : problem.parameters.point_size]


class Trials:
    """Runs of several moves from the same joint draws. The move None is a run with all of them off."""

    def __init__(self, moves):
        self.moves, self.differences, self.moved = moves, [], []

    def add(self, values, states):
        """Each has a row for the start, and then one for the end of each move's run."""
        self.differences.append(values[1:] - values[0])
        self.moved.append(changed(states[0], states[1:]).any(axis=1))

    def scores(self, least_share, exceptions=None):
        """Each move's worst. One that stood still would pass, so each must move in a share of its runs."""
        shares = dict(zip(self.moves, np.mean(self.moved, axis=0), strict=True))
        assert shares.pop(None) == 0, "something else makes the moves seem to move"
        least = dict.fromkeys(shares, least_share) | (exceptions or {})
        idle = {move: share for move, share in shares.items() if share < least[move]}
        assert not idle, f"these moves seldom moved: {idle}"
        return dict(zip(self.moves, standard_errors_from_zero(self.differences).max(axis=1), strict=True))


def failures(scores):
    return {move: score for move, score in scores.items() if not score < MOST_STANDARD_ERRORS}


def advance(sampler, chain, draw, count):
    draws = np.empty((count, len(draw)))
    chain.load(draw)
    chain.advance(draws, np.empty((count, len(sampler.statistics))))
    return draws[-1]


def successive_conditional_scores(world, make_sampler, chains=500, rounds=3, sweeps=12):
    """From an exact joint draw, alternate the kernel with fresh data, and compare the end with the start."""
    rng, blank, differences = np.random.default_rng(2004), world.blank_problem(), []
    has_moved = []
    for _ in range(chains):
        draw, change = prior_draw(blank, rng), 0
        first = draw
        for _ in range(rounds):
            problem = world.with_data(blank, draw, rng)
            sampler = make_sampler(problem)
            moved = advance(sampler, plain_chain(sampler, rng), draw, sweeps)
            change += np.diff(features(problem, np.array([draw, moved])), axis=0)[0]
            draw = moved
        differences.append(change)
        has_moved.append(changed(first, draw))
    assert np.mean(has_moved, axis=0)[blank.parameters.is_free].min() > 0.8, "a parameter stands still"
    return standard_errors_from_zero(differences)


def plain_chain(sampler, rng):
    """One that has had no warm-up."""
    chain = sampler.start(rng)
    chain.end_warm_up()
    return chain


def tune_badly(block, rng):
    """Give an engine's Gibbs block arbitrary coordinates, which must not change what is sampled."""
    map = block.work.target.map
    if map.functions:
        map.weights[:] += 0.1 * rng.normal(size=map.weights.shape)


def with_a_false_mode(sampler, distance):
    mode = sampler.modes[0]
    other = mode._replace(point=mode.point + distance * sampler.law.free, precision=1.3 * mode.precision)
    sampler.modes = [mode, other._replace(log_mass=-np.inf)]
    return sampler


def every_move(sampler, block):
    """By name: an engine's block's own moves, and those that only some tables get."""
    shifts = Coordinates(np.array(sampler.law.shifts_of_u, np.int64))
    found = [*block.moves, Move.of(propose_rescaling, shifts, 0)]
    named = {_name_of(move): move for move in found[::-1]}
    if "propose_scales" in named:
        named["distant scales"] = Move.of(propose_scales, ScaleSteps(4, 10.0), 0)
    return named


def _name_of(move):
    is_of_smooths = isinstance(move.propose.own, ScaleSteps) and move.propose.own.of_smooths
    return "smooths' scales" if is_of_smooths else FUNCTIONS[move.propose.entry].name


def runs_of(sampler, chain, names, spreads):
    """Set a chain with groups to make each named move alone, in turn. Those of the effects come with each.

    `spreads` has each block's coordinates, for long steps.
    """
    transition, updates = chain.transition, chain.transition.updates
    blocks = [(block, block.hmc.length, every_move(sampler, block)) for block in transition.blocks]
    for (_, _, moves), coordinates in zip(blocks, spreads, strict=True):
        moves["propose_long_step"] = Move.of(propose_long_step, Coordinates(coordinates), 0)
    for name in names:
        transition.updates = tuple(own for own in updates if name in (TOGETHER, FUNCTIONS[own.entry].name))
        for block, length, moves in blocks:
            rate = 0.5 if name == TOGETHER else 2
            chosen = [own for own in moves if name in (TOGETHER, own)]
            block.moves = tuple(moves[own].replace(rate=rate) for own in chosen)
            block.hmc.length = length * (name in (TRAJECTORIES, TOGETHER))  # one of no length goes nowhere
        yield
