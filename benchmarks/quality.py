"""How good a run's draws are."""

from typing import Any

import numpy as np
from isolation import Record

PARAMETERS = ["beta_binary", "beta_continuous", "sigma", "rho", "tau2", "r"]
PARAMETERS += ["mixture_share", "mixture_shift", "mixture_sigma", "mixture_rho", "group_sd", "group_rho"]
PARAMETERS += ["group_slope_sd", "group_slope_rho", "log_smooth_sd", "beta_sigma", "beta_rho", "thresholds"]


def quality(idata: Any) -> Record:
    """By ArviZ, for every contender and commit alike."""
    import arviz as az
    import xarray as xr

    names = [name for name in PARAMETERS if name in idata.posterior]  # each model has only some
    draws = xr.Dataset({name: idata.posterior[name] for name in names})
    ess, rhat = az.ess(draws), az.rhat(draws)
    return {
        "ess": min(float(ess[name].min()) for name in names),
        "r_hat": max(float(rhat[name].max()) for name in names),
        "divergences": float(np.sum(idata.sample_stats.get("diverging", 0))),
    }
