from typing import NamedTuple

import pytest
from simulator import records

from blqq_pymc.cli import main


class Outcome(NamedTuple):
    code: int
    out: str
    err: str

    def is_refusal(self, message):
        """Exit status 2, no results, and one error line."""
        errors = [line for line in self.err.splitlines() if "error:" in line]
        return (self.code, self.out, len(errors)) == (2, "", 1) and message in errors[0]


@pytest.fixture
def blqq(capsys, tmp_path, monkeypatch):
    """Run the command in a folder that holds births.csv."""
    monkeypatch.chdir(tmp_path)
    records(200).to_csv("births.csv", index=False)

    def run(*arguments):
        try:
            code = main(list(map(str, arguments)))
        except SystemExit as stop:
            code = stop.code
        return Outcome(code, *capsys.readouterr())

    return run
