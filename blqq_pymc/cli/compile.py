"""`blqq compile`."""

import argparse
import warnings
from typing import Any

from blqq_pymc.cli import options
from blqq_pymc.errors import BLQQWarning, InputError
from blqq_pymc.system.progress import progress

ROWS = 90


def add_commands(commands: Any) -> None:
    parser = options.add_command(
        commands, "compile", "Compile every sampler and answer now, so that no fit waits."
    )
    parser.set_defaults(run=_run)


def _run(arguments: argparse.Namespace) -> None:
    from blqq_pymc.compiler.ahead import compiling_ahead
    from blqq_pymc.steps.choice import every_function
    from blqq_pymc.system.machine import available_cores

    functions = every_function()
    if not all(function.dispatcher.stats.cache_path for function in functions):
        raise InputError("No cache folder is writable. Set NUMBA_CACHE_DIR to one that is.")
    with (
        compiling_ahead(functions * (available_cores() > 1)),
        progress("Compiling", len(functions) + 1, at_once=True) as report,
    ):
        for done, function in enumerate(functions, 1):
            function.compile()
            report(done)
        _compile_answers()
        report(len(functions) + 1)
    print("Every sampler and answer is compiled.")


def _compile_answers() -> None:
    """Their kernels take their types from a job, so this runs one of each kind on simulated rows."""
    import numpy as np
    import pandas as pd

    from blqq_pymc.answers.passes import compiling_every_job
    from blqq_pymc.fitting import fit

    x, of_u, of_y = np.random.default_rng(0).standard_normal((3, ROWS))
    rows = pd.DataFrame({"x": x, "g": np.arange(ROWS) // 3, "z": x + of_u > 0, "y": x + of_u + of_y})
    quiet: dict[str, Any] = {"progressbar": False}
    short = {"draws": 50, "tune": 50, "seed": 0, "cores": 1, **quiet}
    with warnings.catch_warnings(), compiling_every_job():
        # These fits' own warnings are of no interest.
        warnings.filterwarnings("ignore", "(?!Compiled code)", BLQQWarning)
        for errors in ("normal", "mixture"):
            fitted = fit(rows, "z ~ x", "y ~ x", errors=errors, **short)
            for given in (None, "binary", "continuous"):
                fitted.predict(rows, given=given, **quiet)
            fitted.risk(rows, below=0, **quiet)
            fitted.effects(rows, **quiet)
            fitted.contrast({"x": 1}, {"x": 0}, rows, below=0, **quiet)
        with_gap = rows.assign(y=rows.y[1:])  # a group that lacks a y is integrated in another way
        grouped = fit(with_gap, "z ~ x + (1 | g)", "y ~ x + (1 | g)", **short)
        grouped.loo(**quiet)
        grouped.predict(rows, **quiet)
