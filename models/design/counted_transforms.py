"""The functions that learn from a column, such as `bs`, learning what they would from the expanded table."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from formulaic.transforms import TRANSFORMS, stateful_transform

from blqq_pymc.models.design.transforms import EXTRA_TRANSFORMS, as_array


class _Call(NamedTuple):
    x: np.ndarray
    settings: dict[str, Any]  # every argument, by name
    evaluate: Callable[..., Any]  # formulaic's function, on x


Learner = Callable[[_Call, np.ndarray, dict[str, Any]], None]


def counted_transforms(counts: np.ndarray) -> dict[str, Any]:
    """By name. Each lets formulaic's own fill its state, and then corrects what depends on the counts."""
    learners: dict[str, Learner] = {"bs": _spline_knots, "poly": _polynomial}
    learners |= dict.fromkeys(("cr", "cs", "cc"), _spline_centre)
    learners |= dict.fromkeys(("center", "scale", "standardize"), _centre_and_scale)

    def smooth(x: Any, _state: Any = None, **settings: Any) -> Any:
        return EXTRA_TRANSFORMS["_smooth"](x, **settings, _counts=counts, _state=_state)

    counted = {name: _counted(name, learner, counts) for name, learner in learners.items()}
    return counted | {"_smooth": stateful_transform(smooth)}


def repeated_quantiles(values: np.ndarray, counts: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """`np.quantile(np.repeat(values, counts), levels)`."""
    order = values.argsort()
    ends = counts[order].cumsum()
    places = levels * (ends[-1] - 1)
    below, above = (
        values[order[ends.searchsorted(at, "right")]] for at in (np.floor(places), np.ceil(places))
    )
    return below + (places % 1) * (above - below)


def _counted(name: str, learner: Learner, counts: np.ndarray) -> Any:
    original = (TRANSFORMS | EXTRA_TRANSFORMS)[name]

    def transform(x: Any, *args: Any, _state: Any = None, **kwargs: Any) -> Any:
        if not _state:
            original(x, *args, _state=_state, **kwargs)
            settings = inspect.signature(TRANSFORMS[name]).bind(x, *args, **kwargs)
            settings.apply_defaults()
            values = np.asarray(x, dtype=float)
            learner(_Call(values, settings.arguments, partial(original, values)), counts, _state)
        return original(x, *args, _state=_state, **kwargs)

    return stateful_transform(transform)


def _spline_knots(call: _Call, counts: np.ndarray, state: dict[str, Any]) -> None:
    if call.settings["df"]:
        inner = slice(call.settings["degree"] + 1, -call.settings["degree"] - 1)
        is_inside = (state["lower_bound"] <= call.x) & (call.x <= state["upper_bound"])
        is_used = is_inside | (call.settings["extrapolation"] == "extend")
        levels = np.linspace(0, 1, len(state["knots"][inner]) + 2)[1:-1]
        state["knots"][inner] = repeated_quantiles(call.x[is_used], counts[is_used], levels).tolist()


def _spline_centre(call: _Call, counts: np.ndarray, state: dict[str, Any]) -> None:
    """These splines' knots are quantiles of the distinct values, which counts do not change."""
    if isinstance(call.settings["constraints"], str):
        beyond = "clip" if call.settings["extrapolation"] == "clip" else "extend"
        free = as_array(call.evaluate(extrapolation=beyond, _state=state | {"constraints": None}))
        state["constraints"] = np.average(free, axis=0, weights=counts)[None]


def _polynomial(call: _Call, counts: np.ndarray, state: dict[str, Any]) -> None:
    """The three-term recurrence of polynomials that are orthogonal under the counts."""
    if call.settings["raw"]:
        return
    norms, before, latest = state["norms2"], np.zeros(len(call.x)), np.ones(len(call.x))
    for k in range(call.settings["degree"] + 1):
        norms[k] = counts @ latest**2
        if k in state["alpha"]:
            state["alpha"][k] = centre = counts @ (call.x * latest**2) / norms[k]
            before, latest = latest, (call.x - centre) * latest - norms[k] / norms[max(k - 1, 0)] * before


def _centre_and_scale(call: _Call, counts: np.ndarray, state: dict[str, Any]) -> None:
    if call.settings.get("center", True) is True:
        state["center"] = np.average(call.x, axis=0, weights=counts)
    if call.settings.get("scale", call.settings.get("rescale")) is True:
        deviations = call.x if state["center"] is None else call.x - state["center"]
        state["scale"] = np.sqrt(counts @ deviations**2 / (counts.sum() - state["ddof"]))
