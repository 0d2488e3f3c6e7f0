"""Models in which one response explains the other, written out by hand so that they can be simulated."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from fits import WEAK, quiet_fit


class Case(NamedTuple):
    """`terms` gives the explained response's columns by name, from x and the explaining response."""

    binary: str
    continuous: str
    terms: Any
    options: tuple = ()
    groups: str = ""

    @property
    def z_first(self):
        return self.binary.endswith("~ x + w")


def straight(name):
    return lambda x, value: {name: value}


def crossed(name):
    return lambda x, value: {name: value, f"{name}:x": value * x}


MIXTURE, SPREAD = (("errors", "mixture"),), (("sigma", "~ x"), ("rho", "~ w"))
CASES = {
    "z": Case("z ~ x + w", "y ~ z * x", crossed("z")),
    "z separate": Case("z ~ x + w", "y ~ z * x", crossed("z"), (("joint", False),)),
    "z computed": Case("I(u >= 0) ~ x + w", "y ~ I(u >= 0) + x", straight("I(u >= 0)")),
    "z labelled": Case("answer ~ x + w", "y ~ answer + x", straight("answer[T.yes]")),
    "z mixture": Case("z ~ x + w", "y ~ z * x", crossed("z"), MIXTURE),
    "z spread": Case("z ~ x + w", "y ~ z * x", crossed("z"), SPREAD),
    "z groups": Case("z ~ x + w", "y ~ z * x", crossed("z"), groups=" + (1 | g)"),
    "y": Case("z ~ y * x", "y ~ x + w", crossed("y")),
    "y separate": Case("z ~ y * x", "y ~ x + w", crossed("y"), (("joint", False),)),
    "y curved": Case("z ~ y + I(y**2) + x", "y ~ x + w", lambda x, y: {"y": y, "I(y ** 2)": y**2}),
    "y stepped": Case("z ~ I(y > 1) + y + x", "y ~ x + w", lambda x, y: {"y": y, "I(y > 1)": 1.0 * (y > 1)}),
    "y logged": Case("z ~ np.log(v) + x", "np.log(v) ~ x + w", straight("np.log(v)")),
    "y unlogged": Case("z ~ v + x", "np.log(v) ~ x + w", lambda x, y: {"v": np.exp(y)}),
    "y mixture": Case("z ~ y * x", "y ~ x + w", crossed("y"), MIXTURE),
    "y spread": Case("z ~ y * x", "y ~ x + w", crossed("y"), SPREAD),
    "y groups": Case("z ~ y * x", "y ~ x + w", crossed("y"), groups=" + (1 | g)"),
    "y curved groups": Case(
        "z ~ y + I(y**2) + x", "y ~ x + w", lambda x, y: {"y": y, "I(y ** 2)": y**2}, groups=" + (1 | g)"
    ),
}


def recursive_rows(count, seed, z_first):
    """w is an instrument, and ρ is 0.5."""
    rng = np.random.default_rng(seed)
    x, w, of_u, own = rng.standard_normal((4, count))
    g = np.arange(count) % 30
    of_y, effects = 0.5 * of_u + 0.87 * own, 0.5 * rng.standard_normal((2, 30))[:, g]
    if z_first:
        u = -0.2 + 0.5 * x + 0.9 * w + of_u + effects[0]
        y = 1 + 0.4 * x + (u >= 0) * (1.5 + 0.5 * x) + of_y + effects[1]
    else:
        y = 0.5 + 0.3 * x + 0.6 * w + 0.6 * (of_y + effects[1])
        u = -0.3 + 0.4 * x + 0.6 * y + of_u + effects[0]
    return with_responses(pd.DataFrame({"x": x, "w": w, "g": g}), u >= 0, y)


def with_responses(rows, z, y):
    """In every form that a case reads."""
    return rows.assign(z=1 * z, u=2.0 * z - 1, answer=np.where(z, "yes", "no"), y=y, v=np.exp(y))


@cache
def case_fit(name):
    """Two draws, the first of which is what `Truth` simulates."""
    case = CASES[name]
    formulas = case.binary + case.groups, case.continuous + case.groups
    rows = recursive_rows(300, 0, case.z_first)
    return quiet_fit(rows, *formulas, priors=WEAK, draws=10, tune=60, chains=1, **dict(case.options))


class Truth:
    """A case's structural equations at its fit's first draw, with `count` sets of errors for each row."""

    def __init__(self, name, rows, count, seed=0):
        self.case, self.draw = CASES[name], case_fit(name).idata.posterior.isel(chain=0, draw=0)
        rng, draw = np.random.default_rng(seed), self.draw
        self.noise = rng.standard_normal((2, count, len(rows)))
        self.is_wider = rng.random((count, len(rows))) < float(draw.get("mixture_share", 0))
        self.effects = np.zeros((2, 1, 1))
        if self.case.groups:
            sds, r = draw["group_sd"].values.ravel(), draw["group_rho"].item()
            first, second = rng.standard_normal((2, count, len(rows)))
            self.effects = sds[0] * first, sds[1] * (r * first + np.sqrt(1 - r**2) * second)

    def outcomes(self, rows, of_mediator=None, held=None):
        """z and y by (set, row). The explaining response may be `held`, or arise as in other rows."""
        of_mediator = rows if of_mediator is None else of_mediator
        of_u, of_y = self._errors(rows if self.case.z_first else of_mediator)
        if self.case.z_first:
            z = self._index("binary", of_mediator) + of_u >= 0 if held is None else np.full(of_u.shape, held)
            return 1.0 * z, self._index("continuous", rows, 1.0 * z) + of_y
        y = self._index("continuous", of_mediator) + of_y if held is None else np.full(of_u.shape, held)
        return 1.0 * (self._index("binary", rows, y) + of_u >= 0), y

    def _index(self, name, rows, value=None):
        x = rows["x"].to_numpy()
        columns = {"Intercept": 1, "x": x, "w": rows["w"].to_numpy()}
        columns |= {} if value is None else self.case.terms(x, value)
        columns = {term.replace(" ", ""): values for term, values in columns.items()}
        beta = self.draw[f"beta_{name}"].to_series()
        return sum(own * columns[term.replace(" ", "")] for term, own in beta.items())

    def _errors(self, rows):
        """Both are sums of two normals. The explaining response's has only the first, whatever ρ is."""
        draw, shifts = self.draw, np.zeros(2)
        sigma, rho = draw["sigma"].item(), float(draw.get("rho", 0))
        if "beta_sigma" in draw:
            sigma, rho = np.exp(self._index("sigma", rows)), np.tanh(self._index("rho", rows))
        if "mixture_share" in draw:
            sigma = np.where(self.is_wider, draw["mixture_sigma"].item(), sigma)
            rho = np.where(self.is_wider, draw["mixture_rho"].item(), rho)
            shifts = draw["mixture_shift"].values[:, None, None] * self.is_wider
        both = self.noise[0], rho * self.noise[0] + np.sqrt(1 - rho**2) * self.noise[1]
        of_u, of_y = both if self.case.z_first else both[::-1]
        return of_u + shifts[0] + self.effects[0], sigma * of_y + shifts[1] + self.effects[1]


def assert_is_mean(value, simulated, slack=1e-4):
    """Within 4.5 standard errors of the mean of independent values, along the first axis."""
    error = np.std(simulated, axis=0) / np.sqrt(len(simulated))
    np.testing.assert_array_less(np.abs(value - np.mean(simulated, axis=0)), 4.5 * error + slack)
