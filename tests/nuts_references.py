"""Stored summaries of NUTS runs on the PyMC graph, against which the other samplers are tested.

To add a reference, add a `Case` to `CASES`, and run `python tests/nuts_references.py NAME`.
Without a name, that command remakes them all.
"""

import json
import sys
import zlib
from dataclasses import dataclass, field
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
from fits import EXTENDED, WEAK, quiet_fit, quiet_model, scalar_draws
from simulator import curved_rows, graded_rows, grouped_rows, mixed_rows, table, visits, with_gaps

import blqq_pymc as bq

FOLDER = Path(__file__).parent / "fixtures" / "nuts"
PROBABILITIES = (0.15, 0.5, 0.85)
MOST_STANDARD_ERRORS = 4.5
LARGEST_ERROR = 0.05  # in a probability. Beyond it a comparison could hardly fail
DENSITY_POINTS = 3


@dataclass(frozen=True, eq=False)
class Case:
    """A posterior, by the arguments that a user would give."""

    data: pd.DataFrame
    binary: str
    continuous: str
    model: dict = field(default_factory=dict)  # the arguments that `fit` and `build_model` share
    nuts: dict = field(default_factory=lambda: {"draws": 1500})  # the length of the reference run

    def draws(self, **sampling):
        """Each scalar parameter's draws by (chain, draw), with two of the random intercepts if it has any."""
        has_groups = "|" in self.binary + self.continuous
        settings = {"chains": 2, "store_groups": has_groups} | self.model | sampling
        idata = quiet_fit(self.data, self.binary, self.continuous, **settings).idata
        found = scalar_draws(idata)
        if has_groups:
            intercepts = idata.posterior["group_intercept"].values
            found |= {f"group_intercept[{j}, {j}]": intercepts[..., j, j] for j in (0, -1)}
        return found


def _papers_model(**model):
    return Case(with_gaps(table(200, 3, slope=0.6)), "z ~ x0 + x1 + x0:x1", "y ~ x1 + x2", model)


def _with_groups(**groupings):
    terms = " + ".join(["x", *(f"(1 | {name})" for name in groupings)])
    data = with_gaps(grouped_rows(300, 2, **groupings))
    return Case(data, f"z ~ {terms}", f"y ~ {terms}", {"priors": WEAK}, {"draws": 1500, "tune": 400})


TERMS = {"binary": {"x0": (0.2, 0.1)}, "continuous": {"x1": (-1, 0.3)}}
CASES = {
    "joint": _papers_model(),
    # Here NUTS can mix too slowly in the default prior's long tails of logit r to be a reference.
    "separate": _papers_model(joint=False, priors=bq.Priors(a=1, b=1)),
    "case-control": _papers_model(prevalence=0.1),
    "weak": _papers_model(priors=bq.Priors(slopes="weak", terms=TERMS)),
    "sparse": _papers_model(priors=bq.Priors(slopes="sparse", terms=TERMS)),
    "mixture": Case(
        with_gaps(mixed_rows(600, seed=2)),
        "z ~ .",
        "y ~ .",
        {"priors": WEAK, "errors": "mixture"},
        {"draws": 2000},
    ),
    "small-groups": _with_groups(g=120),
    "large-groups": _with_groups(g=10),
    "crossed-groups": _with_groups(g=80, h=12),
    "random-slopes": Case(
        with_gaps(visits(60, 2).drop(columns="arm")),
        "z ~ t + (1 + t | id)",
        "y ~ t + x + (1 + t | id) + (t || site)",
        {"priors": WEAK},
        {"draws": 1500, "tune": 400},
    ),
    "smooths": Case(
        with_gaps(curved_rows(300, 2).drop(columns="arm")),
        "z ~ s(x, k=5) + w",
        "y ~ s(x, k=6) + w",
        {"priors": WEAK},
        {"draws": 2000, "tune": 500},
    ),
    "fixed-rho": _papers_model(rho=-0.4, priors=WEAK),
    "censored": Case(
        with_gaps(graded_rows(1200, 2).eval("z = 1 * (z > 1)")),
        "z ~ x",
        "y ~ x + w",
        {"priors": WEAK, "censored": (11, None), "sigma": "~ s(w, k=4)"},
        {"draws": 1200, "tune": 400},
    ),
    "extended-groups": Case(
        with_gaps(graded_rows(240, 2, groups=40)),
        "z ~ x + (1 | g)",
        "y ~ x + w + (1 | g)",
        {"priors": bq.Priors(a=1, b=1), **EXTENDED},
        {"draws": 1200, "tune": 400},
    ),
}


