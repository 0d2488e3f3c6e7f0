"""SM(F): a lasso logistic and a lasso linear regression, each with a cross-validated penalty."""

import inspect
from typing import Any

import numpy as np
from scipy.special import log_expit, logit
from sklearn import config_context
from sklearn.linear_model import LassoCV, LogisticRegressionCV
from sklearn.model_selection import KFold, StratifiedKFold

from blqq_pymc.errors import InputError
from blqq_pymc.models.laws.parameters import Parameters
from blqq_pymc.models.problem import Problem
from blqq_pymc.models.rivals.class_law import ClassLaw

FOLDS = 5
PENALTIES = np.geomspace(1, 1e-3, 16)  # as shares of the least penalty that leaves no slope
LARGE_CONSTANT = 100.0


def fit_lasso(problem: Problem, intercepts: tuple[bool, bool], seed: int) -> Parameters[ClassLaw]:
    """`intercepts` says whether each design's first column is one; it is not penalised."""
    # On small data, checking the input of each fold and penalty is a large part of the cost.
    with config_context(assume_finite=True, skip_parameter_validation=True):
        beta1 = lasso_logistic(problem.x_binary, problem.z, intercepts[0], seed)
        beta2, sigma = lasso_linear(problem.x_continuous, problem.y, intercepts[1], seed)
    return Parameters(beta1[None], np.tile(beta2, (2, 1, 1)), ClassLaw(np.array([sigma])))


def lasso_linear(x: np.ndarray, y: np.ndarray, intercept: bool, seed: int) -> tuple[np.ndarray, float]:
    """The coefficients, and their cross-validated root mean square error."""
    columns = x[:, int(intercept) :]
    if not columns.shape[1]:
        return np.array([y.mean()]), float(y.std(ddof=1))
    folds = KFold(min(FOLDS, len(y)), shuffle=True, random_state=seed)
    model = LassoCV(cv=folds, fit_intercept=intercept, max_iter=10_000).fit(columns, y)
    return _coefficients(model, intercept), float(np.sqrt(model.mse_path_.mean(axis=1).min()))


def lasso_logistic(x: np.ndarray, z: np.ndarray, intercept: bool, seed: int) -> np.ndarray:
    columns, null_chance = x[:, int(intercept) :], z.mean() if intercept else 0.5
    greatest = np.abs(columns.T @ (z - null_chance)).max(initial=0)
    if greatest < 1e-10:
        return np.eye(x.shape[1])[0] * logit(null_chance)
    rarer = int(min(z.sum(), (1 - z).sum()))
    if rarer < 2:
        raise InputError("Cross-validating the lasso needs at least two rows of each class.")
    folds = StratifiedKFold(min(FOLDS, rarer), shuffle=True, random_state=seed)
    settings = {"cv": folds, "scoring": _log_likelihood, "max_iter": 1000}
    # scikit-learn replaced the lasso's solver and its settings in 1.10.
    if "alphas" in inspect.signature(LogisticRegressionCV).parameters:
        model = LogisticRegressionCV(
            alphas=greatest * PENALTIES, l1_ratios=(1.0,), fit_intercept=intercept, **settings
        )
        return _coefficients(model.fit(columns, z.astype(int)), intercept)
    settings |= {"l1_ratios": (1.0,), "use_legacy_attributes": False}
    # liblinear penalises an intercept too, but hardly at all once its column is large.
    sizes = np.ones(x.shape[1])
    sizes[0] = LARGE_CONSTANT if intercept else 1
    model = LogisticRegressionCV(
        Cs=1 / (greatest * PENALTIES), solver="liblinear", fit_intercept=False, random_state=seed, **settings
    )
    return sizes * model.fit(x * sizes, z.astype(int)).coef_.ravel()


def _log_likelihood(model: Any, x: np.ndarray, z: np.ndarray) -> float:
    """scikit-learn's own scorer spends longer checking its input than the fit takes."""
    # Some of its versions pass the classes as -1 and 1.
    return float(log_expit(np.where(z > 0, 1, -1) * (x @ model.coef_.ravel() + model.intercept_)).mean())


def _coefficients(model: Any, intercept: bool) -> np.ndarray:
    return np.append(model.intercept_, model.coef_) if intercept else model.coef_.ravel()
