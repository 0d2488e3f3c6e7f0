"""BHQQ (Kang, Kang, Deng and Jin, 2018): a logistic z, and a regression of y within each class of z.

    z ~ Bernoulli(expit(x'η))        y | z ~ N(x'β_z, σ²)

η, β₀ and β₁ each have the joint model's prior, with their own τ² and r.
"""

import threading
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from blqq_pymc.models.graph import distributions
from blqq_pymc.models.laws.parameters import Parameters
from blqq_pymc.models.priors import Priors
from blqq_pymc.models.problem import Problem
from blqq_pymc.models.rivals.catalano_ryan import WEAK_PENALTY, probit
from blqq_pymc.models.rivals.class_law import ClassLaw
from blqq_pymc.stacks import careful_import

with careful_import():
    import pymc as pm
    import pytensor.tensor as pt

REGRESSIONS = ("binary", "other", "event")
KEPT = (*(f"beta_{name}" for name in REGRESSIONS), "log_sigma", "tau2", "logit_r")
TARGET_ACCEPT = 0.85
LOGIT_PER_PROBIT = 1.7
_DATA_IN_USE = threading.Lock()  # a compiled model holds one data set at a time


class Draws(NamedTuple):
    variables: dict[str, np.ndarray]  # indexed by (chain, draw, ...)
    divergences: int

    @property
    def parameters(self) -> Parameters[ClassLaw]:
        eta, beta0, beta1, log_sigma = (np.concatenate(self.variables[name]) for name in KEPT[:4])
        return Parameters(eta, np.stack([beta0, beta1]), ClassLaw(np.exp(log_sigma)))


class Compiled(NamedTuple):
    model: pm.Model
    logp_and_gradient: Any
    kept_values: Any


def sample_bhqq(problem: Problem, draws: int, tune: int, chains: int, seed: int) -> Draws:
    """Run PyMC's NUTS step directly, since `pm.sample` would compile again for every data set."""
    data, log_sigma = _data_of(problem)
    with _DATA_IN_USE:
        compiled = compile_bhqq(problem.binary_size, problem.continuous_size, problem.priors)
        for name, values in data.items():
            compiled.model[name].set_value(np.ascontiguousarray(values, dtype=float))
        runs = [
            _chain(compiled, _start(compiled.model, problem, log_sigma, rng), draws, tune, rng)
            for rng in np.random.default_rng(seed).spawn(chains)
        ]
    variables = {
        name: np.array([[draw[j] for draw in kept] for kept, _ in runs]) for j, name in enumerate(KEPT)
    }
    return Draws(variables, sum(divergences for _, divergences in runs))


@lru_cache(maxsize=16)
def compile_bhqq(binary_size: int, continuous_size: int, priors: Priors) -> Compiled:
    """One compilation serves any rows whose designs have these widths."""
    model = build_bhqq(binary_size, continuous_size, priors)
    logp_and_gradient = model.logp_dlogp_function(
        ravel_inputs=True, initial_point=_zeros(model, binary_size, continuous_size)
    )
    logp_and_gradient.trust_input = True
    outputs = model.replace_rvs_by_values([model[name] for name in KEPT])
    return Compiled(model, logp_and_gradient, model.compile_fn(outputs, inputs=model.value_vars))


def build_bhqq(binary_size: int, continuous_size: int, priors: Priors) -> pm.Model:
    """The graph, with `pm.Data` placeholders for everything that depends on the rows."""
    with pm.Model(coords={"regression": REGRESSIONS}, model=None) as model:
        x1, x2 = pm.Data("x1", np.zeros((2, binary_size))), pm.Data("x2", np.zeros((2, continuous_size)))
        z, y = pm.Data("z_data", np.zeros(2)), pm.Data("y_data", np.zeros(2))
        tau2 = distributions.scaled_inverse_chi_square("tau2", priors.nu, priors.delta2, dims="regression")
        logit_r = _logit_r(priors)
        sizes = (binary_size, continuous_size, continuous_size)
        eta, beta0, beta1 = (
            _coefficients(name, sizes[j], tau2[j], logit_r[j]) for j, name in enumerate(REGRESSIONS)
        )
        log_sigma = distributions.log_scale("log_sigma", priors.sigma_nu, priors.sigma_delta2)
        # Bernoulli's logit_p passes through p, which rounds to 0 or 1 under separation.
        pm.Potential("z", -pt.softplus((1 - 2 * z) * pt.dot(x1, eta)))
        pm.Normal("y", (1 - z) * pt.dot(x2, beta0) + z * pt.dot(x2, beta1), pt.exp(log_sigma), observed=y)
    return model


