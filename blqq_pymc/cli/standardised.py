"""What the commands that average over rows share: a saved fit, perhaps a file of rows, and their flags."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from blqq_pymc.cli import options
from blqq_pymc.errors import InputError
from blqq_pymc.system.output import require_writable
from blqq_pymc.system.progress import say
from blqq_pymc.tables import ReadOptions

if TYPE_CHECKING:
    from blqq_pymc.result import Fit


def add_flags(parser: argparse.ArgumentParser, has_one_fit: bool = True) -> None:
    purpose = "the rows to average over, or - for standard input (those saved in the fit)"
    if has_one_fit:
        parser.add_argument("fit", help="a fit.nc file")
        parser.add_argument("file", nargs="?", help=purpose)
    else:
        parser.add_argument("--data", dest="file", metavar="FILE", help=purpose)
    parser.add_argument("--max-rows", type=int, metavar="N", help="average over at most N rows (all)")
    options.add_answer_flags(parser)


def checked_output(arguments: argparse.Namespace, fits: Sequence[str]) -> str | None:
    """The file to write, or None for standard output."""
    if arguments.out in (None, "-"):
        return None
    require_writable(arguments.out, inputs=filter(None, (*fits, arguments.file)))
    return arguments.out


def shared_arguments(arguments: argparse.Namespace) -> dict[str, Any]:
    """Those of the fit's method. It opens the file of rows."""
    read = options.read_options(arguments)
    return options.risk_arguments(arguments) | {
        "data": None if arguments.file is None else options.opened_table(arguments),
        **{name: getattr(arguments, name) for name in ("prob", "draws", "max_rows")},
        "missing_codes": options.missing_codes(arguments),
        "read": None if read == ReadOptions() else read,
        "progressbar": not arguments.quiet,
    }


def loaded(path: str, has_rows: bool = True, how: str = "after it") -> Fit:
    """Unless the command `has_rows` of its own or needs none, the fit must have kept its training rows."""
    from blqq_pymc.result import load

    fit = load(path)
    if not has_rows and fit.record.rows is None:
        raise InputError(
            f"{path} was saved without its rows. Name a file of rows to average over {how}, "
            "or fit again with --include-data."
        )
    return fit


def say_what_is_meant(attrs: dict[str, Any]) -> None:
    if "y" in attrs:
        say(f"Means and risks are of the {attrs['y']}.")
    if "approximation" in attrs:
        say(f"The results are {attrs['approximation']}.")


def assigned(flag: str, text: str, predictors: Sequence[str]) -> tuple[str, str]:
    """A name may hold "=", and so may a level such as ">=35", so the predictors decide where to split."""
    splits = [(text[:at].strip(), text[at + 1 :].strip()) for at, mark in enumerate(text) if mark == "="]
    known = [split for split in splits if split[0] in predictors]
    name, value = known[-1] if known else splits[0] if splits else ("", "")
    if not name or not value:
        raise InputError(f"{flag} takes NAME=VALUE, not {text!r}.")
    return name, value


def listed_values(flag: str, texts: Sequence[str], predictors: Sequence[str]) -> dict[str, list[str]]:
    values: dict[str, list[str]] = {}
    for name, value in (assigned(flag, text, predictors) for text in texts):
        values.setdefault(name, []).append(value)
    return values
