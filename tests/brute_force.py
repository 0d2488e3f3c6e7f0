"""Outcomes simulated from a fit's own draws, without the package's laws or answers."""

import numpy as np
from fits import draws_of


def outcomes(fit, x1, x2, repeats, rng, intercepts=None):
    """z and y by (draw, row, repeat). Each has new groups, unless `intercepts` by (response, draw, row)."""
    variables = {name: draws_of(fit, name) for name in fit.record.posterior.variables}
    index, mean = (variables[f"beta_{role}"] @ x.T for role, x in (("binary", x1), ("continuous", x2)))
    shape = (*index.shape, repeats)

    def of_draw(values):
        return values[:, None, None]

    index, mean = index[..., None], mean[..., None]
    sigma, rho = of_draw(variables["sigma"]), of_draw(variables.get("rho", 0 * variables["sigma"]))
    if "mixture_share" in variables:
        is_wider = rng.random(shape) < of_draw(variables["mixture_share"])
        index, mean = (
            own + is_wider * of_draw(shift)
            for own, shift in zip((index, mean), variables["mixture_shift"].T, strict=True)
        )
        sigma = np.where(is_wider, of_draw(variables["mixture_sigma"]), sigma)
        rho = np.where(is_wider, of_draw(variables["mixture_rho"]), rho)
    of_u, of_y = correlated(rho, shape, rng)
    index, mean = index + of_u, mean + sigma * of_y
    if intercepts is not None:
        return index + intercepts[0][..., None] >= 0, mean + intercepts[1][..., None]
    for k in range(variables["group_sd"].shape[1]) if "group_sd" in variables else ():
        of_u, of_y = correlated(of_draw(variables["group_rho"][:, k]), shape, rng)
        index = index + of_draw(variables["group_sd"][:, k, 0]) * of_u
        mean = mean + of_draw(variables["group_sd"][:, k, 1]) * of_y
    return index >= 0, mean


def correlated(rho, shape, rng):
    first, second = rng.standard_normal((2, *shape))
    return first, rho * first + np.sqrt(1 - rho**2) * second


def assert_share(found, happened, axis, weights=None):
    """A chance agrees with how often something happened along these axes, within 4.5 standard errors."""
    weights = np.broadcast_to(1.0 if weights is None else weights, happened.shape)
    total = weights.sum(axis=axis)
    share, effective = (weights * happened).sum(axis=axis) / total, total**2 / (weights**2).sum(axis=axis)
    found = np.asarray(found)
    assert found.shape == share.shape
    assert (np.abs(found - share) <= 4.5 * np.sqrt((found * (1 - found) + 2 / effective) / effective)).all()
