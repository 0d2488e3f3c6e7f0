"""The settings that say how a file was saved, for when detection is not enough."""

from dataclasses import dataclass

from blqq_pymc.errors import InputError, require_choice, require_count

FORMATS = ("csv", "tsv", "excel", "parquet", "stata", "spss", "sas", "xpt")
_CHARACTER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


@dataclass(frozen=True)
class ReadOptions:
    """How to read a file. Whatever is left as None is detected.

    Attributes:
        format: "csv", "tsv", "excel" (also OpenDocument), "parquet", "stata", "spss", "sas" or "xpt".
        encoding: The text encoding, such as "cp1251".
        delimiter: The character between fields, or "tab" or "space".
        decimal: The decimal mark, "." or ",".
        thousands: The mark between groups of digits, or "" if there is none.
        header_row: The line or spreadsheet row that holds the column names, counted from 1.
        sheet: A workbook's sheet, by name or by position counted from 1.
    """

    format: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    thousands: str | None = None
    header_row: int | None = None
    sheet: str | int | None = None

    def __post_init__(self) -> None:
        for field in ("delimiter", "decimal", "thousands"):
            given = getattr(self, field)
            object.__setattr__(self, field, _CHARACTER_NAMES.get(given, given))
        if self.format is not None:
            require_choice("format", self.format, FORMATS)
        if self.decimal is not None:
            require_choice("decimal", self.decimal, (".", ","))
        if self.thousands is not None:
            require_choice("thousands", self.thousands, (",", ".", " ", "'", ""))
            if self.thousands == self.decimal:
                raise InputError(f"decimal and thousands cannot both be {self.decimal!r}.")
        if self.header_row is not None:
            require_count("header_row", self.header_row, 1)
        if self.delimiter is not None and not _can_delimit(self.delimiter):
            raise InputError(
                f"delimiter must be one ASCII character, 'tab' or 'space', not {self.delimiter!r}."
            )
        if self.encoding is not None:
            try:
                "a".encode(self.encoding)
            except (LookupError, TypeError, ValueError):
                raise InputError(
                    f"encoding must be a name such as 'utf-8' or 'cp1252', not {self.encoding!r}."
                ) from None


def _can_delimit(character: object) -> bool:
    return (
        isinstance(character, str)
        and len(character) == 1
        and character.isascii()
        and character not in '"\r\n\0'
    )


def how_to_set(field: str, value: str | int) -> str:
    """One setting, spelled for the command line and for Python."""
    literal = f'"{value}"' if isinstance(value, str) else str(value)
    argument = value if str(value).isalnum() else literal
    return f"--{field.replace('_', '-')} {argument} (in Python, read=bq.ReadOptions({field}={literal}))"
