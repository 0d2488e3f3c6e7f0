"""The groupings' entries in the table of parameters: each one's covariance of effects.

A covariance has a half-t standard deviation for each effect, and an LKJ(1) matrix of correlations for each
block of correlated effects. The matrix is held as partial correlations, which under that prior are
independent (Lewandowski, Kurowicka and Joe, 2009). For two intercepts it is one uniform correlation.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from blqq_pymc.models.design.group_effects import EffectLayout
from blqq_pymc.models.priors import families
from blqq_pymc.models.priors.entries import RESPONSES, Parameter, Quantity, Values

# By grouping: the intercepts' sds, and their correlation unless there are slopes.
SPREADS = ("group_sd_binary_scaled", "group_sd_continuous_scaled", "group_rho_both")
SLOPE_SDS, PARTIALS = "group_slope_sd_scaled", "group_partial_rho"
SD_DEGREES = 3.0


class SpreadPlaces(NamedTuple):
    """Where one grouping's parameters lie among all of those here, end to end, or −1 where it has none."""

    sds: np.ndarray  # by effect
    partials: np.ndarray  # by (later effect, earlier effect)


class GroupSpreads:
    def __init__(self, scale: float, names: Sequence[str], layouts: Sequence[EffectLayout]) -> None:
        self.names, self.layouts = list(names), list(layouts)
        self.has_slopes = any(len(layout.names) > 2 for layout in layouts)
        by_grouping = [[*own.is_present[:2], len(own.names) == 2 and bool(own.pairs)] for own in layouts]
        self.freedoms = np.array(by_grouping, bool).reshape(-1, len(SPREADS))
        self.slopes = [(k, j) for k, own in enumerate(layouts) for j in range(2, len(own.names))]
        self.pairs = [(k, *pair) for k, own in enumerate(layouts) for pair in own.pairs if len(own.names) > 2]
        self.slope_names = list(dict.fromkeys(layouts[k].names[j] for k, j in self.slopes))

        half_t = families.HalfT(SD_DEGREES, scale)
        priors = half_t, half_t, families.Correlation()
        self.parameters = [
            Parameter(name, prior, (f"grouping_{role}",), is_free)
            for name, role, prior, is_free in zip(
                SPREADS, (*RESPONSES, "both"), priors, self.freedoms.T, strict=True
            )
        ]
        if self.has_slopes:
            of_partials = families.PartialCorrelations(tuple(self._shape(k, j) for k, _, j in self.pairs))
            self.parameters += [
                Parameter(SLOPE_SDS, half_t, ("group_slope",), np.ones(len(self.slopes), bool)),
                Parameter(PARTIALS, of_partials, ("effect_pair",), np.ones(len(self.pairs), bool)),
            ]

    @property
    def coordinates(self) -> dict[str, list[str]]:
        """The labels of the dimensions that these parameters and their quantities have."""
        labels = {"grouping": self.names}
        for parameter in self.parameters[: len(SPREADS)]:
            labels[parameter.dims[0]] = [self.names[k] for k in np.flatnonzero(parameter.is_free)]
        labels["slope"] = self.slope_names
        labels["group_slope"] = [f"{self.names[k]}, {self._label(k, j)}" for k, j in self.slopes]
        labels["effect_pair"] = [
            ", ".join([self.names[k], *(self._label(k, j) for j in sorted(pair))]) for k, *pair in self.pairs
        ]
        return {dim: own for dim, own in labels.items() if own}

    def places(self, k: int) -> SpreadPlaces:
        count, size = len(self.layouts), len(self.layouts[k].names)
        sds, partials = np.full(size, -1), np.full((size, size), -1)
        sds[:2] = np.where(self.freedoms[k, :2], [k, count + k], -1)
        partials[0, 1] = 2 * count + k if self.freedoms[k, 2] else -1
        for place, (grouping, j) in enumerate(self.slopes, len(SPREADS) * count):
            if grouping == k:
                sds[j] = place
        for place, (grouping, *pair) in enumerate(self.pairs, len(SPREADS) * count + len(self.slopes)):
            if grouping == k:
                partials[*pair] = place
        return SpreadPlaces(sds, partials)

    def root(self, values: Values, k: int) -> Any:
        """L, by (..., effect, white variable), where LL' is one grouping's covariance as it is sampled."""
        math, places = values.math, self.places(k)
        parts = [values[name] for name in SPREADS]
        if self.has_slopes:
            parts += [values[SLOPE_SDS], 2 * values[PARTIALS] - 1]
        joined = math.concatenate([*parts, 0 * parts[0][..., :1]], axis=-1)  # whose last entry is for −1
        partials, ranks = joined[..., places.partials], np.array([1, 0, *range(2, len(places.sds))])
        # The share of an effect's variance that the earlier white variables have left.
        left = math.exp(
            (math.log1p(-partials) + math.log1p(partials)) @ (ranks[:, None] < ranks).astype(float)
        )
        return joined[..., places.sds][..., None] * (partials + np.eye(len(ranks))) * math.sqrt(left)

    def quantities(self, error_variances: Callable[[Values], np.ndarray]) -> list[Quantity]:
        by_response, has_intercepts = ("grouping", "response"), self.freedoms[:, :2]
        has_rho = np.array([(0, 1) in layout.pairs for layout in self.layouts], bool)
        found = [
            Quantity("group_sd", self._intercept_sds, by_response, has_intercepts),
            Quantity("group_rho", self._intercept_rhos, ("grouping",), has_rho),
            Quantity("group_icc", partial(_intraclass, error_variances), by_response, has_intercepts, False),
        ]
        if not self.has_slopes:
            return found
        is_new_pair = np.array([sorted(pair) != [0, 1] for _, *pair in self.pairs], bool)
        return [
            *found,
            Quantity("group_slope_sd", self._slope_sds, (*by_response, "slope"), self._slope_places() >= 0),
            Quantity("group_slope_rho", self._pair_rhos, ("effect_pair",), is_new_pair),
        ]

    def _shape(self, k: int, earlier: int) -> float:
        """Of the symmetric beta prior of the partial correlations with one effect, given those before it."""
        layout = self.layouts[k]
        block = [j for j in layout.order if layout.blocks[j] == layout.blocks[earlier]]
        return (len(block) - block.index(earlier)) / 2

    def _label(self, k: int, j: int) -> str:
        return f"{RESPONSES[self.layouts[k].responses[j]]}:{self.layouts[k].names[j]}"

    def _roots_in_units(self, values: Values) -> list[Any]:
        """For the user's own columns, and y's own units."""
        return [
            (np.where(own.responses, values.y_scale, 1)[:, None] * own.unit_map.T) @ self.root(values, k)
            for k, own in enumerate(self.layouts)
        ]

    def _intercept_sds(self, values: Values) -> Any:
        if not self.has_slopes:
            return _scaled_intercept_sds(values)
        return values.math.stack(
            [_sds(values, root)[..., :2] for root in self._roots_in_units(values)], axis=-2
        )

    def _intercept_rhos(self, values: Values) -> Any:
        if not self.has_slopes:
            return 1 * values[SPREADS[2]]
        rhos = [
            _correlation(values, root, 0, 1) if (0, 1) in layout.pairs else 0 * root[..., 0, 0]
            for root, layout in zip(self._roots_in_units(values), self.layouts, strict=True)
        ]
        return values.math.stack(rhos, axis=-1)

    def _slope_places(self) -> np.ndarray:
        """By (grouping, response, name), each slope's place among `slopes`, or −1."""
        places = np.full((len(self.layouts), len(RESPONSES), len(self.slope_names)), -1)
        for place, (k, j) in enumerate(self.slopes):
            places[k, self.layouts[k].responses[j], self.slope_names.index(self.layouts[k].names[j])] = place
        return places

    def _slope_sds(self, values: Values) -> Any:
        sds = [_sds(values, root) for root in self._roots_in_units(values)]
        joined = values.math.concatenate([*(own[..., 2:] for own in sds), 0 * sds[0][..., :1]], axis=-1)
        return joined[..., self._slope_places()]

    def _pair_rhos(self, values: Values) -> Any:
        roots = self._roots_in_units(values)
        return values.math.stack([_correlation(values, roots[k], *pair) for k, *pair in self.pairs], axis=-1)


def _sds(values: Values, root: Any) -> Any:
    return values.math.sqrt((root**2).sum(axis=-1))


def _correlation(values: Values, root: Any, first: int, second: int) -> Any:
    sds = _sds(values, root)
    return (root[..., first, :] * root[..., second, :]).sum(axis=-1) / (sds[..., first] * sds[..., second])


def _scaled_intercept_sds(values: Values) -> Any:
    """Where the slopes' standardised columns are 0, and in y's own units."""
    return values.math.stack([values[SPREADS[0]], values.y_scale * values[SPREADS[1]]], axis=-1)


def _intraclass(error_variances: Callable[[Values], np.ndarray], values: Values) -> np.ndarray:
    variances = _scaled_intercept_sds(values) ** 2
    return variances / (error_variances(values) + variances.sum(axis=-2))[..., None, :]
