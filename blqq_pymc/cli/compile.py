"""`blqq compile`."""

import argparse
import warnings
from typing import Any

from blqq_pymc.cli import options
from blqq_pymc.errors import BLQQWarning, InputError
from blqq_pymc.system.progress import progress

LARGE_JOB = 80_000  # rows, for which every answer uses compiled code


def add_commands(commands: Any) -> None:
    parser = options.add_command(
        commands, "compile", "Compile every sampler and answer now, so that no fit waits."
    )
    parser.set_defaults(run=_run)


def _run(arguments: argparse.Namespace) -> None:
    from blqq_pymc.compiler.ahead import compiling_ahead
    from blqq_pymc.compiler.caching import cache_folder
    from blqq_pymc.steps.choice import every_function
    from blqq_pymc.system.machine import available_cores

    functions = every_function()
    if not (folder := cache_folder(function.dispatcher for function in functions)):
        raise InputError("No cache folder is writable. Set NUMBA_CACHE_DIR to one that is.")
    with (
        compiling_ahead(functions * (available_cores() > 1)),
        progress("Compiling", 1 + len(functions), at_once=True) as report,
    ):
        _compile_answers()
        for done, function in enumerate(functions, 2):
            function.compile()
            report(done)
    print(f"The compiled code is in {folder}.")


def _compile_answers() -> None:
    """Their kernels take their types from a job, so this runs one of each kind on simulated rows."""
    import numpy as np
    import pandas as pd

    from blqq_pymc.fitting import fit

    x, of_u, of_y = np.random.default_rng(0).standard_normal((3, LARGE_JOB))
    rows = pd.DataFrame({"x": x, "g": np.arange(LARGE_JOB) // 3, "z": x + of_u > 0, "y": x + of_u + of_y})
    quiet: dict[str, Any] = {"progressbar": False}
    with warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", "(?!Compiled code)", BLQQWarning
        )  # the fits' own are of no interest
        plain = fit(rows[:500], "z ~ x", "y ~ x", seed=0, cores=1, **quiet)
        for given in (None, "binary", "continuous"):
            plain.predict(rows, given=given, **quiet)
        plain.risk(rows, below=0, **quiet)
        plain.effects(rows, **quiet)
        plain.contrast({"x": 1}, {"x": 0}, rows, below=0, **quiet)
        with_gap = rows[:90].assign(y=rows.y[1:])  # a group that lacks a y is integrated in another way
        fit(with_gap, "z ~ x + (1 | g)", "y ~ x + (1 | g)", draws=50, tune=50, seed=0, cores=1, **quiet).loo()
