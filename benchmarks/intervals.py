"""How often intervals hold the truth: python benchmarks/intervals.py"""

import argparse
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from isolation import markdown
from scipy import stats
from scipy.special import ndtr
from workloads import chosen_treatments, trial_visits

import blqq_pymc as bq

SETTINGS: dict[str, Any] = {"draws": 500, "chains": 1, "cores": 1, "progressbar": False}
CURVES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "a straight line": lambda x: x - 0.5,
    "a sine wave": lambda x: 0.8 * np.sin(2 * np.pi * x),
    "a bump": lambda x: 1.5 * np.exp(-(((x - 0.4) / 0.15) ** 2)) - 0.4,
    "a plateau": lambda x: 1 - 2 * np.exp(-5 * x),
}
PARTS = ("slopes", "smooths", "yields", "effects")
REPLICATES, SPECIFICATION = 20, (80, 130)  # of each run of an experiment; and the limits on its y
CHOSEN_ROWS = 1000
ROWS, GRID = 400, np.linspace(0.01, 0.99, 50)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=200, help="data sets for each line")
    parser.add_argument("--only", choices=PARTS, nargs="+", default=PARTS)
    arguments = parser.parse_args()
    sets = range(arguments.sets)
    with ProcessPoolExecutor() as pool:

        def shares(job: Callable[[int], list[float]], form: str) -> list[str]:
            return [format(mean, form) for mean in np.mean(list(pool.map(job, sets, chunksize=5)), axis=0)]

        if "slopes" in arguments.only:
            deals = [
                [f"`{term}`".replace("|", r"\|"), *shares(partial(sham_deal, term), ".1%")]
                for term in ("(1 | id)", "(1 + t | id)")
            ]
            print(markdown(["term", "excludes zero, z", "excludes zero, y"], deals), end="\n\n", flush=True)
        if "smooths" in arguments.only:
            bands = [[name, *shares(partial(band, name), ".3f")] for name in CURVES]
            print(
                markdown(["curve", "covers, z", "covers, y", "median edf, z", "median edf, y"], bands),
                end="\n\n",
            )
        if "yields" in arguments.only:
            lines = [
                [f"`{own}`", *shares(partial(yields, own), ".1%")]
                for own in ("~ 1", "~ a + b + c", "~ C(run)")
            ]
            print(markdown(["sigma", "covers", "covers, the narrowest run", "covers, the widest run"], lines))
        if "effects" in arguments.only:
            lines = [[own, *shares(partial(causal_effects, own), ".1%")] for own in ("weak", "hierarchy")]
            of_z = ["z on y", "z on y, among the treated", "indirect, through z"]
            print(markdown(["prior", *of_z, "y on z", "indirect, through y"], lines))


def sham_deal(term: str, seed: int) -> list[float]:
    """Whether the arms' difference in slope seems real, when the patients are dealt to them at random."""
    warnings.simplefilter("ignore", bq.BLQQWarning)
    rows = trial_visits()
    arms = np.random.default_rng(seed).permutation(rows["id"].max() + 1) % 2
    formulas = f"hepato ~ t * arm + {term}", f"np.log(bili) ~ t * arm + {term}"
    weak = bq.Priors(slopes="weak")
    summary = bq.fit(
        rows.assign(arm=arms[rows["id"]]), *formulas, priors=weak, seed=seed, **SETTINGS
    ).summary()
    own = summary.loc[["beta_binary[t:arm]", "beta_continuous[t:arm]"]]
    return list(own["lower"] * own["upper"] > 0)


def band(curve: str, seed: int) -> list[float]:
    """The share of the curve that each response's 95% band covers, and the degrees of freedom."""
    warnings.simplefilter("ignore", bq.BLQQWarning)
    rng = np.random.default_rng(seed)
    x, (of_u, own), truth = rng.random(ROWS), rng.standard_normal((2, ROWS)), CURVES[curve]
    rows = pd.DataFrame({"x": x, "z": truth(x) + of_u >= 0, "y": truth(x) + 0.5 * of_u + 0.87 * own})
    fit = bq.fit(rows, "z ~ s(x)", "y ~ s(x)", seed=seed, **SETTINGS)
    found = fit.predict(pd.DataFrame({"x": GRID}))
    covered = [
        np.mean((found[f"{name}_lower"] <= values) & (values <= found[f"{name}_upper"]))
        for name, values in (("probability", ndtr(truth(GRID))), ("mean", truth(GRID)))
    ]
    return [*covered, *np.median(fit.idata.posterior["smooth_edf"].values[0], axis=0)]


