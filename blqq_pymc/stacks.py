"""Every difference between PyMC 5 with ArviZ 0 and PyMC 6 with ArviZ 1.

Neither is imported until it is needed, since each takes seconds.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import replace
from functools import cache, partial
from importlib import metadata
from typing import TYPE_CHECKING, Any

from blqq_pymc.errors import InputError
from blqq_pymc.system.cache_folders import provide_cache_folders
from blqq_pymc.system.interrupts import undisguised_interrupts
from blqq_pymc.system.turns import in_turn

if TYPE_CHECKING:
    import numpy as np
    import xarray as xr
    from matplotlib.axes import Axes

_UNSTORED = {"store_artist": False}  # ArviZ 1 takes longer to file a line away than to draw it


@cache
def has_arviz_1() -> bool:
    return int(metadata.version("arviz").split(".")[0]) >= 1


def keeps_traced_variables() -> bool:
    """Whether predictive sampling reuses a variable in the trace even when its parents are drawn afresh."""
    return int(metadata.version("pymc").split(".")[0]) >= 6


@contextmanager
def careful_import() -> Iterator[None]:
    """For importing PyMC or ArviZ, which write in the home folder and take long enough to be interrupted."""
    provide_cache_folders()
    with undisguised_interrupts():
        yield


@cache
def arviz() -> Any:
    """ArviZ, without version 0's daily notice of version 1, which concerns only those who call it."""
    with in_turn(), warnings.catch_warnings(), careful_import():
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
        import arviz as az
    return az


def seed_step(step: Any, rng: np.random.Generator) -> None:
    """Give one of PyMC's own steps a chain's generator."""
    if hasattr(step, "setup_chain"):
        step.setup_chain(rng, tune=0, draws=0)  # NUTS makes no use of the lengths
    else:
        step.set_rng(rng)


class ChainHooks:
    """Gives a step method one hook, `begin_chain`, whichever PyMC starts the chain."""

    def begin_chain(self, rng: np.random.Generator) -> None:
        raise NotImplementedError

    def set_rng(self, rng: np.random.Generator) -> None:
        self.begin_chain(rng)

    def setup_chain(self, rng: np.random.Generator, tune: int, draws: int) -> None:
        self.begin_chain(rng)


def container_of(groups: Mapping[str, xr.Dataset]) -> Any:
    """The installed ArviZ's own container."""
    if has_arviz_1():
        import xarray as xr

        return xr.DataTree.from_dict(dict(groups))
    return arviz().InferenceData(**groups)


def group_of(container: Any, name: str) -> xr.Dataset:
    group = container[name]
    return group.to_dataset() if hasattr(group, "children") else group


def set_group(container: Any, name: str, group: xr.Dataset) -> None:
    if has_arviz_1():
        container[name] = group
    elif name in container:
        setattr(container, name, group)
    else:
        container.add_groups({name: group})


def relative_efficiency(posterior: xr.Dataset) -> float:
    """As `az.loo` has it: the parameters' average ESS for a mean, as a share of the draws."""
    import numpy as np

    if posterior.sizes["chain"] == 1:
        return 1.0
    with _without_numba() as az:
        ess = az.ess(posterior, method="mean")
    average = np.concatenate([np.ravel(ess[name]) for name in ess.data_vars]).mean()
    return float(average / (posterior.sizes["chain"] * posterior.sizes["draw"]))


def pareto_tail_length(draws: int, efficiency: float) -> int:
    """How many of a row's largest importance ratios `az.loo` smooths."""
    longest = 3 * (draws / efficiency) ** 0.5
    if has_arviz_1():
        if draws < 25:  # ArviZ 1 insists on a tail of five
            raise InputError(f"Leaving rows out takes at least 25 draws in all, and the fit has {draws}.")
        return math.floor(longest if draws * efficiency > 225 else draws / 5)
    return math.ceil(min(draws / 5, longest))


def smoothed_log_weights(log_likelihood: np.ndarray, efficiency: float) -> tuple[np.ndarray, np.ndarray]:
    """ArviZ's leave-one-out weights, by (row, draw) like the log likelihood, and each row's Pareto k."""
    az = arviz()
    if has_arviz_1():
        from arviz_stats.base import array_stats

        return array_stats.psislw(log_likelihood, r_eff=efficiency)
    return az.psislw(-log_likelihood, efficiency)


