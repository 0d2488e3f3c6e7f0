"""Each coefficient's prior, on the scale that the prior applies to."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from blqq_pymc.errors import InputError, listing
from blqq_pymc.models.design.side import Side, by_fitted_names, require_unpenalised
from blqq_pymc.models.design.smooth_terms import Smooth, penalised_columns
from blqq_pymc.models.priors import Priors

WEAK_SLOPE_SD, WEAK_INTERCEPT_SD = 2.5, 10.0
TYPICAL_SMOOTH_SD = 2.0
HALF_CAUCHY = 0.5  # with r ~ Beta(½, ½), √(r / (1 − r)) is half-Cauchy
SCALED_LIMIT = 1e50  # beyond which a prior's precision could overflow
Named = Mapping[int, tuple[float, float]]  # a mean and a standard deviation, by a column's position


class CoefficientPriors(NamedTuple):
    """Given the scales, one response's coefficients are independent normals.

    Those with a positive `own_sds` have that fixed spread. The others share τ², times r to the power
    `orders`, or with the horseshoe a local share of it where `orders` is 1. A smooth's columns have its own
    spread, and for them `own_sds` is only a typical one.
    """

    means: np.ndarray
    own_sds: np.ndarray
    orders: np.ndarray
    smooths: tuple[Smooth, ...] = ()
    constant: int | None = None  # in a formula for σ or ρ, the column whose coefficient is the law's own

    @property
    def is_penalised(self) -> np.ndarray:
        return penalised_columns(self.smooths, len(self.means))


def coefficient_priors(
    slopes: str, orders: np.ndarray, named: Named, smooths: tuple[Smooth, ...] = ()
) -> CoefficientPriors:
    means, own_sds = np.zeros((2, len(orders)))
    if slopes == "weak":
        own_sds = np.where(orders > 0, WEAK_SLOPE_SD, WEAK_INTERCEPT_SD)
    for column, (mean, sd) in named.items():
        means[column], own_sds[column] = mean, sd
    own_sds[penalised_columns(smooths, len(orders))] = TYPICAL_SMOOTH_SD
    shared_orders = np.minimum(orders, 1) if slopes == "sparse" else orders
    return CoefficientPriors(
        means, own_sds, np.where(own_sds > 0, 0, shared_orders).astype(np.int64), smooths
    )


def shapes_of_r(priors: Priors) -> tuple[float, float]:
    return (HALF_CAUCHY, HALF_CAUCHY) if priors.slopes == "sparse" else (priors.a, priors.b)


def named_columns(priors: Priors, role: str, side: Side) -> Named:
    """The normals of `priors.terms`, in the data's units. A column's own name overrides its term's."""
    names, term_names = side.encoding.names, side.encoding.term_names
    known = list(dict.fromkeys(names + term_names))
    normals = by_fitted_names((priors.terms or {}).get(role, {}), side)
    for name in normals:
        if name not in known:
            raise InputError(
                f"The prior names {name!r}, which is not a term of the {role} formula. "
                f"Its terms are {listing(known, 60)}."
            )
        require_unpenalised(name, side)
    return {
        column: normals[name if name in normals else term]
        for column, (name, term) in enumerate(zip(names, term_names, strict=True))
        if name in normals or term in normals
    }


def local_columns(priors: Priors, role: str, side: Side) -> list[int]:
    """The columns to which the horseshoe gives a local scale."""
    if priors.slopes != "sparse":
        return []
    return [int(j) for j in np.flatnonzero(side_priors(priors, role, side).orders)]


def side_priors(priors: Priors, role: str, side: Side) -> CoefficientPriors:
    """With any priors given by name still in the data's units."""
    named = named_columns(priors, role, side)
    return coefficient_priors(priors.slopes, np.array(side.encoding.orders), named, side.encoding.smooths)


def scaled_normals(priors: Priors, role: str, side: Side) -> Named:
    """The same on the prior's scale, for a side whose scaling has isolated those columns."""
    if not (named := named_columns(priors, role, side)):
        return {}
    matrix, shift = side.scaling.unit_map
    scaled = {j: ((m - shift[j]) / matrix[j, j], sd / abs(matrix[j, j])) for j, (m, sd) in named.items()}
    for column, (mean, sd) in scaled.items():
        if not (abs(mean) < SCALED_LIMIT and 1 / SCALED_LIMIT < sd < SCALED_LIMIT):
            raise InputError(
                f"The prior of {side.encoding.names[column]!r}, {named[column]}, is too extreme to use."
            )
    return scaled
