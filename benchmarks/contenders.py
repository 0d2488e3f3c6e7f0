"""Each way of sampling the posterior, as a function from a seed to its draws and the seconds they took."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits
from workloads import Workload

import blqq_pymc as bq
from blqq_pymc.models.options import ModelOptions
from blqq_pymc.models.preparation import prepare

CHAINS = 2
Run = Callable[[int], tuple[Any, float]]


def whole_fit(sampler: str, workload: Workload, draws: int) -> Run:
    """Timed from the DataFrame to the checked fit."""

    def run(seed: int) -> tuple[Any, float]:
        began = time.perf_counter()
        fit = bq.fit(
            **vars(workload), sampler=sampler, draws=draws, chains=CHAINS, seed=seed, progressbar=False
        )
        return fit, time.perf_counter() - began

    return run


def _graph(workload: Workload, transform: Any = None) -> Any:
    """With the rows as constants, which gives PyTensor the most to optimise."""
    from blqq_pymc.models.graph.model import build_graph

    settings = dict(vars(workload))
    data, binary, continuous = (settings.pop(name) for name in ("data", "binary", "continuous"))
    prepared = prepare(data, binary, continuous, ModelOptions(**settings))
    transforms = [transform] * len(prepared.problem.predictors)
    return build_graph(prepared.specification, prepared.problem, latent=False, transforms=transforms)


def in_pymc(step: str | None, workload: Workload, draws: int) -> Run:
    """Timed by PyMC, over warm-up and sampling alone."""
    import pymc as pm

    model = _graph(workload)

    def run(seed: int) -> tuple[Any, float]:
        with model:
            method = {"step": getattr(bq, step)()} if step else {"nuts_sampler": "pymc"}
            settings = {"chains": CHAINS, "cores": CHAINS, "random_seed": seed, "progressbar": False}
            idata = pm.sample(draws, compute_convergence_checks=False, **method, **settings)
        return idata, idata.posterior.attrs["sampling_time"]

    return run


def in_nutpie(centred: bool, adaptation: str, workload: Workload, draws: int) -> Run:
    from blqq_pymc.models.graph.distributions import Whitening

    transform = None if centred else Whitening(np.zeros(()), np.zeros(()))
    return _nutpie_run(_graph(workload, transform), adaptation, draws)


def by_hand_in_nutpie(adaptation: str, workload: Workload, draws: int) -> Run:
    from graph_by_hand import graph_by_hand

    return _nutpie_run(graph_by_hand(workload), adaptation, draws)


def _nutpie_run(model: Any, adaptation: str, draws: int) -> Run:
    """Timed over warm-up and sampling alone."""
    import nutpie

    compiled = nutpie.compile_pymc_model(model)

    def run(seed: int) -> tuple[Any, float]:
        settings = {
            "chains": CHAINS,
            "cores": CHAINS,
            "seed": seed,
            "save_warmup": False,
            "progress_bar": False,
        }
        with threadpool_limits(1):  # BLAS threads would fight the chains
            began = time.perf_counter()
            idata = nutpie.sample(compiled, draws=draws, adaptation=adaptation, **settings)
            return idata, time.perf_counter() - began

    return run


BY_HAND = {
    "nutpie diagonal by hand": partial(by_hand_in_nutpie, "diag"),
    "nutpie low-rank by hand": partial(by_hand_in_nutpie, "low_rank"),
}
CONTENDERS: dict[str, Callable[[Workload, int], Run]] = {
    "collapsed": partial(whole_fit, "collapsed"),
    "holmes-held": partial(whole_fit, "holmes-held"),
    "CollapsedStep": partial(in_pymc, "CollapsedStep"),
    "HolmesHeldStep": partial(in_pymc, "HolmesHeldStep"),
    "PyMC NUTS": partial(in_pymc, None),
    "nutpie diagonal centred": partial(in_nutpie, True, "diag"),
    "nutpie low-rank centred": partial(in_nutpie, True, "low_rank"),
    "nutpie diagonal non-centred": partial(in_nutpie, False, "diag"),
    "nutpie low-rank non-centred": partial(in_nutpie, False, "low_rank"),
    **BY_HAND,
}
