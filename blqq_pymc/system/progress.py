"""Progress bars and status lines, always on standard error."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager


def say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


@contextmanager
def progress(label: str, total: int, show: bool = True) -> Iterator[Callable[[int], None]]:
    """Yield a function that takes the amount of work done so far."""
    if not show:
        yield lambda done: None
        return
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress, TimeElapsedColumn

    # Rich's notebook display needs ipywidgets; plain carriage returns work everywhere.
    console = Console(stderr=True, force_jupyter=False)
    if not console.is_terminal:
        with _plain_progress(label, total) as report:
            yield report
        return
    columns = (*Progress.get_default_columns(), MofNCompleteColumn(), TimeElapsedColumn())
    with Progress(*columns, console=console, redirect_stdout=False) as bar:
        task = bar.add_task(label, total=total)
        yield lambda done: bar.update(task, completed=done)


@contextmanager
def _plain_progress(label: str, total: int, width: int = 20) -> Iterator[Callable[[int], None]]:
    """A bar for logs and notebooks, redrawn only when it grows."""
    drawn = -1

    def report(done: int) -> None:
        nonlocal drawn
        filled = width * done // max(total, 1)
        if filled > drawn:
            drawn = filled
            bar = "#" * filled + "." * (width - filled)
            print(f"\r{label} [{bar}] {done:,}/{total:,}", end="", file=sys.stderr, flush=True)

    try:
        yield report
    finally:
        if drawn >= 0:
            say("")
