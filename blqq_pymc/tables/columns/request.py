"""What is known about one column as it is read, and the advice that messages give about it."""

import keyword
import shlex
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from blqq_pymc.tables.codebook import Codebook
from blqq_pymc.tables.kinds import ColumnKind, codebook_in
from blqq_pymc.tables.options import ReadOptions
from blqq_pymc.tables.sources.source import Source
from blqq_pymc.tables.spellings import as_text
from blqq_pymc.tables.use import Use


@dataclass(frozen=True)
class Request:
    name: str
    source: Source
    options: ReadOptions
    codes: Sequence[float | str]
    is_factor: bool
    is_swept: bool
    like: ColumnKind | None
    use: Use | None = None
    is_weight: bool = False  # or a count, for which nothing but a number will do
    copies: np.ndarray | None = None  # how many rows each stands for

    @property
    def is_format_1(self) -> bool:
        return self.like == "double" or (isinstance(self.like, list) and codebook_in(self.like) is None)

    @property
    def is_exact(self) -> bool:
        """Whether numbers must be read to their last digit, which takes longer."""
        matters = self.is_factor or isinstance(self.like, list) or bool(self.use and self.use.is_exact)
        return matters and not self.is_format_1

    @property
    def is_text(self) -> bool:
        return self.like is None and bool(self.use and self.use.is_text)

    @property
    def is_quantity(self) -> bool:
        return self.use is None or self.use.is_quantity

    @property
    def may_be_censored(self) -> bool:
        return bool(self.use and self.use.may_be_censored)

    def kept(self, codebook: Codebook) -> Codebook | None:
        """Only a formula has any use for a codebook."""
        return codebook if self.use else None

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
