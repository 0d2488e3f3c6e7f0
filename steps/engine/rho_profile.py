"""How much of the posterior lies near each value of ρ, found without sampling.

At a fixed ρ the log likelihood is concave in (β₁, β₂/σ, 1/σ) (Olsen, 1982), so it has one maximum, and every
mode shows along ρ. Sampling by outcome and a formula for σ add terms that can spoil that a little.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import log_softmax

from blqq_pymc.steps.engine.derivatives import RowDerivatives, joined
from blqq_pymc.steps.engine.kernel import Terms
from blqq_pymc.steps.engine.law import CompiledLaw
from blqq_pymc.steps.numerics.newton import Expansion, maximise, positive_definite
from blqq_pymc.steps.numerics.profile_jumps import ATANH_RHOS, RhoProfile

# Of atanh ρ, on each side of 0. The likelihood changes slowly far out.
KNOTS = np.sinh(np.arange(1, 11) / 10 * math.asinh(4))
DEEPEST, DEEPEST_A_ROW = 30.0, 0.05  # a fall in log mass, beyond which no further mode is sought
PRIOR_SD = 2.5  # of a linear predictor, over y's sd for y's; it gives a maximum even under separation
FIRST_ROWS = 4000  # of a far larger table. If they settle where ρ lies, the rest cannot unsettle it


class _Knot(NamedTuple):
    atanh_rho: float
    log_mass: float
    maximum: np.ndarray
    gradient: np.ndarray
    curvature: np.ndarray


def rho_profile(law: CompiledLaw) -> RhoProfile:
    """By Laplace's method, under a weak prior."""
    terms = law.terms()
    if len(terms.weights) > 3 * FIRST_ROWS:
        rows = np.sort(np.random.default_rng(0).choice(len(terms.weights), FIRST_ROWS, replace=False))
        some = terms.at(rows)
        weights = (
            some.weights * some.weights.sum() / (some.weights @ some.weights)
        )  # for their effective size
        if not (profile := _profile(law, some._replace(weights=weights))).is_loose:
            return profile._replace(has_all_rows=False)
    return _profile(law, terms)


def _profile(law: CompiledLaw, terms: Terms) -> RhoProfile:
    assert law.atanh_rho is not None
    rows, centre, units = RowDerivatives(law, terms), law.first_guess(), law.units
    is_moving = (np.arange(law.size) != law.atanh_rho) * law.free
    moving, penalty = np.outer(is_moving, is_moving), _weak_penalty(law)
    own_sds = law.padded(np.concatenate([own.own_sds for own in law.problem.coefficient_priors]))
    own = np.divide(1, own_sds**2, out=np.zeros(law.size), where=own_sds > 0)
    ridge = np.diag(np.where(is_moving, 1e-10 / units**2, 1))  # for collinear columns, and for what is held
    of_priors = penalty + np.diag(own)

    def pull_at(point: np.ndarray) -> np.ndarray:
        return penalty @ (point - centre) + own * point

    def expand(point: np.ndarray) -> Expansion:
        rows.move_to(point)
        by_columns = [terms.design.sums(line) for line in rows.slopes[: rows.count]]
        gradient = joined(law, by_columns, rows.slopes[rows.count :].sum(axis=1)) - pull_at(point)
        curvature = positive_definite(rows.sum_of_matrices(rows.curvatures) * moving, units)
        value = rows.values.sum() - ((point - centre) @ penalty @ (point - centre) + own @ point**2) / 2
        return Expansion(point, value, gradient * is_moving, curvature + of_priors * moving + ridge)

    longest = np.where(np.arange(law.size) < law.p, np.inf, 1)

    def at_knot(start: np.ndarray, atanh_rho: float, tolerance: float) -> _Knot:
        start = np.where(np.arange(law.size) == law.atanh_rho, atanh_rho, start)
        point, value, gradient, precision = maximise(expand, start, longest=longest, tolerance=tolerance)
        assert precision is not None
        step = np.linalg.solve(precision, gradient)  # the last, which needs no pass over the rows
        step *= step @ gradient < tolerance
        # The priors are flat in log σ and in ρ.
        log_mass = value + step @ gradient / 2 - np.linalg.slogdet(precision)[1] / 2
        log_mass -= 2 * math.log(math.cosh(atanh_rho))
        likelihood = pull_at(point + step) * is_moving, (precision - of_priors) * moving
        return _Knot(atanh_rho, log_mass, point + step, *likelihood)

    found, hopeless = [at_knot(centre, 0.0, 1.0)], DEEPEST + DEEPEST_A_ROW * terms.weights.sum()
    for direction in (1, -1):
        for atanh_rho in direction * KNOTS:
            fall = max(own.log_mass for own in found) - found[-1].log_mass
            if fall > hopeless and abs(atanh_rho) > KNOTS[1]:
                break
            start = 2 * found[-1].maximum - found[-2].maximum if len(found) > 1 else found[-1].maximum
            found.append(at_knot(start, atanh_rho, max(1.0, fall / 10)))
        found.reverse()
    knots, logs, *parts = map(np.array, zip(*found, strict=True))
    inside = ATANH_RHOS.clip(knots[0], knots[-1])
    masses = log_softmax(CubicSpline(knots, logs)(inside) - hopeless * np.abs(ATANH_RHOS - inside))
    return RhoProfile(masses, knots, parts[0], parts[1], parts[2], is_moving, law.atanh_rho, law.p)


def _weak_penalty(law: CompiledLaw) -> np.ndarray:
    problem, of_z = law.problem, slice(law.problem.binary_size)
    penalty = law.rough_precision()
    penalty[of_z, of_z] = problem.gram[of_z, of_z]
    penalty[law.p :] = 0
    return penalty / (problem.size * PRIOR_SD**2)
