"""Text in any encoding, as UTF-8 without a byte-order mark."""

import codecs
import re

import pyarrow as pa

from blqq_pymc.errors import InputError, listing, warn
from blqq_pymc.tables.options import FORMATS, how_to_set
from blqq_pymc.tables.sources.content import Content, blocks, head
from blqq_pymc.tables.sources.memory import require_memory

# UTF-32 comes first because its mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Bytes that are not UTF-8 are decoded to surrogates, and these to their Windows-1252 letters.
_WESTERN_LETTERS = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(0x80, 0x100)
}
_STRAY_BYTE = re.compile("[\udc80-\udcff]")


def as_utf8(content: Content, declared: str | None) -> pa.Buffer:
    start = head(content.data, 4096)
    encoding = declared or _wide_encoding(start)
    data = _transcoded(content, encoding) if encoding else content.data
    # Database exports do leave the odd zero byte in a text field.
    if head(data, 4096).count(0) > 2:
        raise InputError(
            f"{content.title} is not text, nor in a format that can be read ({listing(FORMATS)}). "
            f"If it is text, name its encoding, as in {how_to_set('encoding', 'utf-16')}."
        )
    if not encoding and not _is_utf8(data):
        data = _from_western(content)
    return data.slice(3) if head(data, 3) == codecs.BOM_UTF8 else data


def _wide_encoding(start: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows itself by the zero byte beside every ASCII character.
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 50:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _is_utf8(data: pa.Buffer) -> bool:
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        for block in blocks(data):
            decoder.decode(block)
        decoder.decode(b"", final=True)
    except UnicodeDecodeError:
        return False
    return True


def _room_for_copy(content: Content) -> pa.BufferOutputStream:
    require_memory(2 * content.data.size, f"Decoding {content.title}", "Save it as UTF-8.")
    return pa.BufferOutputStream()


def _transcoded(content: Content, encoding: str) -> pa.Buffer:
    if codecs.lookup(encoding).name == "utf-8" and _is_utf8(content.data):
        return content.data
    decoder, decoded, line = codecs.getincrementaldecoder(encoding)(), _room_for_copy(content), 1
    try:
        for block in blocks(content.data):
            text = decoder.decode(block)
            line += text.count("\n")
            decoded.write(text.encode())
        decoder.decode(b"", final=True)
    except UnicodeError as error:
        if isinstance(error, UnicodeDecodeError):
            line += error.object[: error.start].decode(encoding, "replace").count("\n")
        raise InputError(
            f"Line {line} of {content.title} is not valid {encoding}. The file is damaged, or needs "
            f"another encoding, such as {how_to_set('encoding', 'cp1252')}."
        ) from error
    return decoded.getvalue()


def _from_western(content: Content) -> pa.Buffer:
    """Keep what is valid UTF-8, as in a file edited on two systems, and take the rest as Windows-1252."""
    decoder = codecs.getincrementaldecoder("utf-8")("surrogateescape")
    decoded, line, warned = _room_for_copy(content), 1, False
    for block in blocks(content.data):
        text = decoder.decode(block)
        if not warned and (stray := _STRAY_BYTE.search(text)):
            _warn_of_guess(content.title, line + text.count("\n", 0, stray.start()), text)
            warned = True
        line += text.count("\n")
        decoded.write(_western(text).encode())
    decoded.write(_western(decoder.decode(b"", final=True)).encode())
    return decoded.getvalue()


def _western(text: str) -> str:
    try:
        # Much quicker, and enough unless the text has valid UTF-8 letters too.
        return text.encode("ascii", "surrogateescape").decode("cp1252")
    except UnicodeError:
        return text.translate(_WESTERN_LETTERS)


def _warn_of_guess(title: str, line: int, text: str) -> None:
    # Letters out of order show a wrong guess, but not the private name that they may spell.
    letters = sorted(_western("".join(set(_STRAY_BYTE.findall(text)))))
    warn(
        f"{title} is not UTF-8, so it was read as Windows-1252. That gives the letters {listing(letters)}, "
        f"first on line {line}. If they look wrong, name the encoding, as in "
        f"{how_to_set('encoding', 'cp1251')}."
    )