def yields(sigma: str, seed: int) -> list[float]:
    """Whether 95% intervals cover the chance of no event and y within its limits, in a 2³ factorial design.

    From the first run to the last, σ grows from 6 to 60.
    """
    warnings.simplefilter("ignore", bq.BLQQWarning)
    runs = pd.DataFrame(product((-1, 1), repeat=3), columns=list("abc")).assign(run=range(8))
    index, mean = -1 + 0.4 * runs.a - 0.3 * runs.b, 105 + 12 * runs.a - 8 * runs.c
    sds, rho = 6 * 10 ** (0.5 + 0.25 * runs.a + 0.15 * runs.b + 0.1 * runs.c), -0.5
    low, high = ((limit - mean) / sds for limit in SPECIFICATION)
    errors = stats.multivariate_normal(cov=[[1, rho], [rho, 1]])
    truth = errors.cdf(np.column_stack([-index, high])) - errors.cdf(np.column_stack([-index, low]))
    at = runs.index.repeat(REPLICATES)
    of_u, of_y = errors.rvs(len(at), np.random.default_rng(seed)).T
    rows = runs.loc[at].assign(z=index[at] + of_u >= 0, y=mean[at] + sds[at] * of_y)
    weak = bq.Priors(slopes="weak")
    fit = bq.fit(rows, "z ~ a + b + c", "y ~ a + b + c", sigma=sigma, priors=weak, seed=seed, **SETTINGS)
    found = fit.risk(runs, event=False, above=SPECIFICATION[0], below=SPECIFICATION[1])
    covers = ((found["risk_lower"] <= truth) & (truth <= found["risk_upper"])).to_numpy()
    return [covers.mean(), covers[0], covers[-1]]


def causal_effects(slopes: Any, seed: int) -> list[float]:
    """Whether 95% intervals cover the effects of `chosen_treatments`, in the rows that were drawn."""
    warnings.simplefilter("ignore", bq.BLQQWarning)
    settings: dict[str, Any] = {"priors": bq.Priors(slopes=slopes), "seed": seed, **SETTINGS, "draws": 1000}

    def covers(table: Any, line: str, truth: float) -> float:
        ((lower, upper),) = table.query(line)[["lower", "upper"]].to_numpy()
        return lower <= truth <= upper

    rows = chosen_treatments(CHOSEN_ROWS, seed, z_first=True)
    fit, effect = bq.fit(rows, "z ~ a + x + w", "y ~ z * x + a", **settings), 1 + 0.5 * rows.x
    index = -0.5 + 0.5 * rows.x + 0.8 * rows.w
    indirect = np.mean(effect * (ndtr(index + 0.7) - ndtr(index)))
    treated = "z == 1 and measure == 'difference'"
    found = [
        covers(fit.contrast({"z": 1}, {"z": 0}), "measure == 'difference'", effect.mean()),
        covers(fit.contrast({"z": 1}, {"z": 0}, by="z"), treated, effect[rows.z == 1].mean()),
        covers(fit.mediation({"a": 1}, {"a": 0}), "effect == 'indirect'", indirect),
    ]

    rows = chosen_treatments(CHOSEN_ROWS, seed, z_first=False)
    fit, index = bq.fit(rows, "z ~ y + a + x", "y ~ a + x + w", **settings), -0.3 + 0.3 * rows.x
    of_y = np.mean(ndtr(index + 0.4 * rows.a - 0.6) - ndtr(index + 0.4 * rows.a))
    exposed, sd = index + 0.4 - 0.6 * (0.3 * rows.x + 0.8 * rows.w), np.sqrt(1 - 2 * 0.6 * 0.5 + 0.6**2)
    indirect = np.mean(ndtr((exposed - 0.6 * 0.6) / sd) - ndtr(exposed / sd))
    return [
        *found,
        covers(fit.contrast({"y": 1}, {"y": 0}), "measure == 'difference'", of_y),
        covers(fit.mediation({"a": 1}, {"a": 0}), "effect == 'indirect'", indirect),
    ]


if __name__ == "__main__":
    main()
