"""Progress bars and status lines, always on standard error."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

QUIET_SECONDS = 1.0  # a job that ends sooner shows nothing
TICK_SECONDS = 1.0
BAR_WIDTH = 20
Report = Callable[[int], None]  # takes the amount of a job's total that is done so far

# They belong to the process, since a job's work may be done on any of its threads.
_remarks: dict[object, Callable[[], str]] = {}


def say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


@contextmanager
def remark(words: Callable[[], str]) -> Iterator[None]:
    """Meanwhile, whatever progress is shown also says what is being done. It shows nothing by itself."""
    key = object()
    _remarks[key] = words
    try:
        yield
    finally:
        del _remarks[key]


@contextmanager
def progress(
    label: str, total: int | None = None, show: bool = True, at_once: bool = False
) -> Iterator[Report]:
    """Show a job, if it takes a while. Without a `total` there is no bar.

    The time taken is redrawn from another thread, so that one long call does not look like a hang.
    """
    if not show:
        yield lambda done: None
        return
    is_terminal = sys.stderr is not None and sys.stderr.isatty()
    line = (_TerminalLine if is_terminal else _PlainLine)(label, total)
    finished = threading.Event()

    def tick() -> None:
        pause = QUIET_SECONDS
        while not finished.wait(pause):
            line.draw()
            pause = TICK_SECONDS

    clock = threading.Thread(target=tick, daemon=True)
    clock.start()
    try:
        if at_once or not QUIET_SECONDS:
            line.draw()
        yield line.report
    finally:
        finished.set()
        clock.join()
        line.close()


class _PlainLine:
    """For logs and notebooks, where carriage returns work and Rich's display would need ipywidgets."""

    def __init__(self, label: str, total: int | None) -> None:
        self.label, self.total = label, total
        self.done = 0
        self.is_shown = False
        self._began = time.monotonic()
        self._longest = 0
        self._lock = threading.Lock()

    def report(self, done: int) -> None:
        before = self._filled
        self.done = done
        if self.is_shown and self._filled > before:
            self.draw()

    def draw(self) -> None:
        with self._lock:
            seconds = int(time.monotonic() - self._began)
            remarks = dict.fromkeys(words() for words in _remarks.copy().values())
            self._write("; ".join(filter(None, [f"{seconds} s" * (seconds > 0), *remarks])))
            self.is_shown = True

    def close(self) -> None:
        if self.is_shown:
            self.draw()
            self._end()

    @property
    def _filled(self) -> int:
        return BAR_WIDTH * self.done // max(self.total or 0, 1)

    def _write(self, status: str) -> None:
        bar = "#" * self._filled + "." * (BAR_WIDTH - self._filled)
        amount = "..." if self.total is None else f"[{bar}] {self.done:,}/{self.total:,}"
        text = f"{self.label} {amount} {status}".rstrip()
        self._longest = max(self._longest, len(text))
        # The cursor goes back afterwards, so that a warning starts its own line.
        print(text.ljust(self._longest), end="\r", file=sys.stderr, flush=True)

    def _end(self) -> None:
        say("")


class _TerminalLine(_PlainLine):
    def __init__(self, label: str, total: int | None) -> None:
        from rich.console import Console
        from rich.progress import BarColumn, MofNCompleteColumn, Progress, SpinnerColumn, TextColumn

        super().__init__(label, total)
        amount = [SpinnerColumn()] if total is None else [BarColumn(BAR_WIDTH), MofNCompleteColumn()]
        self._bar = Progress(
            TextColumn(label),
            *amount,
            TextColumn("{task.description}"),
            console=Console(stderr=True, force_jupyter=False),
            redirect_stdout=False,
            transient=total is None,
        )
        self._task = self._bar.add_task("", total=total)

    def _write(self, status: str) -> None:
        self._bar.update(self._task, completed=self.done, description=status)
        self._bar.start()

    def _end(self) -> None:
        self._bar.stop()
