"""Simulation-based calibration (Talts et al., 2018): python benchmarks/calibrate.py

Parameters are drawn from the prior and data from the model, here and not by the package. If `bq.fit`
is right, each true value's rank among its posterior draws is uniform. Exits 1 if any is not.
"""

import argparse
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit, logit

import blqq_pymc as bq
from blqq_pymc.models.design.smooth_basis import smooth

# The default prior on σ² cannot be simulated: most of it lies beyond the largest float.
PRIORS = bq.Priors(sigma_nu=6, sigma_delta2=1)
TERMS = {"binary": {"a": (0.8, 0.3)}, "continuous": {"c": (-1.5, 0.5)}}
BINARY, CONTINUOUS = "z ~ a + b + a:b", "y ~ b + c"
ORDERS = {
    "binary": {"Intercept": 0, "a": 1, "b": 1, "a:b": 2},
    "continuous": {"Intercept": 0, "b": 1, "c": 1},
}
# By the number of rows: each grouping's number of groups. The rows are dealt into them in turn.
GROUPS = {
    "none": lambda rows: {},
    "small": lambda rows: {"g": 2 * rows // 5},
    "large": lambda rows: {"g": 5},
    "crossed": lambda rows: {"g": rows // 3 // 7 * 7 + 1, "h": 7},
    "nested": lambda rows: {"g": 4 * max(rows // 80, 3), "h": 4},
}
KEPT, BINS = 99, 10
FALSE_ALARMS = 0.01  # over all quantities together
KNOTS = 6  # of the smooth of b
EXTENSIONS: dict[str, dict[str, Any]] = {
    "sigma": {"sigma": "~ c"},
    "rho": {"rho": "~ a"},
    "fixed-rho": {"rho": -0.7},
    "censored": {"censored": (-0.5, 2)},
    "ordinal": {"ordinal": True},
}
LEVELS = 4
EFFECTS = "binary:Intercept", "continuous:Intercept", "binary:b", "continuous:b"


@dataclass(frozen=True)
class Model:
    priors: bq.Priors
    errors: str
    groups: dict[str, int]
    has_slopes: bool  # on b, in every grouping
    has_smooths: bool
    extensions: dict[str, Any]  # further arguments of the fit

    @property
    def formulas(self) -> list[str]:
        terms = [f"s(b, k={KNOTS})"] * self.has_smooths
        terms += [f"({'b' if self.has_slopes else 1} | {name})" for name in self.groups]
        return [" + ".join([formula, *terms]) for formula in (BINARY, CONTINUOUS)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=1000, help="data sets of each size")
    parser.add_argument("--rows", nargs="+", type=int, default=[50, 2000])
    parser.add_argument("--sampler", default="collapsed")
    parser.add_argument("--slopes", default="hierarchy")
    parser.add_argument("--errors", choices=("normal", "mixture"), default="normal")
    parser.add_argument("--groups", choices=GROUPS, default="none", help="add random intercepts")
    parser.add_argument("--random-slopes", action="store_true", help="give those groups slopes too")
    parser.add_argument("--smooths", action="store_true", help="add a smooth to each formula")
    parser.add_argument("--extensions", nargs="+", choices=EXTENSIONS, default=[], help="of the paper's law")
    parser.add_argument("--terms", action="store_true", help="give one slope of each response its own prior")
    parser.add_argument("--thin", type=int, default=10, help="draws for each one ranked")
    arguments = parser.parse_args()
    priors, table = replace(PRIORS, slopes=arguments.slopes, terms=TERMS if arguments.terms else None), {}
    extensions = {key: value for name in arguments.extensions for key, value in EXTENSIONS[name].items()}
    with ProcessPoolExecutor() as pool:
        for rows in arguments.rows:
            groups = GROUPS[arguments.groups](rows)
            model = Model(
                priors, arguments.errors, groups, arguments.random_slopes, arguments.smooths, extensions
            )
            job = partial(ranks, model, rows, arguments.sampler, arguments.thin)
            found = pd.DataFrame(pool.map(job, range(arguments.sets), chunksize=10))
            table[f"{rows:,} rows"] = found.apply(uniformity)
    chances = pd.DataFrame(table)
    print("p-values of chi-square tests that the ranks are uniform", chances.round(3), sep="\n")
    least, limit = chances.min(axis=None), FALSE_ALARMS / chances.size
    print(f"The least of {chances.size} is {least:.2g}; below {limit:.2g} would show a fault.")
    sys.exit(not least >= limit)


def uniformity(found: pd.Series) -> float:
    return stats.chisquare(np.bincount(found * BINS // (KEPT + 1), minlength=BINS)).pvalue


def ranks(model: Model, rows: int, sampler: str, thin: int, number: int) -> dict[str, int]:
    warnings.simplefilter("ignore", bq.BLQQWarning)
    rng = np.random.default_rng([rows, number])
    truth, data = draw_world(model, rows, rng)
    while not can_be_fitted(model, data):  # choosing by the data alone leaves each posterior as it is
        truth, data = draw_world(model, rows, rng)
    settings: dict[str, Any] = {"draws": KEPT * thin, "chains": 1, "seed": number, "progressbar": False}
    settings |= {"errors": model.errors, "store_groups": bool(model.groups), "sampler": sampler}
    settings |= model.extensions
    binary, continuous = model.formulas
    posterior = bq.fit(
        data, binary, continuous, priors=model.priors, standardize=False, **settings
    ).idata.posterior
    found: dict[str, int] = {}
    for name, values in truth.items():
        variable = posterior[name]
        if isinstance(values, pd.Series):
            variable, values = variable.sel({variable.dims[-1]: list(values.index)}), values.to_numpy()
        draws = variable.values[0, thin - 1 :: thin]
        below = ((draws[:, [0, -1]] if name == "group_intercept" else draws) < values).sum(axis=0)
        found |= {f"{name}[{j}]": rank for j, rank in enumerate(below.flat)} if below.ndim else {name: below}
    return found


def can_be_fitted(model: Model, data: pd.DataFrame) -> bool:
    lower, upper = model.extensions.get("censored", (-np.inf, np.inf))
    has_every_level = data["z"].nunique() == (LEVELS if "ordinal" in model.extensions else 2)
    return has_every_level and data["y"].between(lower, upper).sum() >= 2


def draw_coefficients(priors: bq.Priors, rng: np.random.Generator) -> dict[str, Any]:
    """With the scales that they share."""
    tau2 = priors.nu * priors.delta2 / rng.chisquare(priors.nu, 2)
    if priors.slopes == "sparse":
        logit_r = np.log(rng.standard_cauchy(2) ** 2)
    else:
        logit_r = np.log(rng.gamma(priors.a, size=2)) - np.log(rng.gamma(priors.b, size=2))
    found: dict[str, Any] = {} if priors.slopes == "weak" else {"tau2": tau2, "logit_r": logit_r}
    for j, (role, orders) in enumerate(ORDERS.items()):
        means, variances = np.zeros(len(orders)), tau2[j] * expit(logit_r[j]) ** np.array([*orders.values()])
        if priors.slopes == "weak":
            variances[0], variances[1:] = 10**2, 2.5**2
        if priors.slopes == "sparse":
            horseshoe = tau2[j] * np.exp(logit_r[j]) * rng.standard_cauchy(len(orders) - 1) ** 2
            variances[1:] = 1 / (1 / tau2[j] + 1 / horseshoe)
        for term, (mean, sd) in (priors.terms or {}).get(role, {}).items():
            means[list(orders).index(term)], variances[list(orders).index(term)] = mean, sd**2
        found[f"beta_{role}"] = pd.Series(rng.normal(means, np.sqrt(variances)), list(orders))
    return found


def draw_world(model: Model, rows: int, rng: np.random.Generator) -> tuple[dict[str, Any], pd.DataFrame]:
    """Parameters, and a table in which a fifth of the events lack y and a few rows lack z."""
    truth = draw_coefficients(model.priors, rng)
    beta1, beta2 = truth["beta_binary"].to_numpy(copy=True), truth["beta_continuous"].to_numpy()
    sigma = np.sqrt(PRIORS.sigma_nu * PRIORS.sigma_delta2 / rng.chisquare(PRIORS.sigma_nu))
    rho = rng.uniform(-1, 1)
    a, b, c, of_u, own = rng.standard_normal((5, rows))
    law: dict[str, Any] = {"sigma": sigma, "rho": rho}
    index, mean = beta1[0] + beta1[1:] @ [a, b, a * b], beta2[0] + beta2[1:] @ [b, c]
    sds, rhos = np.full(rows, sigma), np.full(rows, rho)
    # The priors of σ and ρ are those of the average row. Every row is used, since each has z or y.
    if "sigma" in model.extensions:
        slope = rng.normal()
        sds = sigma * np.exp(slope * (c - c.mean()))
        law["beta_sigma"] = pd.Series({"Intercept": np.log(sigma) - slope * c.mean(), "c": slope})
    if isinstance(model.extensions.get("rho"), str):
        slope = rng.normal()
        rhos = np.tanh(np.arctanh(rho) + slope * (a - a.mean()))
        law["beta_rho"] = pd.Series({"Intercept": np.arctanh(rho) - slope * a.mean(), "a": slope})
    elif "rho" in model.extensions:
        rhos[:] = model.extensions["rho"]
        del law["rho"]
    if model.has_smooths:
        law["log_smooth_sd"] = logit(rng.beta(0.5, 1, 2))
        basis = np.array(list(smooth(b, KNOTS, _state={}).values()))
        bends = np.exp(law["log_smooth_sd"])[:, None] * rng.standard_normal((2, len(basis))) @ basis
        index, mean = np.array([index, mean]) + bends
    if model.errors == "mixture":
        law |= {
            "mixture_share": rng.beta(2, 8),
            "mixture_shift": rng.normal(0, 2, 2),
            "mixture_sigma": sigma * np.exp(abs(rng.normal())),
            "mixture_rho": rng.uniform(-1, 1),
        }
        is_wider = rng.random(rows) < law["mixture_share"]
        index, mean = np.array([index, mean]) + np.outer(law["mixture_shift"], is_wider)
        sds[is_wider], rhos[is_wider] = law["mixture_sigma"], law["mixture_rho"]
    ids = {name: np.arange(rows) % count for name, count in model.groups.items()}
    if ids:
        of_groups, offsets = (
            draw_slopes(ids, b, rng) if model.has_slopes else draw_groups([*ids.values()], rng)
        )
        law, (index, mean) = law | of_groups, np.array([index, mean]) + offsets
    thresholds = np.zeros(1)
    if "ordinal" in model.extensions:
        thresholds = np.cumsum([0, *np.abs(rng.normal(0, 2.5, LEVELS - 2))])
        thresholds -= thresholds.mean()
        law["thresholds"] = thresholds - truth["beta_binary"].pop("Intercept")
    z = np.digitize(index + of_u, thresholds).astype(float)
    y = mean + sds * (rhos * of_u + np.sqrt(1 - rhos**2) * own)
    y[(z == 1) & (np.arange(rows) % 5 == 0)] = np.nan
    z[1::25] = np.nan
    return {**truth, **law}, pd.DataFrame({"a": a, "b": b, "c": c, "z": z, "y": y} | ids)


def draw_groups(groupings: list[np.ndarray], rng: np.random.Generator) -> tuple[dict[str, Any], np.ndarray]:
    """The spreads, with the first group's intercepts and the last's; and what each row gains."""
    sds, rhos = np.abs(rng.standard_t(3, (len(groupings), 2))), rng.uniform(-1, 1, len(groupings))
    intercepts = [
        sd * rng.multivariate_normal([0, 0], [[1, rho], [rho, 1]], ids.max() + 1)
        for ids, sd, rho in zip(groupings, sds, rhos, strict=True)
    ]
    truth = {"group_sd": sds, "group_rho": rhos, "group_intercept": np.vstack(intercepts)[[0, -1]]}
    return truth, np.sum([own[ids].T for own, ids in zip(intercepts, groupings, strict=True)], axis=0)


def draw_slopes(
    groupings: dict[str, np.ndarray], b: np.ndarray, rng: np.random.Generator
) -> tuple[dict[str, Any], np.ndarray]:
    """The same with slopes. A Wishart matrix with this many degrees of freedom has LKJ(1) correlations."""
    sds, offsets, rhos = np.abs(rng.standard_t(3, (len(groupings), len(EFFECTS)))), np.zeros((2, len(b))), {}
    for (name, ids), own in zip(groupings.items(), sds, strict=True):
        root = rng.standard_normal((len(EFFECTS), len(EFFECTS) + 1))
        root /= np.linalg.norm(root, axis=1, keepdims=True)
        effects = (own[:, None] * root @ rng.standard_normal((len(EFFECTS) + 1, ids.max() + 1)))[:, ids]
        offsets += effects[:2] + b * effects[2:]
        for j, k in combinations(range(len(EFFECTS)), 2):
            rhos[f"{name}, {EFFECTS[j]}, {EFFECTS[k]}"] = root[j] @ root[k]
    truth = {"group_sd": sds[:, :2], "group_slope_sd": sds[:, 2:, None], "group_slope_rho": pd.Series(rhos)}
    return truth, offsets


if __name__ == "__main__":
    main()