def stored(name):
    return json.loads((FOLDER / f"{name}.json").read_text(encoding="utf-8"))


def assert_agrees_with_nuts(name, draws):
    """The draws put the same mass as NUTS did below its quantiles, within Monte Carlo error."""
    reference = stored(name)["parameters"]
    assert draws.keys() == reference.keys()
    for parameter, summary in reference.items():
        for quantile, expected, expected_error in zip(
            summary["quantiles"], summary["shares"], summary["errors"], strict=True
        ):
            share, error = _share_below(draws[parameter], quantile)
            error = np.hypot(error, expected_error)
            assert error < LARGEST_ERROR, f"{parameter} has too few effective draws to compare"
            assert abs(share - expected) < MOST_STANDARD_ERRORS * error, f"{parameter} differs from NUTS"


def assert_is_current(name, case):
    """The stored reference was made from this case's data, and from a graph with this log density."""
    reference = stored(name)
    advice = f"If that is intended, run: python tests/nuts_references.py {name}"
    sums = _column_sums(case.data)
    assert list(sums) == list(reference["data"]), f"The data's columns have changed. {advice}"
    assert np.allclose(list(sums.values()), list(reference["data"].values()), rtol=1e-9, atol=1e-9), (
        f"The data have changed. {advice}"
    )
    gaps = np.subtract(_log_densities(case), reference["log_densities"])
    # A constant gap leaves the posterior as it was.
    assert np.ptp(gaps) < 1e-6, f"The graph's log density has changed. {advice}"


def _share_below(draws, limit):
    """The share of the draws that are at most the limit, and its Monte Carlo standard error."""
    is_below = (draws <= limit).astype(float)
    return float(is_below.mean()), np.asarray(az.mcse(is_below, method="mean")).item()


def _column_sums(data):
    """Weighted sums that change with any cell. A hash would also change with another platform's rounding."""
    weights = 2 + np.cos(np.arange(len(data)))
    return {name: float(weights @ column.fillna(-99).to_numpy(float)) for name, column in data.items()}


def _log_densities(case):
    """The graph's log density at fixed points, which depend only on its variables' names and shapes."""
    import pytensor

    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):  # compiling would take far longer
        model = quiet_model(case.data, case.binary, case.continuous, latent=False, **case.model)
        shapes = {name: value.shape for name, value in model.initial_point().items()}
        log_density = model.compile_logp()
        points = [
            {name: _fixed_values(f"{name} {k}", shape) for name, shape in shapes.items()}
            for k in range(DENSITY_POINTS)
        ]
        return [float(log_density(point)) for point in points]


def _fixed_values(label, shape):
    angles = zlib.crc32(label.encode()) % 1000 + np.arange(np.prod(shape))
    return (0.5 * np.cos(angles)).reshape(shape)


def remake(name):
    case = CASES[name]
    parameters = {}
    for parameter, draws in case.draws(sampler="nuts", cores=1, **case.nuts).items():
        quantiles = np.quantile(draws, PROBABILITIES).tolist()
        shares, errors = zip(*(_share_below(draws, quantile) for quantile in quantiles), strict=True)
        parameters[parameter] = {"quantiles": quantiles, "shares": shares, "errors": errors}
    reference = {
        "data": _column_sums(case.data),
        "log_densities": _log_densities(case),
        "parameters": parameters,
    }
    FOLDER.mkdir(exist_ok=True)
    (FOLDER / f"{name}.json").write_text(json.dumps(reference, indent=1) + "\n", encoding="utf-8")


if __name__ == "__main__":
    for chosen in sys.argv[1:] or CASES:
        remake(chosen)
        print("Remade", chosen, flush=True)
