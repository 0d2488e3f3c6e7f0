"""Aliases for column names that Python or formulaic would misread.

Formulaic's own aliases can collide (`mother age` and mother_age), are partly random, and fail on
keywords and on letters such as µ. These spell the name in hexadecimal, so each has one meaning for ever.
"""

import keyword
import re
import unicodedata
from collections.abc import Collection

_ALIAS = re.compile(r"\b_q((?:[0-9a-f]{2})*)_\b")
STRING = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""
_PIECE = re.compile(rf"`(?P<quoted>[^`]*)`|{STRING}|(?P<bare>[\w.]+)")


def alias(name: str) -> str:
    return f"_q{name.encode(errors='surrogatepass').hex()}_"


def is_plain(name: str) -> bool:
    return (
        name.isidentifier()
        and not keyword.iskeyword(name)
        and unicodedata.is_normalized("NFKC", name)
        and not _ALIAS.fullmatch(name)
    )


def identifier(name: str) -> str:
    return name if is_plain(name) else alias(name)


def name_of(word: str) -> str:
    """The column that an identifier stands for."""
    match = _ALIAS.fullmatch(word)
    return bytes.fromhex(match[1]).decode(errors="surrogatepass") if match else word


def with_aliases(text: str, columns: Collection[str] = ()) -> str:
    """Replace back-quoted names, and any of `columns` that needed back-quotes but can do without."""

    def replacement(piece: re.Match[str]) -> str:
        if piece["quoted"] is not None:
            return f" {identifier(piece['quoted'])} "
        word = piece["bare"]
        is_column = word is not None and word.strip("0123456789.") and word in columns
        return identifier(word) if is_column else piece[0]

    return _PIECE.sub(replacement, text).strip()


def with_backquotes(text: str) -> str:
    return _ALIAS.sub(lambda match: f"`{name_of(match[0])}`", text)