def _logit_r(priors: Priors) -> Any:
    """logit r has a steep side and a very long tail. NUTS crosses both quickly on about its square root."""
    root = pm.Flat("root_logit_r", dims="regression")
    stretch = pt.sqrt(1 + root**2)
    logit_r = pm.Deterministic("logit_r", root * stretch, dims="regression")
    log_prior = distributions.logit_beta_logp(logit_r, np.float64(priors.a), np.float64(priors.b))
    pm.Potential("prior_r", log_prior + pt.log((1 + 2 * root**2) / stretch))
    return logit_r


def _coefficients(name: str, size: int, tau2: Any, logit_r: Any) -> Any:
    orders, estimates, precisions = (
        pm.Data(f"{part}_{name}", np.zeros(size)) for part in ("orders", "estimates", "precisions")
    )
    sd = pt.sqrt(tau2) * pt.exp(-0.5 * orders * pt.softplus(-logit_r))
    # Applied by hand, because PyMC does not let a variable's transform read pm.Data.
    whitening, white = distributions.Whitening(estimates, precisions), pm.Flat(f"white_{name}", shape=size)
    beta = pm.Deterministic(f"beta_{name}", whitening.backward(white, 0.0, sd))
    pm.Potential(
        f"prior_{name}", pm.logp(pm.Normal.dist(0.0, sd), beta) + whitening.log_jac_det(white, 0.0, sd)
    )
    return beta


def _data_of(problem: Problem) -> tuple[dict[str, np.ndarray], float]:
    """The placeholders' values, and a rough log σ. The rough fits only choose NUTS's coordinates."""
    x1, x2, y, z = problem.x_binary, problem.x_continuous, problem.y, problem.z
    eta = LOGIT_PER_PROBIT * probit(x1, z, WEAK_PENALTY)
    chance = expit(x1 @ eta)
    data = {"x1": x1, "x2": x2, "z_data": z, "y_data": y, "orders_binary": problem.binary_orders}
    data |= {"estimates_binary": eta, "precisions_binary": (chance * (1 - chance)) @ x1**2}
    classes = {"other": z == 0, "event": z == 1}
    squares = 0.0
    for name, rows in classes.items():
        gram = x2[rows].T @ x2[rows]
        # A ridge worth one row, for a class with fewer rows than columns.
        beta = np.linalg.lstsq(gram + np.diag(np.mean(x2**2, axis=0)), x2[rows].T @ y[rows])[0]
        squares += np.sum((y[rows] - x2[rows] @ beta) ** 2)
        data |= {f"orders_{name}": problem.continuous_orders, f"estimates_{name}": beta}
    variance = squares / len(y)
    data |= {f"precisions_{name}": np.sum(x2[rows] ** 2, axis=0) / variance for name, rows in classes.items()}
    return data, 0.5 * np.log(variance)


def _zeros(model: pm.Model, binary_size: int, continuous_size: int) -> dict[str, np.ndarray]:
    """A point of the right shapes; `model.initial_point` would compile a function to find one."""
    sizes = {"white_binary": binary_size, "white_other": continuous_size, "white_event": continuous_size}
    sizes |= {"tau2": len(REGRESSIONS), "root_logit_r": len(REGRESSIONS)}
    return {model.rvs_to_values[rv].name: np.zeros(sizes.get(rv.name, ())) for rv in model.free_RVs}


def _start(
    model: pm.Model, problem: Problem, log_sigma: float, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    centre = _zeros(model, problem.binary_size, problem.continuous_size) | {"log_sigma": np.array(log_sigma)}
    return {name: np.asarray(value + rng.uniform(-1, 1, value.shape)) for name, value in centre.items()}


def _chain(
    compiled: Compiled, point: dict[str, np.ndarray], draws: int, tune: int, rng: np.random.Generator
) -> tuple[list[list[np.ndarray]], int]:
    step = pm.NUTS(
        model=compiled.model,
        logp_dlogp_func=compiled.logp_and_gradient,
        initial_point=point,
        target_accept=TARGET_ACCEPT,
        rng=rng,
    )
    for _ in range(tune):
        point, _ = step.step(point)
    step.stop_tuning()
    kept, divergences = [], 0
    for _ in range(draws):
        point, (statistics,) = step.step(point)
        kept.append(compiled.kept_values(point))
        divergences += statistics["diverging"]
    return kept, divergences
