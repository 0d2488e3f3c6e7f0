"""`blqq groups`."""

import argparse
import sys
from typing import Any

from blqq_pymc.cli import options
from blqq_pymc.system.output import require_writable, write_csv


def add_commands(commands: Any) -> None:
    parser = options.add_command(commands, "groups", "List each group's effects from a saved fit, as CSV.")
    parser.add_argument("fit", help="a fit.nc file that was saved with --include-groups or --include-data")
    parser.add_argument("--prob", type=float, default=0.95, help="the intervals' coverage (0.95)")
    parser.add_argument("--out", metavar="FILE", help="write here, not to standard output")
    parser.set_defaults(run=_run)


def _run(arguments: argparse.Namespace) -> None:
    out = None if arguments.out == "-" else arguments.out
    if out is not None:
        require_writable(out, inputs=[arguments.fit])

    from blqq_pymc.result import load

    write_csv(load(arguments.fit).groups(arguments.prob), out or sys.stdout)
