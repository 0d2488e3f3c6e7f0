"""CSV and its relatives. pyarrow reads regular files, and the csv module reads or explains the rest."""

import re
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import islice, takewhile

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from blqq_pymc.errors import InputError, counted
from blqq_pymc.tables.options import ReadOptions, how_to_set
from blqq_pymc.tables.sources.content import Content, blocks
from blqq_pymc.tables.sources.encoding import as_utf8
from blqq_pymc.tables.sources.layout import (
    SAMPLE_ROWS,
    count_footers,
    filled,
    find_header,
    named_columns,
    warn_of_footers,
)
from blqq_pymc.tables.sources.memory import require_room_for_cells
from blqq_pymc.tables.sources.records import (
    Record,
    SplitError,
    detect_delimiter,
    excerpt,
    lines_of,
    records,
    split,
)
from blqq_pymc.tables.sources.source import Source

# Small batches are freed before the garbage collector has to walk them.
_BATCH_ROWS = 400
_TAIL_BYTES = 2**16


class DelimitedSource(Source):
    delimiter: str

    def __init__(self, content: Content, options: ReadOptions) -> None:
        self.title = content.title
        data = as_utf8(content, options.encoding)
        skipped = options.header_row - 1 if options.header_row else 0
        lines = list(islice(lines_of(data), skipped + SAMPLE_ROWS))
        self._refuse_other_text(lines)
        # Excel's way to name the delimiter.
        announced = re.fullmatch(r'"?sep=([ -~\t])"?\s*', lines[0])
        skipped = max(skipped, bool(announced))
        self.delimiter = (
            options.delimiter
            or ("\t" if options.format == "tsv" else announced and announced[1])
            or detect_delimiter(lines[skipped:])
        )
        top = records(islice(lines_of(data), skipped, None), self.delimiter, self.title, skipped + 1)
        sample = list(takewhile(lambda record: record.line <= len(lines), top))
        if options.header_row and not (sample and filled(sample[0].cells)):
            raise InputError(f"Line {options.header_row} of {self.title} holds no column names.")
        rows: list[list[str]] = [[]] * skipped + [record.cells for record in sample]
        at = 0 if options.header_row else find_header(rows, self.title) - skipped
        self._header = sample[at]
        above_body = list(islice(lines_of(data), self._header.last_line))
        body_rows = [record.cells for record in sample[at + 1 :] if filled(record.cells)]
        body = data.slice(len("".join(above_body).encode()))
        self._body, footers = self._without_footers(body, body_rows)
        if footers:
            last_of_body = self._header.last_line + self._line_count
            warn_of_footers("line", [last_of_body + below for below in footers], self.title)

        header = self._header.cells
        if self._has_row_names(body_rows, lines[len(above_body) :]):
            header = ["", *header]
        columns = named_columns(header, body_rows)
        self._fields, self.names = list(columns), list(columns.values())
        self._width = max(self._fields) + 1
        self._stored_width = len(body_rows[0]) if body_rows else self._width
        self.sample_cells = [cell for row in body_rows for cell in row]

    def load(self, positions: Sequence[int]) -> list[pa.ChunkedArray]:
        fields = [self._fields[position] for position in positions]
        require_room_for_cells(self._line_count, len(fields), self.title)
        return self._load_regular(fields) or self._load_by_record(fields)

    def place(self, row: int) -> str:
        return f"line {next(islice(self._data_records(), row, None)).line} of {self.title}"

    def _refuse_other_text(self, lines: list[str]) -> None:
        if not lines:
            raise InputError(f"There is no table in {self.title}: it is empty.")
        if re.match(r'\s*(<[!?]|<html|<table|%PDF|\[\s*[{\[]|\{\s*")', "".join(lines[:3]), re.IGNORECASE):
            kind = {"<": "HTML or XML", "%": "PDF"}.get("".join(lines[:3]).lstrip()[0], "JSON")
            raise InputError(
                f"{self.title} starts with {excerpt(lines[0])}, so it is {kind}, not a table of delimited "
                "text. Save the table as CSV."
            )

    def _has_row_names(self, rows: list[list[str]], lines: list[str]) -> bool:
        """R's write.table starts each row with a name, for which the header has no field."""
        width = len(self._header.cells) + 1
        if not rows or any(len(row) != width for row in rows) or not filled([row[-1] for row in rows]):
            return False
        names = [row[0] for row in rows]
        counts_rows = self.delimiter != "," and names == [str(at + 1) for at in range(len(rows))]
        return counts_rows or (len(set(names)) == len(rows) > 1 and lines[0].startswith('"'))

    def _without_footers(self, body: pa.Buffer, top: list[list[str]]) -> tuple[pa.Buffer, list[int]]:
        """The rows of data, and how many lines below them each footer is."""
        tail = bytes(memoryview(body)[-_TAIL_BYTES:])
        # DOS programs end a file with Ctrl-Z.
        lines = tail.rstrip(b"\x1a").splitlines(keepends=True)
        whole_lines = lines if len(tail) == body.size else lines[1:]
        width = len(self._header.cells)
        # In a table of one column, a note cannot be told from a value.
        texts = takewhile(
            lambda text: text.count('"') % 2 == 0 and (width > 1 or not text.strip()),
            (line.decode() for line in reversed(whole_lines)),
        )
        rows = (next(split([text], self.delimiter)) for text in texts)
        kept = len(lines) - count_footers(rows, width, top)
        footers = [below for below, line in enumerate(lines[kept:], 1) if self._has_cells(line.decode())]
        return body.slice(0, body.size - len(tail) + sum(map(len, lines[:kept]))), footers

    def _has_cells(self, line: str) -> bool:
        return bool(filled(next(split([line], self.delimiter))))

    @cached_property
    def _line_count(self) -> int:
        count, last = 0, b"\n"
        for block in blocks(self._body):
            count += block.count(b"\n") - (last == b"\r" and block.startswith(b"\n"))
            if b"\r" in block:
                count += block.count(b"\r") - block.count(b"\r\n")
            last = block[-1:]
        return count + (last not in b"\r\n")

    def _is_regular(self) -> bool:
        """Whether pyarrow would split the text as the csv module does: it cannot skip spaces."""
        if self.delimiter == " " or self._stored_width < self._width:
            return False
        spaced_quote = re.compile(rb'(?:^|[\r\n%s]) +"' % re.escape(self.delimiter.encode()))
        if any(
            b'"' in block and b' "' in block and spaced_quote.search(block) for block in blocks(self._body)
        ):
            return False
        # pyarrow overlooks a quote left open at the very end.
        last_lines = bytes(memoryview(self._body)[-_TAIL_BYTES:]).splitlines()
        return bool(last_lines) and last_lines[-1].count(b'"') % 2 == 0

    def _load_regular(self, fields: list[int]) -> list[pa.ChunkedArray] | None:
        """The columns, if every line is one row with the same number of fields."""
        if not self._is_regular():
            return None
        margin = range(self._width, self._stored_width)
        wanted = [str(field) for field in (*fields, *margin)]
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(self._body),
                pyarrow.csv.ReadOptions(column_names=[str(field) for field in range(self._stored_width)]),
                pyarrow.csv.ParseOptions(
                    delimiter=self.delimiter, ignore_empty_lines=False, newlines_in_values=True
                ),
                pyarrow.csv.ConvertOptions(
                    include_columns=wanted, column_types=dict.fromkeys(wanted, pa.string()), check_utf8=False
                ),
            )
        except pa.ArrowInvalid:
            return None
        if table.num_rows != self._line_count or not all(_blank(table[str(at)]).all() for at in margin):
            return None
        columns = table.columns[: len(fields)]
        # A row that is blank in these columns may have values in others, so its line decides.
        if _any_blank_row(columns):
            columns = [column.filter(self._lines_with_data) for column in columns]
        return columns

    @cached_property
    def _lines_with_data(self) -> pa.Array:
        padding = f"{self.delimiter} \t\r\n\u00a0"
        return pa.array(
            [
                bool(line.strip(padding + '"').strip())
                or self._holds_data(next(split([line], self.delimiter)))
                for line in lines_of(self._body)
            ]
        )

    def _holds_data(self, cells: list[str]) -> bool:
        # In a table of one column, "" is how a missing value differs from a blank line.
        return bool("".join(cells).strip()) or (self._width == 1 and cells == [""])

    def _data_records(self) -> Iterator[Record]:
        every = records(lines_of(self._body), self.delimiter, self.title, self._header.last_line + 1)
        return (record for record in every if self._holds_data(record.cells))

    def _load_by_record(self, fields: list[int]) -> list[pa.ChunkedArray]:
        try:
            return self._gather(split(lines_of(self._body), self.delimiter, strict=True), fields)
        except SplitError:
            # Slower still, but it forgives harmless quotes and names the line of a harmful one.
            return self._gather((record.cells for record in self._data_records()), fields)

    def _gather(self, rows: Iterator[list[str]], fields: list[int]) -> list[pa.ChunkedArray]:
        chunks: list[list[pa.Array]] = [[] for _ in fields]
        remaining = filter(self._holds_data, rows)
        while batch := list(islice(remaining, _BATCH_ROWS)):
            if set(map(len, batch)) != {self._width} and any(map(self._is_ragged, batch)):
                raise self._ragged_error()
            columns = list(zip(*batch, strict=False))
            for column, field in zip(chunks, fields, strict=True):
                column.append(pa.array(columns[field], pa.string()))
        return [pa.chunked_array(column, pa.string()) for column in chunks]

    def _is_ragged(self, cells: list[str]) -> bool:
        return len(cells) != self._width and (len(cells) < self._width or bool(filled(cells[self._width :])))

    def _ragged_error(self) -> InputError:
        ragged = (record for record in self._data_records() if self._is_ragged(record.cells))
        first, *others = islice(ragged, 7)
        also = ", ".join(str(record.line) for record in others[:5]) + (" and more" if len(others) > 5 else "")
        remedy = (
            "Put quotes around a value that contains the delimiter."
            if len(first.cells) > self._width
            else "Give every row all of its fields, and check that the file is not cut short."
        )
        return InputError(
            f"Line {first.line} of {self.title} has {counted(len(first.cells), 'field')}, but the header "
            f"on line {self._header.line} has {self._width}: {excerpt(self.delimiter.join(first.cells))}. "
            + (f"Other ragged lines: {also}. " if others else "")
            + f"{remedy} If the header or the delimiter {self.delimiter!r} is wrong, set --header-row or "
            f"--delimiter, as in {how_to_set('delimiter', ',' if self.delimiter == ';' else ';')}."
        )


def _blank(column: pa.ChunkedArray) -> np.ndarray:
    return pc.or_(pc.equal(pc.binary_length(column), 0), pc.utf8_is_space(column)).to_numpy()


def _any_blank_row(columns: list[pa.ChunkedArray]) -> bool:
    blank = _blank(columns[0])
    for column in columns[1:]:
        if blank.any():
            blank = blank & _blank(column)
    return bool(blank.any())
