"""`blqq benchmark-dose` and `blqq optimize`."""

import argparse
import sys
from typing import Any

from blqq_pymc.cli import options, standardised
from blqq_pymc.errors import InputError
from blqq_pymc.system.output import write_csv
from blqq_pymc.system.progress import say


def add_commands(commands: Any) -> None:
    parser = options.add_command(
        commands, "benchmark-dose", "Find the dose that gives an extra risk, and its BMDL."
    )
    parser.add_argument("--dose", required=True, metavar="NAME", help="the predictor")
    parser.add_argument("--extra-risk", type=float, default=0.1, metavar="SHARE", help="the target (0.1)")
    parser.add_argument(
        "--doses",
        type=float,
        nargs=2,
        metavar=("CONTROL", "HIGHEST"),
        help="the range (0 to the highest tried)",
    )
    parser.add_argument("--by", metavar="COLUMN", help="give a dose for each value of this column")
    standardised.add_flags(parser)
    parser.set_defaults(run=_benchmark_dose)

    parser = options.add_command(
        commands, "optimize", "Find the settings most likely to meet both specifications."
    )
    parser.add_argument(
        "--range",
        action="append",
        default=[],
        metavar="NAME=LOW,HIGH",
        help="a number to vary; may be repeated",
    )
    parser.add_argument(
        "--choice", action="append", default=[], metavar="NAME=VALUE", help="a value to try; may be repeated"
    )
    parser.add_argument(
        "--vary",
        action="append",
        default=[],
        metavar="NAME",
        help="try all that the data have; may be repeated",
    )
    standardised.add_flags(parser)
    parser.set_defaults(run=_optimize)


def _benchmark_dose(arguments: argparse.Namespace) -> None:
    out = standardised.checked_output(arguments, [arguments.fit])
    shared = standardised.shared_arguments(arguments)
    result = standardised.loaded(arguments.fit).benchmark_dose(
        arguments.dose, arguments.extra_risk, doses=arguments.doses, by=arguments.by, **shared
    )
    _write(result, out)


def _optimize(arguments: argparse.Namespace) -> None:
    if not (arguments.range or arguments.choice or arguments.vary):
        raise InputError("Say what may change, as in --range power=900,1200 --vary gas.")
    out = standardised.checked_output(arguments, [arguments.fit])
    shared = standardised.shared_arguments(arguments)
    fit = standardised.loaded(arguments.fit)
    predictors = fit.record.specification.predictors
    given: list[tuple[str, Any]] = []
    for name, ends in (standardised.assigned("--range", text, predictors) for text in arguments.range):
        given.append((name, tuple(options.number("--range", end, float) for end in ends.split(","))))
    given += standardised.listed_values("--choice", arguments.choice, predictors).items()
    given += [(name, None) for name in arguments.vary]
    if len(settings := dict(given)) < len(given):
        raise InputError(
            "A predictor may be named in only one of --range, --choice and --vary, and once in a range."
        )
    _write(fit.optimize(settings, **shared), out)


def _write(result: Any, out: str | None) -> None:
    say(f"The risk is that of {result.attrs['risk']}.")
    standardised.say_what_is_meant(result.attrs)
    write_csv(result, out or sys.stdout)
