"""Stata, SPSS and SAS files, through pyreadstat."""

import codecs
import re
import string
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd
import pyreadstat

from blqq_pymc.errors import InputError, warn
from blqq_pymc.tables.options import how_to_set
from blqq_pymc.tables.sources.content import Content, reading
from blqq_pymc.tables.sources.display_formats import as_displayed
from blqq_pymc.tables.sources.memory import require_room_for_cells
from blqq_pymc.tables.sources.signatures import is_spss_portable
from blqq_pymc.tables.sources.source import Source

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
        self.title, self._content, self._form = content.title, content, form
        self._description, self._reader = _READERS[form]
        if form == "xpt":
            _require_one_whole_table(content)
        elif form == "spss" and is_spss_portable(content):
            self._description, self._reader = "an SPSS portable file", pyreadstat.read_por
            if encoding is not None:
                warn(f"The encoding option has no effect on {self.title}, which is an SPSS portable file.")
            encoding = None
        if encoding is not None and not _extends_ascii(encoding):
            raise InputError(
                f"{self.title} is {self._description}, whose text cannot be in {encoding}. Leave the "
                f"encoding out, or name another, as in {how_to_set('encoding', 'cp1252')}."
            )
        self._encoding = encoding
        _, self._metadata = self._read(metadataonly=True)
        self._stored_names = self._metadata.column_names
        self.names = [self._decoded(name) for name in self._stored_names]

    def load(self, positions: Sequence[int]) -> list[pd.Series]:
        require_room_for_cells(self._metadata.number_rows or 0, len(positions), self.title)
        # By default pyreadstat gives NaN for user-defined and extended missing values.
        frame, _ = self._read(usecols=[self._stored_names[position] for position in positions])
        return [self._column(frame, position) for position in positions]

    def value_labels(self, position: int) -> Mapping[Any, str]:
        labels = self._metadata.variable_value_labels.get(self._stored_names[position], {})
        return {self._decoded(code): self._decoded(label) for code, label in labels.items()}

    def _column(self, frame: pd.DataFrame, position: int) -> pd.Series:
        stored = self._stored_names[position]
        column = frame[stored].rename(self.names[position])
        if (stored_type := self._metadata.readstat_variable_types[stored]) != "string":
            shown = as_displayed(column, self._metadata.original_variable_types[stored] or "", self._form)
            # pyreadstat widens Stata's single precision, after which 0.1 would no longer equal 0.1.
            return shown.astype("float32") if stored_type == "float" and shown.dtype.kind == "f" else shown
        # Every letter outside its own table becomes this one, which would merge different levels.
        if self._reader is pyreadstat.read_por and any("\ufffd" in text for text in column.dropna().unique()):
            raise InputError(
                f"Column {column.name!r} of {self.title} has letters that cannot be read from a portable "
                "file. Save it from SPSS or PSPP as .sav."
            )
        if self._encoding is None:
            return column
        return column.map({text: self._decoded(text) for text in column.unique()})

    def _read(self, **settings: object) -> tuple[pd.DataFrame, Any]:
        if self._encoding is not None:
            # pyreadstat takes the names of the system's iconv, not Python's. Latin-1 hands over the bytes.
            settings["encoding"] = "ISO-8859-1"
        with reading(self.title, self._description, _ERRORS), self._on_disk() as path:
            try:
                return self._reader(str(path), disable_datetime_conversion=True, **settings)
            except (UnicodeError, pyreadstat.ReadstatError) as error:
                is_about_text = isinstance(error, UnicodeError) or re.search(
                    "encoding|character set", str(error)
                )
                if not is_about_text or self._reader is pyreadstat.read_por:
                    raise
                raise self._encoding_error() from error

    def _decoded(self, value: Any) -> Any:
        if self._encoding is None or not isinstance(value, str):
            return value
        try:
            # Incremental, since a column's fixed width may cut its last letter in two.
            return codecs.getincrementaldecoder(self._encoding)().decode(value.encode("latin-1"))
        except UnicodeError as error:
            raise self._encoding_error() from error

    def _encoding_error(self) -> InputError:
        tried = f" as {self._encoding}" if self._encoding else ""
        return InputError(
            f"The text in {self.title} cannot be decoded{tried}. Name its encoding, as in "
            f"{how_to_set('encoding', 'cp1252')}."
        )

    @contextmanager
    def _on_disk(self) -> Iterator[Path]:
        if self._content.path is not None:
            yield self._content.path
            return
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "table")
            path.write_bytes(self._content.data)
            yield path


def _extends_ascii(encoding: str) -> bool:
    plain = string.ascii_letters + string.digits + " _.-"
    try:
        return codecs.getincrementaldecoder(encoding)().decode(plain.encode()) == plain
    except UnicodeError:
        return False


def _require_one_whole_table(content: Content) -> None:
    """A transport file states no row count, so a cut would pass unseen, and a second table pass for rows."""
    if content.data.size % _TRANSPORT_RECORD_BYTES:
        raise InputError(f"Cannot read {content.title} as a SAS transport file: it is damaged or cut short.")
    tables = len(re.findall(rb"HEADER RECORD\*{7}MEMB(?:ER|V8)", memoryview(content.data)))
    if tables > 1:
        raise InputError(f"{content.title} holds {tables} SAS data sets. Export the one you need by itself.")
