"""What the data alone say of the coefficients, with the groups as uncertain as the posterior has them."""

import numpy as np

from blqq_pymc.models.problem import Problem
from blqq_pymc.steps.chains.runner import Trace
from blqq_pymc.steps.collapsed.penalised_fit import Estimates
from blqq_pymc.steps.general.mixture import Ties
from blqq_pymc.steps.general.target import points_of
from blqq_pymc.steps.general.unshrunk import DRAWS, by_response, given_law, likelihoods_top
from blqq_pymc.steps.groups.seats import Sitter
from blqq_pymc.steps.groups.turns import Effects
from blqq_pymc.steps.parameters import spreads_in, whites_of


def unshrunk_given_groups(
    problem: Problem, sitters: list[Sitter], ties: Ties, trace: Trace
) -> list[Estimates]:
    """A turn holds the other groupings still, so each coefficient comes from the one that frees it most."""
    assert trace.groups is not None
    draws, found = trace.draws[:, :: trace.groups.stride], []
    picks = np.linspace(0, draws[..., 0].size - 1, DRAWS).astype(int)
    # The curvature is found at the first, which should have typical spreads.
    spreads = spreads_in(problem, draws.reshape(-1, draws.shape[-1])[picks])[..., :2]
    picks = picks[np.abs(spreads - np.median(spreads, axis=0)).sum(axis=(1, 2)).argsort(kind="stable")]
    for sitter in sitters:
        surveyor, tops, covariance = sitter.surveyor(ties), [], None
        for pick in zip(*np.unravel_index(picks, draws.shape[:2]), strict=True):
            point, intercepts = (
                points_of(sitter.target, draws[pick][None]),
                trace.groups.intercepts[pick].astype(float),
            )
            sitter.hold(ties, point[0], Effects(whites_of(problem, draws[pick], intercepts), intercepts))
            covariance = given_law(problem, surveyor, point) if covariance is None else covariance
            tops.append(likelihoods_top(problem, surveyor, point, covariance)[0])
        found.append((np.mean(tops, axis=0), covariance + np.cov(tops, rowvar=False)))
    values, covariances = map(np.array, zip(*found, strict=True))
    variances = covariances.diagonal(axis1=1, axis2=2)
    growth = np.sqrt(variances.max(axis=0) / variances[0])
    return by_response(
        problem, variances.argmax(axis=0).choose(values), covariances[0] * np.outer(growth, growth)
    )
