"""Declaring an entry of the table of parameters in PyMC."""

from typing import Any

import numpy as np

from blqq_pymc.models.graph import distributions
from blqq_pymc.models.priors import families
from blqq_pymc.models.priors.entries import Parameter
from blqq_pymc.stacks import careful_import

with careful_import():
    import pymc as pm
    import pytensor.tensor as pt


def declared(parameter: Parameter) -> Any:
    """Add the variable to the model in context. The result has zeros for entries that are not free."""
    zeros = pt.as_tensor(np.zeros(np.shape(parameter.is_free)))
    if not np.any(parameter.is_free):
        return pt.as_tensor(np.full(np.shape(parameter.is_free), parameter.fixed_value))
    variable = _variable(parameter.name, parameter.prior, parameter.dims or None)
    if np.all(parameter.is_free):
        return variable
    return pt.set_subtensor(zeros[np.flatnonzero(parameter.is_free)], variable)


def _variable(name: str, prior: families.Family, dims: Any) -> Any:
    number = np.float64  # PyTensor would make a round Python float a float32
    match prior:
        case families.Normal(sd):
            return pm.Normal(name, number(0), number(sd), dims=dims)
        case families.LogScale(nu, delta2):
            return distributions.log_scale(name, nu, delta2)
        case families.LogitBeta(a, b):
            return distributions.logit_beta(name, a, b, dims)
        case families.Beta(a, b):
            return pm.Beta(name, number(a), number(b), dims=dims)
        case families.Correlation():
            return pm.Uniform(name, number(-1), number(1), dims=dims)
        case families.PartialCorrelations(shapes):
            return pm.Beta(name, np.array(shapes), np.array(shapes), dims=dims)
        case families.HalfNormal(sd):
            return pm.HalfNormal(name, number(sd), dims=dims)
        case families.HalfT(nu, scale):
            return pm.HalfStudentT(name, nu=number(nu), sigma=number(scale), dims=dims)
        case families.HalfCauchy():
            return pm.HalfCauchy(name, beta=number(1), dims=dims)
        case families.InverseChiSquare(nu, delta2):
            return distributions.scaled_inverse_chi_square(name, nu, delta2, dims)
    raise NotImplementedError(f"The graph has no variable with the prior {prior}.")
