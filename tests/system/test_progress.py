import io
import sys
import time

import pytest

from blqq_pymc.system import progress as shown
from blqq_pymc.system.progress import progress, remark


class Terminal(io.StringIO):
    def isatty(self):
        return True


def wait_for(stream, text):
    for _ in range(3000):
        if text in stream.getvalue():
            return
        time.sleep(0.01)
    pytest.fail(f"{text!r} was never shown")


def test_a_job_that_ends_soon_shows_nothing(monkeypatch, capsys):
    monkeypatch.setattr(shown, "QUIET_SECONDS", 1000)
    with progress("Working", 10) as report:
        report(10)
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize("kind", [io.StringIO, Terminal])
@pytest.mark.parametrize("total", [None, 10])
def test_a_job_that_never_reports_is_shown_with_what_is_being_done(kind, total, monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream := kind())
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(shown, "QUIET_SECONDS", 0.01)
    monkeypatch.setattr(shown, "TICK_SECONDS", 0.01)
    with progress("Working", total) as report:
        wait_for(stream, "Working")
        with remark(lambda: "thinking"):
            wait_for(stream, "thinking")
        report(10)
    assert ("10/10" in stream.getvalue()) == bool(total)
    assert sys.stderr is stream
