"""`blqq predict`."""

from __future__ import annotations

import argparse
import sys
from typing import TYPE_CHECKING, Any

from blqq_pymc.cli import options
from blqq_pymc.errors import InputError, gathered_warnings, listing
from blqq_pymc.system.output import require_writable, write_csv
from blqq_pymc.system.progress import say
from blqq_pymc.tables import Table

if TYPE_CHECKING:
    import pandas as pd

    from blqq_pymc.result import Fit


def add_commands(commands: Any) -> None:
    parser = options.add_command(
        commands, "predict", "Predict new rows from a saved fit, as CSV in their order."
    )
    parser.add_argument("fit", help="a fit.nc file")
    parser.add_argument("file", help="the new rows, or - for standard input")
    parser.add_argument("--given", choices=("binary", "continuous"), help="a response that the new rows have")
    parser.add_argument(
        "--simulate", type=int, metavar="N", help="write N joint draws of z and y a row instead"
    )
    parser.add_argument("--seed", type=int, help="for --simulate")
    parser.add_argument("--selected", action="store_true", help="use only the selected terms")
    parser.add_argument(
        "--keep", action="append", default=[], metavar="COLUMN", help="copy a column, such as an id"
    )
    parser.add_argument(
        "--groups",
        choices=("averaged", "known"),
        default="averaged",
        help="how risks treat groups (averaged)",
    )
    options.add_answer_flags(parser)
    parser.set_defaults(run=_run)


def _run(arguments: argparse.Namespace) -> None:
    asks_risk = arguments.below is not None or arguments.above is not None
    if not asks_risk and (arguments.either or not arguments.event or arguments.groups == "known"):
        raise InputError(
            "--either, --no-event, --y-alone and --groups choose a risk, so add --below or --above."
        )
    if arguments.simulate is not None and (asks_risk or arguments.given or arguments.selected):
        raise InputError("--simulate cannot be combined with --given, --below, --above or --selected.")
    if arguments.simulate is not None and arguments.draws is not None:
        raise InputError("--simulate sets the number of draws itself; leave out --draws.")
    if arguments.simulate is None and arguments.seed is not None:
        raise InputError("--seed is only for --simulate. Predictions are the same on every run.")
    if asks_risk and arguments.given:
        raise InputError("--below and --above give a risk from the predictors alone; leave out --given.")
    out = None if arguments.out == "-" else arguments.out
    if out is not None:
        require_writable(out, inputs=(arguments.fit, arguments.file))
    table = options.opened_table(arguments)
    kept = table.read_text(arguments.keep) if arguments.keep else None

    from blqq_pymc.result import load

    fit = load(arguments.fit)
    result = (
        _predictions(fit, table, arguments, asks_risk)
        if arguments.simulate is None
        else _draws(fit, table, arguments)
    )
    if kept is not None:
        if clash := [name for name in kept.columns if name in result.columns]:
            raise InputError(
                f"--keep cannot copy {listing(clash)}, since the output has a column of that name."
            )
        result = kept.join(result)
    prevalence = fit.record.specification.options.prevalence
    scope = "rows like those fitted" if prevalence is None else f"the population (prevalence {prevalence:g})"
    if fit.record.specification.survey:
        scope = "the survey's population, and are approximate"
    say(f"The event is {fit.record.labels['event']}. Predictions are for {scope}.")
    if "y" in (labels := fit.record.labels):
        say(f"They are of the {labels['y']}.")
    write_csv(result, out or sys.stdout)


@gathered_warnings()  # or the risks would repeat the predictions'
def _predictions(fit: Fit, table: Table, arguments: argparse.Namespace, asks_risk: bool) -> pd.DataFrame:
    shared = {name: getattr(arguments, name) for name in ("prob", "selected", "draws")}
    shared |= {"progressbar": not arguments.quiet, "missing_codes": options.missing_codes(arguments)}
    asked = options.risk_arguments(arguments) | {"groups": arguments.groups}
    risk = fit.risk(table, **asked, **shared) if asks_risk else None
    result = fit.predict(table, given=arguments.given, **shared)
    return result if risk is None else result.join(risk.drop(columns="intercepts", errors="ignore"))


def _draws(fit: Fit, table: Table, arguments: argparse.Namespace) -> pd.DataFrame:
    simulated = fit.simulate(
        table, draws=arguments.simulate, seed=arguments.seed, missing_codes=options.missing_codes(arguments)
    )
    long = simulated.to_dataframe(dim_order=["row", "draw"]).astype({"z": "Int8"}).reset_index()
    return long.set_index(long["row"].to_numpy())
