"""Taking random intercepts, such as (1 | mother), out of a formula's right-hand side."""

import re
from collections.abc import Sequence

from blqq_pymc.errors import InputError, unknown_name
from blqq_pymc.models.design import quoting

_PIECE = re.compile(rf"`[^`]*`|{quoting.STRING}|.", re.DOTALL)
_AS_FACTOR = re.compile(r"(?<![\w.])(?:C|factor|as\.factor)\(\s*(\w+)\s*\)")
GroupTerm = tuple[str, ...]  # the columns whose values together make a group


def split_group_terms(right: str, columns: Sequence[str]) -> tuple[str, tuple[GroupTerm, ...]]:
    """The rest of the side, and its groupings. `a/b` is both `a` and `a:b`."""
    rest, found, position = "", list[GroupTerm](), 0
    for start, bar, stop in _barred_brackets(right):
        term, before = right[start:stop], right[position:start].rstrip()
        if (before and not before.endswith("+")) or right[stop:].lstrip()[:1] not in ("", "+", "-"):
            raise InputError(f"The random intercept {term} can only be added, as in y ~ x + {term}.")
        varying, ids = right[start + 1 : bar].strip(), right[bar + 1 : stop - 1].removeprefix("|").strip()
        if varying != "1":
            raise InputError(
                f"Cannot use {term}: random slopes are not supported. For a random intercept, write "
                f"(1 | {ids}), and put any slope among the other terms. For a logical or, write I{term}."
            )
        found += _groupings(ids, term, columns)
        rest, position = rest + before.removesuffix("+"), stop
    if not found:
        return right, ()
    rest = (rest + right[position:]).strip().removeprefix("+").strip()
    distinct = {frozenset(own): own for own in reversed(found)}
    return rest or "1", tuple(own for own in dict.fromkeys(found) if own in distinct.values())


def _barred_brackets(text: str) -> list[tuple[int, int, int]]:
    """Where each outermost bracket that holds a bar, and is no function's, starts, has it, and stops."""
    found, depth, start, bar = [], 0, 0, None
    for piece in _PIECE.finditer(text):
        if piece[0] in ("(", "[", "{"):
            depth += 1
            start, bar = (piece.start(), None) if depth == 1 else (start, bar)
        elif piece[0] == "|" and depth == 1 and bar is None:
            bar = piece.start()
        elif piece[0] in (")", "]", "}"):
            depth -= 1
            is_call = re.search(r"[\w.)\]`]\s*$", text[:start])
            if depth == 0 and bar is not None and text[start] == "(" and not is_call:
                found.append((start, bar, piece.end()))
    return found


def _groupings(ids: str, term: str, columns: Sequence[str]) -> list[GroupTerm]:
    words = _AS_FACTOR.sub(r"\1", quoting.with_aliases(ids, columns))
    if not re.fullmatch(r"[\w.]+(\s*[:/]\s*[\w.]+)*", words.strip()):
        raise InputError(
            f"Cannot read {term}. After the bar goes one column, or several joined by / or :, as in "
            "(1 | hospital/mother). For crossed groupings, write (1 | a) + (1 | b)."
        )
    groupings: list[GroupTerm] = [()]
    for level in words.split("/"):
        names = [quoting.name_of(word.strip()) for word in level.split(":")]
        for name in names:
            if name not in columns:
                raise unknown_name("column", name, columns)
        groupings.append(tuple(dict.fromkeys([*groupings[-1], *names])))
    return groupings[1:]


def as_groups(column: str) -> str:
    spelled = quoting.with_backquotes(quoting.identifier(column))
    return f"If it says which rows belong together, write (1 | {spelled}) instead."
