"""An opened table, from which columns are read on demand."""

import numbers
import os
from collections.abc import Collection, Iterable, Mapping, Sequence
from decimal import Decimal
from typing import TYPE_CHECKING, Any

from blqq_pymc.errors import InputError, gathered_warnings, listing, unknown_name, warn
from blqq_pymc.system.turns import in_turn
from blqq_pymc.tables.kinds import ColumnKind
from blqq_pymc.tables.options import ReadOptions
from blqq_pymc.tables.spellings import folded
from blqq_pymc.tables.use import Use, marks_column

# pandas is imported late, so that the command line can offer ReadOptions without waiting for it.
if TYPE_CHECKING:
    import numpy as np
    import pandas as pd

    from blqq_pymc.tables.sources.source import Source

MOST_MARKERS = 30  # the leading columns, in which totals may be marked


class Table:
    """A file, or a table in memory, with named columns. Get one from `open_table`."""

    def __init__(self, source: "Source", options: ReadOptions, cautions: Iterable[str] = ()) -> None:
        self._source, self._options = source, options
        self.cautions = tuple(cautions)  # the warnings that opening it gave
        self._positions: dict[str, list[int]] = {}
        for position, name in enumerate(source.names):
            self._positions.setdefault(name, []).append(position)
        self.columns: list[str] = list(self._positions)
        if not self.columns and source.is_file:
            raise InputError(f"There are no columns in {source.title}.")
        self._lent: set[str] = set()  # the columns that `read` may have given as views
        self._unreported_duplicates = [name for name, found in self._positions.items() if len(found) > 1]

    @in_turn()
    def read(
        self,
        columns: Sequence[str],
        *,
        missing_codes: Mapping[str, Sequence[float | str]] | None = None,
        factors: Collection[str] = (),
        swept: Collection[str] = (),
        like: Mapping[str, ColumnKind] | None = None,
        uses: Mapping[str, Use] | None = None,
        copies: "np.ndarray | None" = None,
    ) -> "pd.DataFrame":
        """Every data row of these columns, each as float64, boolean or category.

        Integers too long for a float64 stay integers where their last digit matters. A float64 column may
        be a view of the table that was opened; see `owned`.

        Args:
            columns: The names to read.
            missing_codes: For each column, the values that stand for unknown.
            factors: Columns that the formula wraps in C(...), which may mix words and numbers.
            swept: Columns that came in only through ".", among which ids are refused.
            like: The kinds that a fit saw. These columns are read as those kinds, without guessing.
            uses: What the formulas do with each column. A factor that they use gets a `Codebook`.
                One that may be censored, and has cells such as <0.5, gets a `marks_column` beside it.
            copies: How many rows each stands for, perhaps 0, in the search for undeclared codes.
        """
        import pandas as pd

        from blqq_pymc.tables.columns.censored_cells import without_marks
        from blqq_pymc.tables.columns.comparisons import check_comparisons
        from blqq_pymc.tables.columns.dispatch import typed_column
        from blqq_pymc.tables.columns.request import Request

        codes = self.checked_codes(missing_codes, like)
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
                use=uses.get(name) if uses else None,
                copies=copies,
            )
            labels = self.value_labels(name)
            column, marks = without_marks(column) if request.may_be_censored else (column, None)
            typed[name] = typed_column(column, request, labels)
            if marks is not None:
                typed[marks_column(name)] = marks
            check_comparisons(typed[name], request, labels)
            if not self._source.is_file and column.dtype.kind == "f" and typed[name].dtype.kind == "f":
                self._lent.add(name)
        return pd.DataFrame(typed, index=index, copy=False)

    @in_turn()
    def read_ids(
        self,
        columns: Sequence[str],
        missing_codes: Mapping[str, Sequence[float | str]] | None = None,
        is_new: bool = False,
    ) -> "pd.DataFrame":
        """The same rows as `read` gives, of columns that say which rows belong together, as categories.

        Doubtful ids are pointed out, unless the table `is_new` to a fit that has been made.
        """
        import pandas as pd

        from blqq_pymc.tables.columns.group_ids import id_column
        from blqq_pymc.tables.columns.request import Request

        codes, (stored, index) = self.checked_codes(missing_codes), self._load(columns)
        ids = {}
        for name, column in stored.items():
            request = Request(name, self._source, self._options, codes.get(name, ()), True, False, None)
            ids[name] = id_column(column, request, self.value_labels(name), is_new)
        return pd.DataFrame(ids, index=index)

    @in_turn()
    def read_weights(
        self, name: str, missing_codes: Mapping[str, Sequence[float | str]] | None = None
    ) -> "np.ndarray":
        """The same rows again, of a column that says how much each counts."""
        import numpy as np

        from blqq_pymc.tables.columns.dispatch import typed_column
        from blqq_pymc.tables.columns.request import Request

        codes = self.checked_codes(missing_codes).get(name, ())
        request = Request(name, self._source, self._options, codes, False, False, "number", is_weight=True)
        return np.array(typed_column(self._load([name])[0][name], request, {}), float)

    @in_turn()
    def without_totals(self, counted_by: str, counts: "np.ndarray", used: Sequence[str]) -> "Table":
        """A table of counts, less the lines that only add up others. A model reads the `used` columns."""
        from blqq_pymc.tables.sources.subset import SubsetSource
        from blqq_pymc.tables.totals import total_lines

        leading = [name for name in self.columns[:MOST_MARKERS] if len(self._positions[name]) == 1]
        try:
            stored, _ = self._load([*leading, *used])
        except InputError:  # a column that the model does not use is no reason to refuse the table
            stored, _ = self._load(used)
        stored.pop(counted_by, None)
        is_total = total_lines(stored, {name: self.value_labels(name) for name in stored}, used, counts)
        if not is_total.any():
            return self
        return Table(SubsetSource(self._source, ~is_total), self._options, self.cautions)

    def value_labels(self, name: str) -> Mapping[Any, str]:
        return self._source.value_labels(self._positions[name][0])

    def place(self, row: int) -> str:
        """Where the user finds a data row, given its position."""
        return self._source.place(row)

    @in_turn()
    def owned(self, rows: "pd.DataFrame") -> "pd.DataFrame":
        """Rows from `read`, sharing no memory with a table that its owner may go on to edit."""
        import pandas as pd

        columns = {
            name: own.to_numpy().copy() if name in self._lent else own.array for name, own in rows.items()
        }
        return pd.DataFrame(columns, index=rows.index.copy(deep=True), copy=False)

    @in_turn()
    def read_text(self, columns: Sequence[str]) -> "pd.DataFrame":
        """The same rows as `read` gives, with each cell as the string that was written."""
        import pandas as pd

        from blqq_pymc.tables.columns.dispatch import written_column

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
        # Even a model without predictors needs to know how many rows there are.
        loaded = self._source.load(positions or ([0] if self.columns else []))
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

    def checked_codes(
        self, declared: object, like: Mapping[str, ColumnKind] | None = None
    ) -> dict[str, list[float | str]]:
        """Missing codes as lists, under the names of this table's columns. A label brings its code too."""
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
            if not all(isinstance(code, str | numbers.Real | Decimal) for code in codes):
                raise InputError(f"The missing codes of {name!r} must be numbers or strings, not {given!r}.")
            words = {folded(code) for code in codes if isinstance(code, str)}
            labels = self.value_labels(str(name))
            kind = (like or {}).get(name)
            fitted = kind if isinstance(kind, list) else []
            codes += [code for code, label in labels.items() if folded(label) in words and code not in fitted]
            checked[str(name)] = list(dict.fromkeys(map(_plain_code, codes)))
        return checked


def _plain_code(code: Any) -> float | str:
    """A code as it is written: a long integer keeps its digits, and single precision gains none."""
    if isinstance(code, str):
        return str(code)
    if not isinstance(code, numbers.Integral):
        return float(code) if code % 1 == 0 or isinstance(code, numbers.Rational) else float(str(code))
    return float(code) if float(code) == int(code) else int(code)


def open_table(source: object, options: ReadOptions | None = None) -> Table:
    """Find the columns of a table in memory, a file, or standard input if `source` is "-"."""
    if options is None:
        options = ReadOptions()
    if not isinstance(options, ReadOptions):
        raise InputError(f'read must be a ReadOptions, as in bq.ReadOptions(decimal=","), not {options!r}.')
    if isinstance(source, str | os.PathLike):
        from blqq_pymc.tables.sources.formats import open_file

        with gathered_warnings() as heard:
            opened = open_file(source, options)
        return Table(opened, options, heard)
    from blqq_pymc.tables.sources.in_memory import source_of

    with in_turn():
        return Table(source_of(source), options)
