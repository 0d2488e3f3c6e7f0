"""Flags that several commands share."""

import argparse
import dataclasses
import re
from typing import Any

from blqq_pymc.errors import InputError, require_choice
from blqq_pymc.models.priors import HYPERPARAMETERS, Priors
from blqq_pymc.system.progress import progress
from blqq_pymc.tables import FORMATS, ReadOptions, Table, open_table


def add_command(commands: Any, name: str, purpose: str) -> argparse.ArgumentParser:
    # Abbreviated flags would stop working whenever a new flag shared their prefix.
    return commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)


def add_formula_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", help="a table in any ordinary format, or - for standard input")
    parser.add_argument(
        "--binary", required=True, metavar="FORMULA", help='such as "preterm ~ age + C(race)"'
    )
    parser.add_argument("--continuous", required=True, metavar="FORMULA", help='such as "weight ~ ."')
    parser.add_argument(
        "--event", metavar="LABEL", help="the binary response's value that counts as the event"
    )
    add_missing_code_flag(parser)


def add_answer_flags(parser: argparse.ArgumentParser) -> None:
    """For the commands that answer from a saved fit."""
    add_risk_flags(parser)
    parser.add_argument("--prob", type=float, default=0.95, help="the intervals' coverage (0.95)")
    parser.add_argument("--draws", type=int, help="use at most this many posterior draws (all)")
    add_output_flags(parser)
    add_missing_code_flag(parser)
    add_reading_flags(parser)


def add_output_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", metavar="FILE", help="write here, not to standard output")
    parser.add_argument("--quiet", action="store_true", help="show no progress")


def add_risk_flags(parser: argparse.ArgumentParser) -> None:
    for side in ("below", "above"):
        parser.add_argument(
            f"--{side}",
            type=number_or_text,
            metavar="Y",
            help=f"for the risk of the event with y {side} this number, or this column",
        )
    parser.add_argument("--either", action="store_true", help="for the risk of the event, or of y in range")
    classes = parser.add_mutually_exclusive_group()
    for flag, event, purpose in (("--no-event", False, "no event"), ("--y-alone", None, "y alone")):
        classes.add_argument(
            flag, dest="event", action="store_const", const=event, help=f"for the risk of {purpose}"
        )
    parser.set_defaults(event=True)


def risk_arguments(arguments: argparse.Namespace) -> dict[str, Any]:
    return {name: getattr(arguments, name) for name in ("below", "above", "event", "either")}


def number_or_text(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def add_missing_code_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--missing-code",
        action="append",
        default=[],
        metavar="COLUMN=CODES",
        help="values that mean unknown, such as age=99,999; may be repeated",
    )


def add_reading_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading the file (detected unless given)")
    group.add_argument("--format", choices=FORMATS)
    group.add_argument("--encoding", help="such as utf-8 or cp1251")
    group.add_argument("--delimiter", help="one character, tab or space")
    group.add_argument("--decimal", help="the decimal mark")
    group.add_argument("--thousands", help='the mark between groups of digits, or ""')
    group.add_argument("--header-row", type=int, metavar="N", help="the row of column names, counted from 1")
    group.add_argument("--sheet", help="a workbook's sheet, by name or number")


def read_options(arguments: argparse.Namespace) -> ReadOptions:
    return ReadOptions(
        **{field.name: getattr(arguments, field.name) for field in dataclasses.fields(ReadOptions)}
    )


def missing_codes(arguments: argparse.Namespace) -> dict[str, list[float | str]]:
    codes: dict[str, list[float | str]] = {}
    for column, values in assignments("--missing-code", arguments.missing_code):
        codes.setdefault(column, []).extend(values.split(","))
    return codes


def add_prior_flags(parser: Any) -> None:
    parser.add_argument(
        "--prior",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="slopes=weak to estimate effects, slopes=sparse to select variables, or a hyperparameter "
        "such as a=1; may be repeated",
    )
    parser.add_argument(
        "--prior-term",
        action="append",
        default=[],
        metavar="RESPONSE:TERM=MEAN,SD",
        help="a coefficient's own normal prior, such as continuous:smoker=-200,50; may be repeated",
    )


def priors(arguments: argparse.Namespace) -> Priors:
    chosen: dict[str, Any] = {}
    terms: dict[str, dict[str, Any]] = {}
    for name, value in assignments("--prior", arguments.prior):
        require_choice("The name in --prior", name, ("slopes", *HYPERPARAMETERS))
        chosen[name] = value if name == "slopes" else number("--prior", value, float)
    for text in arguments.prior_term:
        if not (parts := re.fullmatch(r"([^:]+):(.+)=([^=,]+),([^=,]+)", text)):
            raise InputError(
                f"--prior-term takes RESPONSE:TERM=MEAN,SD, such as continuous:smoker=-200,50, not {text!r}."
            )
        role, term, *normal = map(str.strip, parts.groups())
        if term in terms.setdefault(role, {}):
            raise InputError(f"--prior-term gives {role}:{term} more than once.")
        terms[role][term] = tuple(number("--prior-term", value, float) for value in normal)
    return Priors(**chosen, terms=terms)


def assignments(flag: str, texts: list[str]) -> list[tuple[str, str]]:
    pairs = []
    for text in texts:
        name, _, value = text.rpartition("=")
        if not name or not value:
            raise InputError(f"{flag} takes NAME=VALUE, not {text!r}.")
        pairs.append((name.strip(), value.strip()))
    return pairs


def number(flag: str, text: str, kind: type[int] | type[float]) -> Any:
    try:
        return kind(text)
    except ValueError:
        raise InputError(f"{flag} needs a {'whole ' * (kind is int)}number, not {text!r}.") from None


def opened_table(arguments: argparse.Namespace) -> Table:
    with progress("Opening the table", show=not arguments.quiet):
        return open_table(arguments.file, read_options(arguments))
