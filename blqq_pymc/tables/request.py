"""What is known about one column as it is read, and the advice that messages give about it."""

import keyword
import shlex
from collections.abc import Sequence
from dataclasses import dataclass

from blqq_pymc.tables.kinds import ColumnKind
from blqq_pymc.tables.options import ReadOptions
from blqq_pymc.tables.source import Source
from blqq_pymc.tables.spellings import as_text


@dataclass(frozen=True)
class Request:
    name: str
    source: Source
    options: ReadOptions
    codes: Sequence[float | str]
    is_factor: bool
    is_swept: bool
    like: ColumnKind | None

    @property
    def term(self) -> str:
        """The name as a formula spells it."""
        return (
            self.name if self.name.isidentifier() and not keyword.iskeyword(self.name) else f"`{self.name}`"
        )

    def how_to_declare(self, codes: Sequence[float | str]) -> str:
        flag = shlex.quote(f"{self.name}={','.join(map(as_text, codes))}")
        literals = ", ".join(repr(code) if isinstance(code, str) else as_text(code) for code in codes)
        return f"--missing-code {flag} (in Python, missing_codes={{{self.name!r}: [{literals}]}})"

    def how_to_leave_out(self) -> str:
        return f'Leave it out by writing ". - {self.term}" in the formula'
