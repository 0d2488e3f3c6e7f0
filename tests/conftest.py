"""Rows and fits that several folders share."""

import gc
from contextlib import nullcontext

import numpy as np
import pytest
from fits import quiet_fit, selection_fit, short_fit
from simulator import mixed_rows, model_rows, records, selected_rows
from threadpoolctl import threadpool_limits

import blqq_pymc as bq

# With two workers, the first starts on these, in this order. The second starts halfway down the list, where
# it compiles the collapsed sampler. Each then finds the other's kernels on disk.
EARLY = (
    ("tests/tables/",),  # no kernels, while the second worker compiles those that all samplers share
    (
        "tests/steps/holmes_held/",
        "tests/steps/numerics/",
        "tests/compiler/",
        "[holmes_held_sampler",
        "a_wrong_gram",
    ),
    (
        "tests/steps/engine/",
        "tests/steps/mixture/",
        "tests/fitted/test_mixture.py",
        "mixture_fit",
        "the_sampler_for_mixtures",
    ),
    ("the_sampler_for_groups",),  # which shares helpers with the last, though only within one process
)
# These do not depend on the version of PyMC or ArviZ.
ONE_STACK = (
    "tests/tables/",
    "tests/models/design/",
    "tests/models/rivals/",
    "tests/steps/numerics/",
    "tests/steps/test_mixing.py",
    "tests/compiler/",
    "tests/studies/",
)


def turn_of(item):
    names = " ".join([item.nodeid, *item.fixturenames])
    turns = (turn for turn, parts in enumerate(EARLY) if any(part in names for part in parts))
    return next(turns, len(EARLY))


@pytest.hookimpl(tryfirst=True)  # before -m chooses among them
def pytest_collection_modifyitems(items):
    for item in items:
        if item.nodeid.startswith(ONE_STACK):
            item.add_marker(pytest.mark.one_stack)
    items.sort(key=turn_of)
    gc.freeze()  # or every collection would walk all the imported libraries again


@pytest.fixture(autouse=True)
def _one_blas_thread_when_slow(request):
    """On busy cores BLAS's threads wait for each other, and setting a sampler up takes four times as long.

    The quick tests keep them, since some check that a fit limits them itself.
    """
    with threadpool_limits(1) if request.node.get_closest_marker("slow") else nullcontext():
        yield


@pytest.fixture
def interpreted():
    """Compiling a small graph takes far longer than interpreting it, so the quick tests do the latter."""
    import pytensor

    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield


@pytest.fixture(params=["interpreted", pytest.param("compiled", marks=pytest.mark.slow)])
def either_backend(request):
    if request.param == "interpreted":
        request.getfixturevalue("interpreted")


@pytest.fixture(scope="session")
def few_rows():
    return records(300)


@pytest.fixture(scope="session")
def small_fit(few_rows):
    return short_fit(few_rows, draws=250, chains=2)


@pytest.fixture(scope="session")
def many_rows():
    return records(8000, seed=1)


@pytest.fixture(scope="session")
def large_fit(many_rows):
    return short_fit(many_rows, draws=400, chains=2)


@pytest.fixture(scope="session")
def sound_fit():
    return quiet_fit(model_rows(600, seed=1), chains=2)


@pytest.fixture(scope="session")
def mixture_fit():
    return quiet_fit(mixed_rows(3000, seed=1), errors="mixture")


@pytest.fixture(scope="session")
def rowless_fit(sound_fit, tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "fit.nc"
    sound_fit.save(path)
    return bq.load(path)


@pytest.fixture(scope="session")
def heckman_fit():
    return selection_fit(selected_rows(1000, seed=1), draws=1000)


@pytest.fixture(scope="session")
def births_fit():
    return quiet_fit(bq.examples.births(), "preterm ~ smoker", "weight_g ~ smoker", draws=300, chains=2)


@pytest.fixture(scope="session")
def awkward_fit():
    """Names and labels that HTML, mathtext or a spreadsheet would interpret."""
    rows = model_rows(300, seed=2)
    rows["z"] = np.where(rows["z"] == 1, "<i>$yes^$</i>", "no")
    rows = rows.rename(columns={"x": "<script>$a_{$</script>", "w": "=1+1", "y": "<u>$y^$"})
    return quiet_fit(
        rows, "z ~ .", "`<u>$y^$` ~ .", event="<i>$yes^$</i>", prevalence=0.2, draws=300, chains=1
    )
