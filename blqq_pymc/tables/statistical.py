"""Stata, SPSS and SAS files, through pyreadstat."""

import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd
import pyreadstat

from blqq_pymc.errors import InputError
from blqq_pymc.tables.content import Content, reading
from blqq_pymc.tables.memory import require_room_for_cells
from blqq_pymc.tables.options import how_to_set
from blqq_pymc.tables.source import Source

_READERS: dict[str, tuple[str, Any]] = {
    "stata": ("a Stata file", pyreadstat.read_dta),
    "spss": ("an SPSS file", pyreadstat.read_sav),
    "sas": ("a SAS file", pyreadstat.read_sas7bdat),
    "xpt": ("a SAS transport file", pyreadstat.read_xport),
}
_ERRORS = (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, OSError, OverflowError, ValueError)
_TRANSPORT_RECORD_BYTES = 80


class StatisticalSource(Source):
    def __init__(self, content: Content, form: str, encoding: str | None) -> None:
        self.title, self._content, self._form, self._encoding = content.title, content, form, encoding
        # A transport file does not state its row count, so a cut would otherwise pass unseen.
        if form == "xpt" and content.data.size % _TRANSPORT_RECORD_BYTES:
            raise InputError(f"Cannot read {self.title} as a SAS transport file: it is damaged or cut short.")
        _, self._metadata = self._read(metadataonly=True)
        self.names = list(self._metadata.column_names)

    def load(self, positions: Sequence[int]) -> list[pd.Series]:
        names = [self.names[position] for position in positions]
        require_room_for_cells(self._metadata.number_rows or 0, len(names), self.title)
        # By default pyreadstat gives NaN for user-defined and extended missing values.
        frame, _ = self._read(usecols=names)
        return [frame[name] for name in names]

    def value_labels(self, position: int) -> Mapping[Any, str]:
        return self._metadata.variable_value_labels.get(self.names[position], {})

    def _read(self, **settings: object) -> tuple[pd.DataFrame, Any]:
        description, read = _READERS[self._form]
        with reading(self.title, description, _ERRORS), self._on_disk() as path:
            try:
                return read(str(path), encoding=self._encoding, **settings)
            except (UnicodeError, pyreadstat.ReadstatError) as error:
                if not isinstance(error, UnicodeError) and "encoding" not in str(error):
                    raise
                raise InputError(
                    f"The text in {self.title} cannot be decoded. Name its encoding, as in "
                    f"{how_to_set('encoding', 'cp1252')}."
                ) from error

    @contextmanager
    def _on_disk(self) -> Iterator[Path]:
        if self._content.path is not None:
            yield self._content.path
            return
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "table")
            path.write_bytes(self._content.data)
            yield path
