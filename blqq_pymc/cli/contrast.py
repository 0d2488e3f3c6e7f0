"""`blqq contrast` and `blqq mediation`, which compare two settings of the predictors."""

import argparse
import sys
from typing import Any

from blqq_pymc.cli import options, standardised
from blqq_pymc.errors import InputError, counted
from blqq_pymc.system.output import write_csv
from blqq_pymc.system.progress import say

PURPOSES = {
    "contrast": "Compare two settings of the predictors: adjusted risks, differences, ratios.",
    "mediation": "Split a contrast into what goes through one response to the other, and the rest.",
}


def add_commands(commands: Any) -> None:
    for name, purpose in PURPOSES.items():
        _add_flags(options.add_command(commands, name, purpose), name)


def _add_flags(parser: argparse.ArgumentParser, name: str) -> None:
    for flag, example in (("--changed", "smoker=1"), ("--baseline", "smoker=0")):
        parser.add_argument(
            flag,
            action="append",
            default=[],
            metavar="NAME=VALUE",
            help=f"set a predictor in every row, such as {example}; may be repeated (as observed)",
        )
    parser.add_argument("--by", metavar="COLUMN", help="give a result for each value of this column")
    standardised.add_flags(parser)
    parser.set_defaults(run=_run, method=name)


def _run(arguments: argparse.Namespace) -> None:
    if not arguments.changed and not arguments.baseline:
        raise InputError("Say what to compare, as in --changed smoker=1 --baseline smoker=0.")
    out = standardised.checked_output(arguments, [arguments.fit])
    shared = standardised.shared_arguments(arguments)
    table = shared["data"]
    fit = standardised.loaded(arguments.fit, table is not None)
    spec = fit.record.specification
    changed = standardised.listed_values("--changed", arguments.changed, spec.settable)
    baseline = standardised.listed_values("--baseline", arguments.baseline, spec.settable)
    if repeated := [name for name, values in baseline.items() if len(values) > 1]:
        raise InputError(f"--baseline sets {repeated[0]!r} twice.")
    result = getattr(fit, arguments.method)(
        _unlisted(changed), _unlisted(baseline), by=arguments.by, **shared
    )
    rows = counted(result.attrs["rows"], "training row" if table is None else "row")
    if (column := spec.options.weight_column) is not None and (table is None or column in table.columns):
        rows += f", {'weighted' if spec.survey else 'counted'} by {column}"
    if (prevalence := spec.options.prevalence) is not None:
        weighting = "weighted to" if table is None else "unweighted, with the risks of"
        rows += f", {weighting} the population (prevalence {prevalence:g})"
    say(f"The event is {result.attrs['event']}. Averages are over {rows}.")
    if "mediator" in result.attrs:
        say(f"The indirect effect goes through {result.attrs['mediator']}.")
    standardised.say_what_is_meant(result.attrs)
    write_csv(result, out or sys.stdout)


def _unlisted(values: dict[str, list[str]]) -> dict[str, Any]:
    return {name: own if len(own) > 1 else own[0] for name, own in values.items()}
