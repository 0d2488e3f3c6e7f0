"""`blqq contrast`."""

import argparse
import sys
from collections.abc import Sequence
from typing import Any

from blqq_pymc.cli import options
from blqq_pymc.errors import InputError, counted
from blqq_pymc.system.output import require_writable, write_csv
from blqq_pymc.system.progress import say
from blqq_pymc.tables import ReadOptions


def add_commands(commands: Any) -> None:
    parser = options.add_command(
        commands, "contrast", "Compare two settings of the predictors: adjusted risks, differences, ratios."
    )
    parser.add_argument("fit", help="a fit.nc file")
    parser.add_argument(
        "file", nargs="?", help="the rows to average over, or - for standard input (those saved in the fit)"
    )
    for flag, example in (("--changed", "smoker=1"), ("--baseline", "smoker=0")):
        parser.add_argument(
            flag,
            action="append",
            default=[],
            metavar="NAME=VALUE",
            help=f"set a predictor in every row, such as {example}; may be repeated (as observed)",
        )
    parser.add_argument("--by", metavar="COLUMN", help="give a contrast for each value of this column")
    parser.add_argument("--max-rows", type=int, metavar="N", help="use at most N rows of each group (all)")
    options.add_answer_flags(parser)
    parser.set_defaults(run=_run)


def _run(arguments: argparse.Namespace) -> None:
    if not arguments.changed and not arguments.baseline:
        raise InputError("Say what to compare, as in --changed smoker=1 --baseline smoker=0.")
    out = None if arguments.out == "-" else arguments.out
    if out is not None:
        require_writable(out, inputs=filter(None, (arguments.fit, arguments.file)))
    read = options.read_options(arguments)
    table = None if arguments.file is None else options.opened_table(arguments)

    from blqq_pymc.result import load

    fit = load(arguments.fit)
    spec = fit.record.specification
    if table is None and fit.record.rows is None:
        raise InputError(
            f"{arguments.fit} was saved without its rows. Name a file of rows to average over after it, "
            "or fit again with --include-data."
        )
    result = fit.contrast(
        _values("--changed", arguments.changed, spec.predictors),
        _values("--baseline", arguments.baseline, spec.predictors),
        table,
        **{name: getattr(arguments, name) for name in ("below", "above", "by", "prob", "draws", "max_rows")},
        missing_codes=options.missing_codes(arguments),
        read=None if read == ReadOptions() else read,
        progressbar=not arguments.quiet,
    )
    rows = counted(result.attrs["rows"], "training row" if table is None else "row")
    if (column := spec.options.weight_column) is not None and (table is None or column in table.columns):
        rows += f", {'weighted' if spec.survey else 'counted'} by {column}"
    if (prevalence := spec.options.prevalence) is not None:
        weighting = "weighted to" if table is None else "unweighted, with the risks of"
        rows += f", {weighting} the population (prevalence {prevalence:g})"
    say(f"The event is {result.attrs['event']}. Averages are over {rows}.")
    if spec.survey:
        say(f"The results are {result.attrs['approximation']}.")
    write_csv(result, out or sys.stdout)


def _values(flag: str, texts: list[str], predictors: Sequence[str]) -> dict[str, str]:
    """A name may hold "=", and so may a level such as ">=35", so the predictors decide where to split."""
    values: dict[str, str] = {}
    for text in texts:
        splits = [(text[:at].strip(), text[at + 1 :].strip()) for at, mark in enumerate(text) if mark == "="]
        known = [split for split in splits if split[0] in predictors]
        name, value = known[-1] if known else splits[0] if splits else ("", "")
        if not name or not value:
            raise InputError(f"{flag} takes NAME=VALUE, not {text!r}.")
        if name in values:
            raise InputError(f"{flag} sets {name!r} twice.")
        values[name] = value
    return values
