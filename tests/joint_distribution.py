"""Geweke's (2004) test: a correct kernel leaves the joint distribution of parameters and data unchanged.

The prior and the likelihood are written here afresh, from the paper.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import expit, log_ndtr, logit, logsumexp

from blqq_pymc.models.design.matrix import DesignMatrix
from blqq_pymc.models.priors import Priors
from blqq_pymc.models.problem import Problem
from blqq_pymc.models.rows.groups import Grouping, Members

PRIORS = Priors(nu=6, delta2=0.5, a=0.3, b=0.6, sigma_nu=8, sigma_delta2=1.5)
SLOPES = {
    "hierarchy": PRIORS,
    "weak": Priors(sigma_nu=8, sigma_delta2=1.5, slopes="weak"),
    "sparse": Priors(nu=6, delta2=0.5, sigma_nu=8, sigma_delta2=1.5, slopes="sparse"),
}
NAMED = {1: (0.8, 0.3)}, {0: (-1.5, 0.6)}  # a mean and sd, by each response's column
MOST_STANDARD_ERRORS = 4.5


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
            design, a, b, *layout, SLOPES[self.slopes], self.joint, self.rates, named, self.mixture, members
        )

    def with_data(self, blank, draw, rng, whites=None):
        beta1, beta2, rho, sigma = unpack(blank, draw)
        mean_u, mean_y = blank.x_binary @ beta1, blank.x_continuous @ beta2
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


def unpack(problem, draw):
    p1 = problem.binary_size
    return draw[:p1], draw[p1 : p1 + problem.continuous_size], np.tanh(draw[-6]), np.exp(draw[-5])


def group_offsets(problem, draw, whites):
    """What the groups add to each row's U and y."""
    offsets, stop = np.zeros((2, len(problem.y))), -11 if problem.is_mixture else -6
    spreads, first = draw[stop - 3 * len(problem.groupings) : stop].reshape(-1, 3), 0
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
    none, sigma, rho = np.zeros((len(draws), 1)), np.exp(draws[:, [-5]]), np.tanh(draws[:, [-6]])
    if not problem.is_mixture:
        return [(none + 1, none, none, sigma, rho)]
    logit_share, of_u, of_y, log_log_ratio, atanh_rho = draws[:, -11:-6].T[..., None]
    wider = expit(logit_share), of_u, of_y, sigma * np.exp(np.exp(log_log_ratio)), np.tanh(atanh_rho)
    return [(expit(-logit_share), none, none, sigma, rho), wider]


def prior_draw(problem, rng):
    priors = problem.priors
    tau2 = priors.nu * priors.delta2 / rng.chisquare(priors.nu, 2)
    size, local = problem.binary_size + problem.continuous_size, []
    if priors.slopes == "sparse":
        logit_r, local = np.log(rng.standard_cauchy(2) ** 2), np.abs(rng.standard_cauchy(size))
    else:
        logit_r = np.log(rng.gamma(priors.a, size=2) / rng.gamma(priors.b, size=2))
    means, sds = normals(problem, np.r_[np.zeros(size), local, 0, 0, np.log(tau2), logit_r][None])
    beta = rng.normal(means, sds[0])
    sigma2 = priors.sigma_nu * priors.sigma_delta2 / rng.chisquare(priors.sigma_nu)
    rho = rng.uniform(-1, 1) * problem.joint
    shape = []
    if problem.is_mixture:
        of_u, of_y, of_rho = rng.normal(0, 2), rng.normal(0, 2), np.arctanh(rng.uniform(-1, 1))
        log_log_ratio = np.log(abs(rng.normal()))
        shape = [logit(rng.beta(2, 8)), of_u * problem.joint, of_y, log_log_ratio, of_rho * problem.joint]
    spreads = []
    for members in problem.groupings:
        used = [*members.grouping.in_formulas, problem.joint and all(members.grouping.in_formulas)]
        log_sds = np.log(priors.group_scale * np.abs(rng.standard_t(3, 2)))
        spreads += list(np.r_[log_sds, np.arctanh(rng.uniform(-1, 1))] * used)
    return np.r_[beta, local, spreads, shape, np.arctanh(rho), np.log(sigma2) / 2, np.log(tau2), logit_r]


def normals(problem, draws):
    """The coefficients' prior means, and their standard deviations in each row of `draws`."""
    p1, orders = problem.binary_size, np.r_[problem.binary_orders, problem.continuous_orders]
    response = (np.arange(len(orders)) >= p1).astype(int)
    tau2, logit_r = np.exp(draws[:, -4:-2][:, response]), draws[:, -2:][:, response]
    if problem.priors.slopes == "weak":
        variances = np.where(orders, 2.5, 10) ** 2 * np.ones_like(tau2)
    elif problem.priors.slopes == "sparse":
        unregularised = tau2 * np.exp(logit_r) * draws[:, len(orders) : 2 * len(orders)] ** 2
        variances = np.where(orders, tau2 * unregularised / (tau2 + unregularised), tau2)
    else:
        variances = tau2 * np.exp(-orders * np.logaddexp(0, -logit_r))
    means, sds = np.zeros(len(orders)), np.sqrt(variances)
    for start, named in zip((0, p1), problem.named, strict=True):
        for column, (mean, sd) in named.items():
            means[start + column], sds[:, start + column] = mean, sd
    return means, sds


def features(problem, draws):
    """Functions of parameters and data, for each row of `draws`; bounded or light-tailed."""
    p1, p = problem.binary_size, problem.binary_size + problem.continuous_size
    means, sds = normals(problem, draws)
    white = (draws[:, :p] - means) / sds
    rho, sigma = np.tanh(draws[:, [-6]]), np.exp(draws[:, [-5]])
    residual = np.nan_to_num(problem.y - draws[:, p1:p] @ problem.x_continuous.T) / sigma
    index = (draws[:, :p1] @ problem.x_binary.T + rho * residual) / np.where(
        problem.has_y, np.sqrt(1 - rho**2), 1
    )
    of_z = np.nansum(log_ndtr(np.nan_to_num(2 * problem.z - 1) * index), axis=1)
    of_y = -problem.has_y.sum() * np.log(sigma[:, 0]) - (residual**2).sum(axis=1) / 2
    if problem.is_mixture:
        of_y, both = (own.sum(axis=1) for own in log_likelihoods(problem, draws))
        of_z = both - of_y
    scales = [] if problem.priors.slopes == "weak" else [draws[:, -4:-2], draws[:, -2:] / 4]
    bounded = np.tanh(np.column_stack([draws[:, :-4], *scales]))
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
    size = problem.binary_size + problem.continuous_size
    local_scales = size * (problem.priors.slopes == "sparse")
    return np.column_stack([draws[:, :size], draws[:, size + local_scales : -4]])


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


def is_sampled(problem):
    """For each entry of a draw with normal errors and no groups."""
    orders = np.concatenate([own.orders for own in problem.coefficient_priors])
    local_scales = orders > 0 if problem.priors.slopes == "sparse" else []
    shared_scales = [problem.priors.slopes != "weak"] * 4
    return np.r_[np.ones(len(orders)), local_scales, problem.joint, True, shared_scales].astype(bool)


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
            chain = sampler.start(rng)
            chain.end_warm_up()
            moved = advance(sampler, chain, draw, sweeps)
            change += np.diff(features(problem, np.array([draw, moved])), axis=0)[0]
            draw = moved
        differences.append(change)
        has_moved.append(changed(first, draw))
    assert np.mean(has_moved, axis=0)[is_sampled(blank)].min() > 0.8, "a parameter stands still"
    return standard_errors_from_zero(differences)
