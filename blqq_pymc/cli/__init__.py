"""The `blqq` command. Results go to standard output, and everything else to standard error.

Commands import what they need only when they run, so that help and usage errors are instant.
"""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence

from blqq_pymc.cli import compile, contrast, designs, fit, groups, predict, several_fits, study
from blqq_pymc.errors import BLQQWarning, InputError
from blqq_pymc.system.progress import say
from blqq_pymc.version import __version__

FAILED, BAD_INPUT, INTERRUPTED, BROKEN_PIPE = 1, 2, 130, 141


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="blqq", description="Fit one binary and one continuous outcome together.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"blqq-pymc {__version__}")
    commands = parser.add_subparsers(title="commands", required=True, metavar="COMMAND")
    for module in (fit, predict, contrast, several_fits, designs, groups, study, compile):
        module.add_commands(commands)
    arguments = parser.parse_args(argv)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")  # a console's code page may lack a label's letters
    with warnings.catch_warnings():
        warnings.simplefilter("default", BLQQWarning)
        warnings.showwarning = _show_warning
        try:
            arguments.run(arguments)
            sys.stdout.flush()
        except InputError as error:
            say(f"blqq: error: {error}")
            return BAD_INPUT
        except KeyboardInterrupt:
            say("blqq: interrupted")
            return INTERRUPTED
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python complains on exit
            return BROKEN_PIPE
        except MemoryError:
            say("blqq: error: The machine ran out of memory. Use fewer rows, terms or draws.")
            return FAILED
        except OSError as error:
            say(f"blqq: error: {error}")
            return FAILED
    return 0


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    say(f"warning: {message}")
