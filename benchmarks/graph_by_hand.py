"""The posterior under the weak prior, written for NUTS with none of the package's code.

It is for complete, independent rows, with the same columns in both formulas. Three things help NUTS:

- With normal errors, the coordinates are those of the probit of z given y, which the data settle apart
  from y's own regression.
- With normal errors, y's likelihood needs only sufficient statistics, and so no pass over the rows.
- The coordinates are standardised by the Laplace approximation. That removes the correlations that a
  QR decomposition of the columns would, and those between the parameters too. Finding the mode is not timed.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from formulaic import model_matrix
from scipy import optimize, special
from workloads import Workload

# The prior, as docs/model.md and docs/mixture.md state it.
SLOPE_SD, INTERCEPT_SD = 2.5, 10.0
SIGMA_NU, SIGMA_DELTA2 = 0.001, 0.001
SHARE_SHAPES, SHIFT_SD = (2, 8), 2.0


class Rows(NamedTuple):
    """The data on the prior's scale. Any intercept is the first column."""

    x: np.ndarray
    y: np.ndarray
    signs: np.ndarray  # 2z − 1
    has_intercept: bool
    unscaling: np.ndarray  # from coefficients of these columns to those of the table's
    y_centre: float
    y_scale: float


class Density(NamedTuple):
    log_density: Any  # up to a constant, with the Jacobian of the coordinates
    parameters: dict[str, Any]  # under the package's names, and in the data's units


def graph_by_hand(workload: Workload) -> Any:
    rows = _rows(workload)
    is_mixture = getattr(workload, "errors", "normal") == "mixture"
    density = partial(_mixture if is_mixture else _normal, rows)
    mode, root = _laplace(density, _mixture_start(rows) if is_mixture else _normal_start(rows))
    with pm.Model() as model:
        standardised = pm.Flat("standardised", shape=len(mode))
        log_density, parameters = density(mode + pt.dot(root, standardised))
        pm.Potential("posterior", log_density)
        for name, value in parameters.items():
            pm.Deterministic(name, value)
    return model


def _rows(workload: Workload) -> Rows:
    (z_name, terms), (y_name, y_terms) = (own.split(" ~ ") for own in (workload.binary, workload.continuous))
    if terms != y_terms or terms not in (".", "0 + ."):
        raise ValueError(f"The graph by hand takes every column in both formulas, not {terms!r}.")
    predictors = workload.data.drop(columns=[z_name, y_name])
    x = model_matrix(terms.replace(".", " + ".join(predictors)), predictors).to_numpy(float)
    y = workload.data[y_name].to_numpy(float)
    has_intercept = terms == "."
    unscaling, y_centre, y_scale = np.eye(x.shape[1]), 0.0, 1.0
    if workload.standardize:
        if not has_intercept:
            raise ValueError("The graph by hand needs an intercept to standardise the columns.")
        sds = x[:, 1:].std(axis=0, ddof=1)
        if not sds.all():
            raise ValueError("The graph by hand cannot standardise a constant column. Use more rows.")
        unscaling[1:, 1:] = np.diag(1 / sds)
        unscaling[0, 1:] = -x[:, 1:].mean(axis=0) / sds
        y_centre, y_scale = y.mean(), y.std(ddof=1)
    signs = 2 * workload.data[z_name].to_numpy(float) - 1
    return Rows(x @ unscaling, (y - y_centre) / y_scale, signs, has_intercept, unscaling, y_centre, y_scale)


def _normal(rows: Rows, point: Any) -> Density:
    """The point is γ, λ, β₂ and log σ, where P(z = 1 | y) = Φ(x'γ + λy).

    With s = √(1 − ρ²), λ = ρ / (σs) and γ = (β₁ − ρβ₂ / σ) / s.
    """
    count, width = rows.x.shape
    probit, beta2, log_sigma = point[: width + 1], point[width + 1 : -1], point[-1]
    sigma = pt.exp(log_sigma)
    rho_over_s = probit[-1] * sigma
    s = 1 / pt.sqrt(1 + rho_over_s**2)
    rho = rho_over_s * s
    beta1 = s * probit[:-1] + rho / sigma * beta2
    log_jacobian = log_sigma + (width + 3) * pt.log(s)

    signed_columns = rows.signs[:, None] * np.column_stack([rows.x, rows.y])
    of_z = pt.log(pt.erfc(pt.dot(-signed_columns / math.sqrt(2), probit))).sum()
    least_squares = np.linalg.lstsq(rows.x, rows.y)[0]
    gap = beta2 - least_squares
    squares = np.sum((rows.y - rows.x @ least_squares) ** 2) + pt.dot(gap, pt.dot(rows.x.T @ rows.x, gap))
    of_y = -count * log_sigma - 0.5 * squares / sigma**2

    log_density = of_z + of_y + _log_prior(rows, beta1, beta2, log_sigma) + log_jacobian
    return Density(log_density, _in_units(rows, beta1, beta2, sigma, rho))


def _normal_start(rows: Rows) -> np.ndarray:
    least_squares = np.linalg.lstsq(rows.x, rows.y)[0]
    log_sigma = np.log(np.std(rows.y - rows.x @ least_squares))
    return np.r_[np.zeros(rows.x.shape[1] + 1), least_squares, log_sigma]


