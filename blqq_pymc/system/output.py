"""Writing files: whole or not at all, with users' text kept as text."""

from __future__ import annotations

import io
import os
import re
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, TYPE_CHECKING

from blqq_pymc.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
SIGNED_NUMBER = re.compile(r"[+-](\d+([.,]\d*)?|[.,]\d+)([eE][+-]?\d+)?")


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a scratch path that replaces `path` only if the block succeeds."""
    target = Path(path).expanduser().resolve()
    if target.exists() and not target.is_file():
        raise InputError(f"Cannot write {path}: it exists and is not an ordinary file.")
    scratch = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        # A private file stays private while its replacement is written.
        scratch.touch(target.stat().st_mode & 0o666 | 0o600 if target.exists() else 0o666)
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        if target.exists():
            scratch.chmod(target.stat().st_mode)
        os.replace(scratch, target)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from error
    finally:
        if scratch.exists():
            scratch.unlink()


def require_writable(path: str, inputs: Iterable[str] = ()) -> None:
    """Fail before the work is done, rather than after it."""
    target = Path(path).expanduser().resolve()
    if any(target == Path(source).expanduser().resolve() for source in inputs):
        raise InputError(f"Cannot write {path}: it is one of the input files.")
    if target.is_dir() or not os.access(target.parent, os.W_OK):
        raise InputError(f"Cannot write {path}: it must name a file in a folder that exists and is writable.")


def make_folder(path: str | os.PathLike[str]) -> Path:
    folder = Path(path).expanduser()
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make the folder {path}: {error.strerror}.") from error
    return folder


def write_csv(table: pd.DataFrame, target: str | os.PathLike[str] | IO[str]) -> None:
    """Write a table, without its index, so that no spreadsheet runs a cell as a formula."""
    safe = table.rename(columns=inert)
    for position, dtype in enumerate(table.dtypes):
        if dtype.kind not in "biufM":
            safe.isetitem(position, table.iloc[:, position].astype(object).map(inert))
    if isinstance(target, str | os.PathLike):
        with atomic_path(target) as scratch:
            safe.to_csv(scratch, index=False, encoding="utf-8")
        return
    with _as_file(target):
        safe.to_csv(target, index=False, lineterminator="\n")


def write_text(text: str, target: str | os.PathLike[str] | IO[str]) -> None:
    if isinstance(target, str | os.PathLike):
        with atomic_path(target) as scratch:
            scratch.write_text(text, encoding="utf-8")
        return
    with _as_file(target):
        target.write(text)


@contextmanager
def _as_file(stream: IO[str]) -> Iterator[None]:
    """Unless a person is reading, a stream gets the bytes that a file would, whatever its code page."""
    try:
        if isinstance(stream, io.TextIOWrapper) and not stream.isatty():
            stream.reconfigure(encoding="utf-8", errors=stream.errors)
        yield
        stream.flush()
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InputError(f"Cannot write the output: {error.strerror or error}.") from error


def inert(cell: object) -> object:
    """With a leading apostrophe, if a spreadsheet would run it."""
    is_formula = (
        isinstance(cell, str) and cell.startswith(FORMULA_STARTS) and not SIGNED_NUMBER.fullmatch(cell)
    )
    return f"'{cell}" if is_formula else cell
