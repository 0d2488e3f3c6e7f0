"""An opened table, from which columns are read on demand."""

import numbers
import os
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from blqq_pymc.errors import InputError, gathered_warnings, listing, unknown_name, warn
from blqq_pymc.tables.kinds import ColumnKind
from blqq_pymc.tables.options import ReadOptions

# pandas is imported late, so that the command line can offer ReadOptions without waiting for it.
if TYPE_CHECKING:
    import pandas as pd

    from blqq_pymc.tables.source import Source


class Table:
    """A DataFrame or file with named columns. Get one from `open_table`."""

    def __init__(self, source: "Source", options: ReadOptions, cautions: Iterable[str] = ()) -> None:
        self._source, self._options = source, options
        self.cautions = tuple(cautions)  # the warnings that opening it gave
        self._positions: dict[str, list[int]] = {}
        for position, name in enumerate(source.names):
            self._positions.setdefault(name, []).append(position)
        self.columns: list[str] = list(self._positions)
        if not self.columns and source.is_file:
            raise InputError(f"There are no columns in {source.title}.")
        self._unreported_duplicates = [name for name, found in self._positions.items() if len(found) > 1]

    def read(
        self,
        columns: Sequence[str],
        *,
        missing_codes: Mapping[str, Sequence[float | str]] | None = None,
        factors: Collection[str] = (),
        swept: Collection[str] = (),
        like: Mapping[str, ColumnKind] | None = None,
    ) -> "pd.DataFrame":
        """Every data row of these columns, each as float64, boolean or category.

        A float64 column may be a read-only view of the DataFrame that was opened.

        Args:
            columns: The names to read.
            missing_codes: For each column, the values that stand for unknown.
            factors: Columns that the formula wraps in C(...), which may mix words and numbers.
            swept: Columns that came in only through ".", among which ids are refused.
            like: The kinds that a fit saw. These columns are read as those kinds, without guessing.
        """
        import pandas as pd

        from blqq_pymc.tables.columns import typed_column
        from blqq_pymc.tables.request import Request

        codes = self.checked_codes(missing_codes)
        stored, index = self._load(columns)
        typed = {}
        for name, column in stored.items():
            request = Request(
                name,
                self._source,
                self._options,
                codes=codes.get(name, ()),
                is_factor=name in factors,
                is_swept=name in swept,
                like=like.get(name) if like else None,
            )
            typed[name] = typed_column(column, request, self._source.value_labels(self._positions[name][0]))
        return pd.DataFrame(typed, index=index, copy=False)

    def read_text(self, columns: Sequence[str]) -> "pd.DataFrame":
        """The same rows as `read` gives, with each cell as the string that was written."""
        import pandas as pd

        from blqq_pymc.tables.columns import written_column

        stored, index = self._load(columns)
        return pd.DataFrame({name: written_column(column) for name, column in stored.items()}, index=index)

    def _load(self, columns: Sequence[str]) -> tuple[dict[str, Any], "pd.Index"]:
        names = list(dict.fromkeys(columns))
        positions = [self._position(name) for name in names]
        if self._unreported_duplicates:
            warn(
                f"More than one column of {self._source.title} is named "
                f"{listing(self._unreported_duplicates)}. None of them is used."
            )
            self._unreported_duplicates = []
        # Even a model without predictors needs to know how many rows a file has.
        loaded = self._source.load(positions or ([0] if self._source.is_file else []))
        return dict(zip(names, loaded, strict=False)), self._source.index(len(loaded[0]) if loaded else 0)

    def _position(self, name: str) -> int:
        if name not in self._positions:
            raise unknown_name("column", name, self.columns)
        first, *others = self._positions[name]
        if others:
            places = " and ".join(str(position + 1) for position in (first, *others))
            raise InputError(
                f"Columns {places} of {self._source.title} have the same name, {name!r}. "
                "Give each its own name."
            )
        return first

    def checked_codes(self, declared: object) -> dict[str, list[float | str]]:
        """Missing codes as lists, under the names of this table's columns."""
        if declared is None:
            return {}
        if not isinstance(declared, Mapping):
            raise InputError(
                f"missing_codes must map columns to codes, as in {{'age': [99]}}, not {declared!r}."
            )
        checked = {}
        for name, given in declared.items():
            if str(name) not in self._positions:
                raise unknown_name("column", str(name), self.columns)
            codes = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
            if not all(isinstance(code, str | numbers.Real) for code in codes):
                raise InputError(f"The missing codes of {name!r} must be numbers or strings, not {given!r}.")
            checked[str(name)] = [code if isinstance(code, str) else float(code) for code in codes]
        return checked


def open_table(source: "pd.DataFrame | str | os.PathLike[str]", options: ReadOptions | None = None) -> Table:
    """Find the columns of a DataFrame, a file, or standard input if `source` is "-"."""
    if options is None:
        options = ReadOptions()
    if not isinstance(options, ReadOptions):
        raise InputError(f'read must be a ReadOptions, as in bq.ReadOptions(decimal=","), not {options!r}.')
    if isinstance(source, str | os.PathLike):
        from blqq_pymc.tables.formats import open_file

        with gathered_warnings() as heard:
            opened = open_file(source, options)
        return Table(opened, options, heard)
    import pandas as pd

    from blqq_pymc.tables.source import FrameSource

    if not isinstance(source, pd.DataFrame):
        kind = f"{type(source).__module__}.{type(source).__name__}".removeprefix("builtins.")
        raise InputError(f"The data must be a pandas DataFrame or the path of a table, not a {kind}.")
    return Table(FrameSource(source), options)
