"""Draw the README's picture: the joint model and two separate ones, beside the observed births.

Run `python docs/figures/births.py [PATH]`. Without a path, it replaces births.png in this folder.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.ticker import PercentFormatter, StrMethodFormatter
from scipy.stats import binomtest

import blqq_pymc as bq

SEED = 1
BAND_EDGES_G = [0, 1000, 1500, 2000, 2500, 3000, 3500, 4000, np.inf]
WEIGHT_LIMITS_G = np.arange(500, 4501, 50)
LOW_WEIGHT_G = 2500
JOINT, SEPARATE, OBSERVED = "Joint model", "Separate models", "Observed"
# Okabe and Ito's colour-blind-safe palette. The lines also differ in their dashes.
COLOURS = {JOINT: "#0072B2", SEPARATE: "#D55E00", OBSERVED: "#222222"}
DASHES = {JOINT: "-", SEPARATE: "--"}


def draw_shares(axes: Axes, births: pd.DataFrame, fits: dict[str, bq.Fit]) -> None:
    """In each band of weight, the share born preterm and each model's mean P(preterm | x, weight)."""
    band = pd.cut(births["weight_g"], BAND_EDGES_G, right=False)
    bands = births.groupby(band, observed=True)
    weight, share = bands["weight_g"].mean(), bands["preterm"].mean()
    for name, fit in fits.items():
        predicted = fit.predict(births, given="continuous", progressbar=False)["probability"]
        mean = predicted.groupby(band, observed=True).mean()
        axes.plot(weight, mean, DASHES[name], color=COLOURS[name], linewidth=2.2)
    limits = [binomtest(rows.sum(), len(rows)).proportion_ci(method="wilson") for _, rows in bands["preterm"]]
    axes.vlines(weight, *np.transpose(limits), color=COLOURS[OBSERVED], linewidth=1.1, zorder=3)
    axes.plot(weight, share, "o", color=COLOURS[OBSERVED], markersize=5.5)

    for name, place in {OBSERVED: (2000, 0.86), JOINT: (2720, 0.37), SEPARATE: (580, 0.14)}.items():
        axes.text(*place, name, color=COLOURS[name], fontweight="bold")
    axes.set_title("Preterm birth, given the weight", loc="left")
    axes.set(xlabel="Birth weight (g)", ylabel="Share born preterm", ylim=(0, 1.03))
    axes.yaxis.set_major_formatter(PercentFormatter(1))


def count_both(preterm: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """For each weight limit, how many births along the last axis are both preterm and lighter."""
    return np.array([((preterm == 1) & (weight < limit)).sum(axis=-1) for limit in WEIGHT_LIMITS_G])


def draw_counts(axes: Axes, births: pd.DataFrame, fits: dict[str, bq.Fit]) -> None:
    """The number of births with both outcomes, and each model's mean and 95% predictive interval."""
    observed = count_both(births["preterm"].to_numpy(), births["weight_g"].to_numpy())
    counts = {OBSERVED: observed}
    for name, fit in fits.items():
        drawn = fit.simulate(births, draws=2000, seed=SEED)
        replicates = count_both(drawn["z"].to_numpy(), drawn["y"].to_numpy())
        counts[name] = replicates.mean(axis=1)
        lower, upper = np.quantile(replicates, [0.025, 0.975], axis=1)
        axes.fill_between(WEIGHT_LIMITS_G, lower, upper, color=COLOURS[name], alpha=0.17, linewidth=0)
        axes.plot(WEIGHT_LIMITS_G, counts[name], DASHES[name], color=COLOURS[name], linewidth=2.2)
    axes.plot(WEIGHT_LIMITS_G, observed, "o", color=COLOURS[OBSERVED], markersize=4, markevery=5)

    axes.axvline(LOW_WEIGHT_G, color="0.6", linewidth=0.8, zorder=0)
    axes.text(LOW_WEIGHT_G - 70, 228, f"Under {LOW_WEIGHT_G:,} g", ha="right", color=COLOURS[OBSERVED])
    for line, (name, count) in enumerate(counts.items(), start=1):
        label = f"{name}: {np.interp(LOW_WEIGHT_G, WEIGHT_LIMITS_G, count):.0f}"
        axes.text(LOW_WEIGHT_G - 70, 228 - 21 * line, label, ha="right", color=COLOURS[name], weight="bold")
    axes.set_title("Both preterm and under a weight", loc="left")
    axes.set(xlabel="Weight limit (g)", ylabel=f"Births, of {len(births):,}", ylim=(0, 248))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", nargs="?", type=Path, default=Path(__file__).with_suffix(".png"))
    path = parser.parse_args().path

    births = bq.examples.births().dropna()
    fits = {
        name: bq.fit(births, "preterm ~ .", "weight_g ~ .", joint=name == JOINT, seed=SEED, progressbar=False)
        for name in (JOINT, SEPARATE)
    }
    with rc_context({"font.size": 11, "axes.spines.top": False, "axes.spines.right": False}):
        figure = Figure(figsize=(9.6, 3.8), layout=ConstrainedLayoutEngine(wspace=0.06))
        left, right = figure.subplots(1, 2, sharex=True)
        draw_shares(left, births, fits)
        draw_counts(right, births, fits)
        left.set(xlim=(400, 4600), xticks=[1000, 2000, 3000, 4000])
        left.xaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
        figure.savefig(path, dpi=105)


if __name__ == "__main__":
    main()
