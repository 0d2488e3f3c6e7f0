"""Draw smoking's direct and indirect effects on birth weight, over a range of fixed ρ.

Run `python docs/figures/mediation.py [PATH]`. Without a path, it replaces mediation.png in this folder.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import blqq_pymc as bq

RHOS = np.linspace(-0.8, 0.8, 9)
TERMS = "smoker + mother_age + multiple_birth"
TITLES = {"direct": "Direct", "indirect": "Through preterm birth"}
COLOUR = "#0072B2"


def effects_at(births: pd.DataFrame, rho: float) -> pd.DataFrame:
    formulas = f"preterm ~ {TERMS}", f"weight_g ~ preterm + {TERMS}"
    fit = bq.fit(births, *formulas, rho=rho, priors=bq.Priors(slopes="weak"), seed=1, progressbar=False)
    table: pd.DataFrame = fit.mediation({"smoker": 1}, {"smoker": 0}, draws=2000, progressbar=False)
    return table.assign(rho=rho)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", nargs="?", type=Path, default=Path(__file__).with_suffix(".png"))
    path, births = parser.parse_args().path, bq.examples.births()
    effects = pd.concat(effects_at(births, float(rho)) for rho in RHOS)
    figure = Figure(figsize=(8, 3.2), layout="constrained")
    panels = figure.subplots(1, len(TITLES), sharey=True)
    for axes, (effect, title) in zip(panels, TITLES.items(), strict=True):
        own = effects[effects["effect"] == effect]
        axes.axhline(0, color="0.5", linewidth=0.8)
        axes.fill_between(own["rho"], own["lower"], own["upper"], color=COLOUR, alpha=0.2, linewidth=0)
        axes.plot(own["rho"], own["mean"], color=COLOUR, linewidth=2)
        axes.set_title(title, loc="left")
        axes.set_xlabel("ρ, as assumed")
        axes.spines[["top", "right"]].set_visible(False)
    panels[0].set_ylabel("Effect of smoking on weight (g)")
    figure.savefig(path, dpi=120)


if __name__ == "__main__":
    main()
