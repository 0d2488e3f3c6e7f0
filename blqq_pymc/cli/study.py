"""`blqq study simulation` and `blqq study splits`."""

from __future__ import annotations

import argparse
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from blqq_pymc.cli import options
from blqq_pymc.steps import SAMPLERS
from blqq_pymc.system.progress import say

if TYPE_CHECKING:
    from blqq_pymc.studies import StudyResult

# A flag that is not given leaves its default to the study's function.
SHARED = ("out", "sampler", "draws", "tune", "chains", "seed", "workers", "scheduler")


def add_commands(commands: Any) -> None:
    study = options.add_command(commands, "study", "Compare the joint model with its rivals.")
    studies = study.add_subparsers(title="studies", required=True, metavar="STUDY")

    simulation = options.add_command(studies, "simulation", "Rerun the paper's simulation study.")
    simulation.add_argument("--p", type=int, nargs="+", action="extend", help="numbers of predictors (10 30)")
    simulation.add_argument("--replicates", type=int, metavar="N", help="data sets for each setting (50)")
    _add_shared_flags(simulation, draws="250", tune="200")
    simulation.set_defaults(run=_simulation)

    splits = options.add_command(studies, "splits", "Score five methods on repeated splits of a table.")
    options.add_formula_flags(splits)
    splits.add_argument("--splits", "--replicates", type=int, metavar="N", help="random splits (50)")
    splits.add_argument("--train", type=int, metavar="N", help="training rows; the rest are tested (100)")
    splits.add_argument(
        "--balance",
        type=int,
        nargs="?",
        const=True,
        metavar="N",
        help="first draw N rows of each class; without N, as many as the rarer class has",
    )
    splits.add_argument(
        "--methods", nargs="+", action="extend", help="some of BLQQ, SM(F), SM(B), BHQQ, Catalano-Ryan (all)"
    )
    options.add_prior_flags(splits)
    _add_shared_flags(splits, draws="500", tune="automatic")
    options.add_reading_flags(splits)
    splits.set_defaults(run=_splits)


def _add_shared_flags(parser: argparse.ArgumentParser, draws: str, tune: str) -> None:
    parser.add_argument("--out", metavar="DIR", help="write the tables here, and resume from here")
    parser.add_argument("--seed", type=int, help="(0)")
    parser.add_argument("--quiet", action="store_true", help="show no progress or timings")
    sampling = parser.add_argument_group("sampling")
    sampling.add_argument("--sampler", choices=SAMPLERS, help="for BLQQ and SM(B) (auto)")
    sampling.add_argument("--draws", type=int, help=f"kept from each chain ({draws})")
    sampling.add_argument("--tune", type=int, help=f"warm-up sweeps ({tune})")
    sampling.add_argument("--chains", type=int, help="(2)")
    running = parser.add_argument_group("where it runs, which does not change the numbers")
    running.add_argument("--workers", type=int, metavar="N", help="local processes (one a core)")
    running.add_argument("--scheduler", metavar="ADDRESS", help="a Dask scheduler to use instead")


def _simulation(arguments: argparse.Namespace) -> None:
    from blqq_pymc.studies import run_simulation

    _run(run_simulation, arguments, ("p", "replicates"))


def _splits(arguments: argparse.Namespace) -> None:
    table = options.opened_table(arguments)
    given = {
        "data": table,
        "priors": options.priors(arguments),
        "missing_codes": options.missing_codes(arguments),
    }

    from blqq_pymc.studies import run_splits

    _run(
        run_splits,
        arguments,
        ("binary", "continuous", "event", "splits", "train", "balance", "methods"),
        **given,
    )


def _run(
    study: Callable[..., StudyResult], arguments: argparse.Namespace, flags: tuple[str, ...], **given: Any
) -> None:
    began = time.perf_counter()
    given |= {name: value for name in (*SHARED, *flags) if (value := getattr(arguments, name)) is not None}
    print(study(progressbar=not arguments.quiet, **given), flush=True)
    if not arguments.quiet:
        say(f"Finished in {time.perf_counter() - began:.0f} s.")
    if arguments.out is not None:
        say(f"Wrote the results in {arguments.out}.")
