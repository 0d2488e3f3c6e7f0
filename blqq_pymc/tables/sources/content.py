"""The bytes of a file or of standard input, unpacked if they are compressed."""

import bz2
import gzip
import lzma
import os
import re
import sys
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path, PurePath
from typing import Any

import pyarrow as pa

from blqq_pymc.errors import InputError, counted, listing
from blqq_pymc.tables.sources.memory import require_memory

BLOCK_BYTES = 2**23
_DECOMPRESSORS: dict[bytes, Callable[[Any], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY&SY": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
    rb"\x28\xb5\x2f\xfd": lambda stream: pa.CompressedInputStream(stream, "zstd"),
}
_UNPACKING_ERRORS = (
    OSError,
    EOFError,
    RuntimeError,
    ValueError,
    lzma.LZMAError,
    zlib.error,
    zipfile.BadZipFile,
)
_WORKBOOK_PART = re.compile(r"/?(xl[/\\])?workbook\d*\.(xml|bin)|content\.xml", re.IGNORECASE)


@dataclass(frozen=True)
class Content:
    title: str
    data: pa.Buffer
    suffix: str = ""
    # Set only if the file on disk holds exactly these bytes.
    path: Path | None = None


def head(data: pa.Buffer, size: int) -> bytes:
    return bytes(memoryview(data)[:size])


def blocks(data: pa.Buffer) -> Iterator[bytes]:
    for start in range(0, data.size, BLOCK_BYTES):
        yield bytes(memoryview(data)[start : start + BLOCK_BYTES])


@contextmanager
def reading(title: str, form: str, errors: tuple[type[BaseException], ...]) -> Iterator[None]:
    """Turn a library's complaint about a file into one message."""
    try:
        yield
    except InputError:
        raise
    except errors as error:
        raise InputError(
            f"Cannot read {title} as {form}: {str(error).strip().rstrip('.')}. "
            "It may be damaged, cut short or locked with a password."
        ) from error


def load_content(source: str | os.PathLike[str]) -> Content:
    content = _unpacked(_standard_input() if source == "-" else _file(os.fspath(source)))
    if content.data.size == 0:
        raise InputError(f"There is no table in {content.title}: it is empty.")
    return content


def _standard_input() -> Content:
    if sys.stdin is None or sys.stdin.isatty():
        raise InputError("'-' means standard input, but nothing is piped in. Pipe a table or give its path.")
    return Content("standard input", _collect(sys.stdin.buffer, "standard input"))


def _file(name: str) -> Content:
    if re.match(r"\w\w+://", name):
        raise InputError(f"{name} is an address, not a file. Download it first.")
    path = Path(os.path.expanduser(name))
    try:
        if path.is_dir():
            raise InputError(f"{name!r} is a folder. Give the path of one table.")
        with path.open("rb") as stream:
            if not path.is_file() or path.stat().st_size < BLOCK_BYTES:
                data = _collect(stream, name)
            else:
                # Mapped, a wide file costs only the memory of the columns that are used.
                with pa.memory_map(str(path)) as mapped:
                    data = mapped.read_buffer()
    except FileNotFoundError:
        raise InputError(f"There is no file {name!r}.") from None
    except OSError as error:
        raise InputError(f"Cannot open {name!r}: {error.strerror or error}.") from error
    # Warnings are saved with a fit and shared, and folders may name people or projects.
    title = path.name.encode(errors="replace").decode()
    return Content(title, data, path.suffix.lower(), path if path.is_file() else None)


def _collect(stream: Any, title: str) -> pa.Buffer:
    collected = pa.BufferOutputStream()
    while block := stream.read(BLOCK_BYTES):
        # The buffer grows by doubling, so it needs as much again as it holds.
        require_memory(collected.tell(), f"Holding the rest of {title}", "Save it as an uncompressed file.")
        collected.write(block)
    return collected.getvalue()


def _unpacked(content: Content) -> Content:
    start = head(content.data, 16)
    for signature, decompress in _DECOMPRESSORS.items():
        if re.match(signature, start):
            with reading(content.title, "a compressed file", _UNPACKING_ERRORS):
                data = _collect(decompress(pa.BufferReader(content.data)), content.title)
            return Content(content.title, data, PurePath(PurePath(content.title).stem).suffix.lower())
    if start.startswith(b"PK\x03\x04"):
        with reading(content.title, "a workbook or zip archive", _UNPACKING_ERRORS):
            return _only_member(content)
    return content


def _only_member(content: Content) -> Content:
    with zipfile.ZipFile(pa.BufferReader(content.data)) as archive:
        size = sum(member.file_size for member in archive.infolist())
        require_memory(2 * size, f"Unpacking {content.title}", "Save the table as an uncompressed CSV file.")
        if any(map(_WORKBOOK_PART.fullmatch, archive.namelist())):
            return content
        # Finder adds hidden files to every archive that it makes.
        names = [
            name for name in archive.namelist() if not name.endswith("/") and PurePath(name).name[:1] != "."
        ]
        if "[Content_Types].xml" in names:
            raise InputError(f"Cannot read {content.title}: it is an Office document, but not a workbook.")
        if len(names) != 1:
            raise InputError(
                f"{content.title} holds {counted(len(names), 'file')} ({listing(names)}). "
                "Unzip it and give the path of one table."
            )
        try:
            member = archive.open(names[0])
        except NotImplementedError:
            raise InputError(
                f"{content.title} is packed by a method that Python cannot unpack, such as the Deflate64 "
                "that Windows uses for large files. Unzip it and give the path of the table."
            ) from None
        with member:
            return Content(content.title, _collect(member, content.title), PurePath(names[0]).suffix.lower())
