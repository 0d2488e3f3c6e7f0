"""`blqq table` and `blqq compare`."""

import argparse
import os
import sys
from pathlib import Path
from typing import Any

from blqq_pymc.cli import options, standardised
from blqq_pymc.errors import InputError
from blqq_pymc.system.output import write_csv, write_text
from blqq_pymc.system.progress import say

STYLES = {".md": "markdown", ".tex": "latex", ".html": "html", ".csv": "csv"}


def add_commands(commands: Any) -> None:
    parser = options.add_command(commands, "table", "Set models' effects of one exposure side by side.")
    parser.add_argument("fits", nargs="+", metavar="[NAME=]FIT", help="such as Crude=crude/fit.nc")
    parser.add_argument("--exposure", required=True, metavar="NAME", help="a predictor of every model")
    parser.add_argument(
        "--measure", choices=("ratio", "difference", "odds_ratio"), default="ratio", help="of risk (ratio)"
    )
    parser.add_argument(
        "--level",
        action="append",
        metavar="VALUE",
        help="a line of the table, the reference first; repeat it (all)",
    )
    parser.add_argument(
        "--to", choices=STYLES.values(), help="the output's format (by --out's suffix, or csv)"
    )
    parser.add_argument(
        "--numbers", action="store_true", help="give each estimate and limit a column, unrounded"
    )
    standardised.add_flags(parser, has_one_fit=False)
    parser.set_defaults(run=_table)

    parser = options.add_command(commands, "compare", "Rank fits of the same rows by cross-validation.")
    parser.add_argument("fits", nargs="+", metavar="[NAME=]FIT", help="fits made with --include-data")
    parser.add_argument("--group", metavar="COLUMN", help="leave out whole groups of this column")
    options.add_output_flags(parser)
    parser.set_defaults(run=_compare, file=None)


def _table(arguments: argparse.Namespace) -> None:
    paths = _named_paths(arguments.fits)
    out = standardised.checked_output(arguments, list(paths.values()))
    shared = standardised.shared_arguments(arguments)
    fits = {
        name: standardised.loaded(path, shared["data"] is not None, "with --data")
        for name, path in paths.items()
    }

    from blqq_pymc.report.exposure_table import table

    chosen = {"measure": arguments.measure, "levels": arguments.level, "formatted": not arguments.numbers}
    result = table(fits, arguments.exposure, **chosen, **shared)
    say(f"The event is {result.attrs['event']}.")
    standardised.say_what_is_meant(result.attrs)
    style = arguments.to or STYLES.get(Path(out or "").suffix.lower(), "csv")
    text = result.to_csv(lineterminator="\n") if style == "csv" else getattr(result, f"to_{style}")()
    write_text(text.rstrip("\n") + "\n", out or sys.stdout)


def _compare(arguments: argparse.Namespace) -> None:
    paths = _named_paths(arguments.fits)
    out = standardised.checked_output(arguments, list(paths.values()))
    fits = {name: standardised.loaded(path) for name, path in paths.items()}

    from blqq_pymc.answers.comparison import compare

    result = compare(fits, group=arguments.group, progressbar=not arguments.quiet)
    say(f"The densities are those of {result.attrs['scale']}.")
    write_csv(result.rename_axis("model").reset_index(), out or sys.stdout)


def _named_paths(texts: list[str]) -> dict[str, str]:
    """A fit without a name takes that of its file, or of its folder if the file is fit.nc."""
    paths: dict[str, str] = {}
    for text in texts:
        name, mark, path = text.partition("=")
        if not mark or os.path.exists(text):
            file = Path(path := text).resolve()
            name = file.parent.name if file.name == "fit.nc" else file.stem
        if name in paths:
            raise InputError(f"Two fits are called {name!r}. Name them, as in Crude=crude/fit.nc.")
        paths[name] = path
    return paths