def _mixture(rows: Rows, point: Any) -> Density:
    """The point has both responses' slopes, four pairs with a value for each component, and logit π.

    The pairs are U's intercepts, y's intercepts, atanh ρ, and log σ with log log(σ₂ / σ). The data settle
    each component's intercepts better than they do the shifts. The coordinates of the probit given y do
    not help here: a component with few events lets its ρ come near ±1, where they grow without bound.
    """
    if not rows.has_intercept:
        raise ValueError("The mixture by hand needs an intercept.")
    x = np.ascontiguousarray(rows.x[:, 1:])
    width = x.shape[1]
    slopes1, slopes2 = point[:width], point[width : 2 * width]
    u_intercepts, y_intercepts, atanh_rhos = point[-9:-7], point[-7:-5], point[-5:-3]
    log_sigma, log_ratio, logit_share = point[-3], pt.exp(point[-2]), point[-1]
    sigmas = pt.exp(pt.stack([log_sigma, log_sigma + log_ratio]))
    shares = pt.sigmoid(pt.stack([-logit_share, logit_share]))
    rhos, s = pt.tanh(atanh_rhos), 1 / pt.cosh(atanh_rhos)
    log_jacobian = 2 * pt.log(s).sum() + pt.log(log_ratio) + pt.log(shares).sum()

    index, residual = pt.dot(x, slopes1), rows.y - pt.dot(x, slopes2)
    densities = []
    for k in range(2):
        score = (residual - y_intercepts[k]) * (1 / sigmas[k])
        probit = (u_intercepts[k] + index + rhos[k] * score) * (1 / s[k])
        chance = pt.erfc(-rows.signs / math.sqrt(2) * probit)
        densities.append(shares[k] / sigmas[k] * pt.exp(-0.5 * score**2) * chance)
    log_likelihood = pt.log(densities[0] + densities[1]).sum()

    beta1 = pt.concatenate([u_intercepts[:1], slopes1])
    beta2 = pt.concatenate([y_intercepts[:1], slopes2])
    shifts = pt.stack([u_intercepts[1] - u_intercepts[0], y_intercepts[1] - y_intercepts[0]])
    log_prior = _log_prior(rows, beta1, beta2, log_sigma)
    log_prior += (SHARE_SHAPES[0] - 1) * pt.log(shares[1]) + (SHARE_SHAPES[1] - 1) * pt.log(shares[0])
    log_prior -= 0.5 * ((shifts / SHIFT_SD) ** 2).sum() + 0.5 * log_ratio**2

    parameters = _in_units(rows, beta1, beta2, sigmas[0], rhos[0]) | {
        "mixture_share": shares[1],
        "mixture_shift": shifts * np.array([1, rows.y_scale]),
        "mixture_sigma": sigmas[1] * rows.y_scale,
        "mixture_rho": rhos[1],
    }
    return Density(log_likelihood + log_prior + log_jacobian, parameters)


def _mixture_start(rows: Rows) -> np.ndarray:
    """A wider component that is lower in y and has more events, as in births."""
    least_squares = np.linalg.lstsq(rows.x, rows.y)[0]
    sigma = np.std(rows.y - rows.x @ least_squares)
    u_intercepts = special.ndtri(np.mean(rows.signs > 0)) + np.array([-0.5, 1])
    y_intercepts = least_squares[0] + sigma * np.array([0.1, -0.7])
    slopes = np.r_[np.zeros(len(least_squares) - 1), least_squares[1:]]
    return np.r_[slopes, u_intercepts, y_intercepts, 0, 0, np.log(0.8 * sigma), -0.3, -1.7]


def _log_prior(rows: Rows, beta1: Any, beta2: Any, log_sigma: Any) -> Any:
    """The density of the coefficients and of log σ. That of ρ is constant."""
    sds = np.full(rows.x.shape[1], SLOPE_SD)
    if rows.has_intercept:
        sds[0] = INTERCEPT_SD
    of_sigma = -SIGMA_NU * log_sigma - 0.5 * SIGMA_NU * SIGMA_DELTA2 * pt.exp(-2 * log_sigma)
    return of_sigma - 0.5 * ((beta1 / sds) ** 2 + (beta2 / sds) ** 2).sum()


def _in_units(rows: Rows, beta1: Any, beta2: Any, sigma: Any, rho: Any) -> dict[str, Any]:
    centre = np.zeros(rows.x.shape[1])
    centre[0] = rows.y_centre
    return {
        "beta_binary": pt.dot(rows.unscaling, beta1),
        "beta_continuous": centre + pt.dot(rows.y_scale * rows.unscaling, beta2),
        "sigma": rows.y_scale * sigma,
        "rho": rho,
    }


def _laplace(density: Callable[[Any], Density], start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mode, and a square root of the inverse of the negative Hessian there."""
    point = pt.vector("point", shape=start.shape)
    loss = -density(point).log_density
    loss_and_gradient = pytensor.function([point], [loss, pt.grad(loss, point)])
    mode = optimize.minimize(loss_and_gradient, start, jac=True, method="L-BFGS-B").x
    hessian = optimize.approx_fprime(mode, lambda at: loss_and_gradient(at)[1], 1e-6)
    curvatures, directions = np.linalg.eigh((hessian + hessian.T) / 2)
    return mode, directions / np.sqrt(np.maximum(curvatures, INTERCEPT_SD**-2))