def loo_result(
    log_likelihood: xr.DataArray,
    efficiency: float,
    found: np.ndarray,
    counts: np.ndarray,
    by_row: Callable[[np.ndarray], xr.DataArray],
    log_weights: xr.DataArray,
) -> Any:
    """What `az.loo` returns. Only ArviZ 1 keeps the weights.

    For each distinct row, `found` has its log predictive density when left out, the same when left in, and k.
    """
    import numpy as np

    (left_out, left_in, pareto_k), rows = found.T, int(counts.sum())
    # ArviZ's result for two made-up rows supplies the class, the threshold for k, and the user's scale.
    two_rows = log_likelihood.isel(row=slice(2))
    made_up = two_rows.copy(deep=False, data=np.random.default_rng(0).normal(size=two_rows.shape))
    few = container_of({"log_likelihood": made_up.to_dataset()})
    with in_turn(), warnings.catch_warnings(action="ignore"):
        result = arviz().loo(few, pointwise=True, reff=efficiency)
    total, each, effective = ("elpd", "elpd_i", "p") if has_arviz_1() else ("elpd_loo", "loo_i", "p_loo")
    scaled = {"log": 1, "negative_log": -1, "deviance": -2}[result.scale] * left_out
    fields = {
        total: counts @ scaled,
        "se": (rows * (counts @ (scaled - counts @ scaled / rows) ** 2) / (rows - has_arviz_1())) ** 0.5,
        effective: counts @ (left_in - left_out),
        "n_data_points": rows,
        "warning": bool((pareto_k > result.good_k).any()),
        each: by_row(scaled).rename(result[each].name),
        "pareto_k": by_row(pareto_k).rename(result.pareto_k.name),
    }
    if has_arviz_1():
        return replace(result, **fields, log_weights=log_weights)
    # Given a list, older NumPy would read the arrays in it, which may be as long as an expanded table.
    values = np.fromiter((fields.get(name, value) for name, value in result.items()), object)
    return type(result)(values, index=result.index)


def compare_results(results: Mapping[str, Any]) -> Any:
    """`az.compare` of some results of `loo`, without rounding.

    Stacking exponentiates each unit's score, which for a large group is 0 in every model. A constant taken
    from a unit's scores changes neither the weights nor the differences, so the greatest is.
    """
    import numpy as np

    each = "elpd_i" if has_arviz_1() else "loo_i"
    scores = np.array([getattr(result, each) for result in results.values()])
    is_reversed = next(iter(results.values())).scale != "log"
    best, shifted = scores.min(axis=0) if is_reversed else scores.max(axis=0), {}
    for name, result in results.items():
        if has_arviz_1():
            shifted[name] = replace(result, elpd_i=result.elpd_i - best)
        else:
            values = (value - best if field == each else value for field, value in result.items())
            shifted[name] = type(result)(np.fromiter(values, object), index=result.index)
    with in_turn():
        return arviz().compare(shifted, **({"round_to": "none"} if has_arviz_1() else {}))


def plot_trace(panels: Sequence[Axes], values: np.ndarray, colours: Sequence[str], step: int) -> None:
    """Like the next two, this has ArviZ draw values by (panel, chain, draw) on the axes given."""
    import numpy as np

    chains = _chains(values).thin(draw=step)
    if has_arviz_1():
        _plot_1("plot_trace", panels, chains, colours, {"trace": _UNSTORED, "ticklabels": False})
        return
    density = panels[0].figure.add_subplot()  # ArviZ 0 draws one beside every trace
    options = {"compact": False, "combined": True, "chain_prop": {"color": colours}}
    for axes, own in _each(panels, chains):
        _plot_0("plot_trace", own, axes=np.array([[density, axes]]), **options)
    density.remove()


