"""Catalano and Ryan's (1992) two steps: least squares for y, then a probit of z on x and y's residual.

With one design for both responses, this is the joint model's maximum-likelihood fit.
"""

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_ndtr

from blqq_pymc.errors import InputError, warn
from blqq_pymc.models.design.matrix import DesignMatrix
from blqq_pymc.models.design.separation import is_separated
from blqq_pymc.models.laws.normal import NormalLaw, mean_error_given_z
from blqq_pymc.models.laws.parameters import Parameters
from blqq_pymc.models.problem import Problem

WEAK_PENALTY = 1 / 2.5**2  # a N(0, 2.5²) prior on the coefficient of a column of unit size
TIE_BREAKER = 1e-8  # picks one maximum when columns are collinear


def fit_catalano_ryan(problem: Problem) -> Parameters[NormalLaw]:
    beta2 = np.linalg.lstsq(problem.x_continuous, problem.y)[0]
    residuals = problem.y - problem.x_continuous @ beta2
    sigma = np.sqrt(np.mean(residuals**2))
    if sigma <= 1e-9 * problem.y.std():
        raise InputError(
            "Least squares fits the continuous response exactly, which leaves no residual for the probit. "
            "Use more rows or fewer terms."
        )
    design = np.column_stack([problem.x_binary, residuals / sigma])
    if separated := is_separated(DesignMatrix.of(design), problem.z):
        warn("The classes are separated, so the probit has no maximum likelihood; a weak ridge was added.")
    coefficients = probit(design, problem.z, WEAK_PENALTY if separated else TIE_BREAKER)
    # Given y the latent variable has standard deviation s, which divides every coefficient.
    marginal = coefficients / np.hypot(1, coefficients[-1])
    return Parameters(marginal[None, :-1], beta2[None], NormalLaw(np.array([sigma]), marginal[-1:]))


def probit(x: np.ndarray, z: np.ndarray, penalty: float) -> np.ndarray:
    """Maximise the log likelihood less penalty·|β|²/2, with β on columns of unit root mean square."""
    sizes = np.sqrt(np.mean(x**2, axis=0))
    sizes[sizes == 0] = 1
    signed = (2 * z - 1)[:, None] * x / sizes

    def loss(beta: np.ndarray) -> tuple[float, np.ndarray]:
        margins = signed @ beta
        gradient = penalty * beta - signed.T @ mean_error_given_z(margins, 1.0)
        return penalty * (beta @ beta) / 2 - log_ndtr(margins).sum(), gradient

    def curvature(beta: np.ndarray) -> np.ndarray:
        margins = signed @ beta
        mills = mean_error_given_z(margins, 1.0)
        return (signed.T * (mills * (mills + margins))) @ signed + penalty * np.eye(len(beta))

    found = minimize(loss, np.zeros(x.shape[1]), jac=True, hess=curvature, method="trust-exact")
    if np.abs(found.jac).max() > 1e-4 * len(z):
        warn(f"The probit did not converge: {found.message}")
    return found.x / sizes