def plot_rank(panels: Sequence[Axes], values: np.ndarray, colours: Sequence[str]) -> str:
    """Returns how to read the plot: ArviZ 0 draws histograms, and ArviZ 1 differences of ECDFs."""
    chains, draws = _chains(values), values.shape[2]
    if has_arviz_1():
        # Its test and its band flag sound chains that repeat a draw, and take seconds. Ask for the least.
        least = {"ecdf_pit": {"n_simulations": 1, "n_chains": 1}}
        visuals = {"ecdf_lines": _UNSTORED, "credible_interval": False, "remove_axis": False}
        _plot_1("plot_rank", panels, chains, colours, visuals, method="envelope", thin=False, stats=least)
        for axes in panels:
            # Wider than chance, so that sound chains do not fill the panel.
            reach = max(3 / draws**0.5, 1.1 * abs(axes.dataLim.intervaly).max())
            axes.set_ylim(-reach, reach)
        return "each line is a chain's ECDF less that of an even spread"
    for axes, own in _each(panels, chains):
        vars(axes)["bar"] = partial(_bars_as_one, axes)  # a thousand separate bars take seconds
        _plot_0("plot_rank", own, ax=axes, bins=min(20, max(2, draws // 5)), colors=colours, labels=False)
        del vars(axes)["bar"]
    return "dashes mark an even spread"


def plot_autocorrelation(
    panels: Sequence[Axes], values: np.ndarray, colours: Sequence[str], lags: int
) -> None:
    """At lags 0 to `lags` − 1."""
    from matplotlib.transforms import Affine2D

    chains = _chains(values)
    if has_arviz_1():
        # Its band takes its width from the number of lags, where it should from that of the draws.
        visuals = {"lines": _UNSTORED, "ref_line": _UNSTORED, "credible_interval": False}
        _plot_1("plot_autocorr", panels, chains, colours, visuals, max_lag=lags)
        return
    for axes, own in _each(panels, chains):
        for chain, colour in enumerate(colours):
            _plot_0("plot_autocorr", own.isel(chain=[chain]), ax=axes, max_lag=lags)
            band, bars = axes.collections[-2:]
            band.remove()
            side_by_side = Affine2D().translate(0.8 * chain / len(colours), 0)
            bars.set(color=colour, linewidth=0.9, transform=side_by_side + axes.transData)


def _bars_as_one(
    axes: Axes, x: np.ndarray, heights: np.ndarray, bottom: float, width: float, **style: Any
) -> None:
    from matplotlib.collections import PolyCollection

    spans = zip(x - width / 2, x + width / 2, bottom + heights, strict=True)
    corners = [[(left, bottom), (left, top), (right, top), (right, bottom)] for left, right, top in spans]
    bars = PolyCollection(corners, facecolor=style["color"], edgecolor=style["edgecolor"])
    bars.sticky_edges.y.append(bottom)  # type: ignore[union-attr]
    axes.add_collection(bars)
    axes.autoscale_view()


def _chains(values: np.ndarray) -> xr.Dataset:
    """Under a plain name, since ArviZ would read `$` in a user's as mathematics."""
    import xarray as xr

    coords = dict(zip(("panel", "chain", "draw"), map(range, values.shape), strict=True))
    return xr.Dataset({"value": (tuple(coords), values)}, coords)


def _each(panels: Sequence[Axes], chains: xr.Dataset) -> Iterator[tuple[Axes, xr.Dataset]]:
    return ((axes, chains.isel(panel=number, drop=True)) for number, axes in enumerate(panels))


@contextmanager
def _without_numba() -> Iterator[Any]:
    """ArviZ, whose version 0 would spend seconds compiling a variance or a histogram."""
    az = arviz()
    if has_arviz_1():
        yield az
        return
    with in_turn():
        before, az.Numba.numba_flag = az.Numba.numba_flag, False
        try:
            yield az
        finally:
            az.Numba.numba_flag = before


def _plot_0(name: str, chains: xr.Dataset, **options: Any) -> None:
    with _without_numba() as az:
        getattr(az, name)(chains, backend="matplotlib", show=False, **options)


def _plot_1(
    name: str,
    panels: Sequence[Axes],
    chains: xr.Dataset,
    colours: Sequence[str],
    visuals: dict[str, Any],
    **options: Any,
) -> None:
    """All the panels in one call, since each call costs as much as drawing several."""
    import numpy as np
    import xarray as xr

    figure, axes = np.array(panels[0].figure, dtype=object), np.array(panels, dtype=object)
    places = xr.DataTree(xr.Dataset({"figure": figure, "plot": ("panel", axes)}, {"panel": chains["panel"]}))
    collection = arviz().PlotCollection(
        chains,
        places,
        aes={"overlay": ["chain"], "color": ["chain"]},
        backend="matplotlib",
        color=list(colours),
    )
    getattr(arviz(), name)(
        container_of({"posterior": chains}),
        sample_dims=["chain", "draw"],
        plot_collection=collection,
        visuals={"title": False, "xlabel": False} | deepcopy(visuals),
        **options,
    )
