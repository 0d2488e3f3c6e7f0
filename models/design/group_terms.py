"""Taking random effects, such as (1 | mother) or (1 + year | id), out of a formula's right-hand side."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from blqq_pymc.errors import InputError, unknown_name
from blqq_pymc.models.design import quoting

_PIECE = re.compile(rf"`[^`]*`|{quoting.STRING}|.", re.DOTALL)
_AS_FACTOR = re.compile(r"(?<![\w.])(?:C|factor|as\.factor)\(\s*(\w+)\s*\)")
GroupTerm = tuple[str, ...]  # the columns whose values together make a group


class BarredTerm(NamedTuple):
    """One grouping of a term in brackets. `a/b` is both `a` and `a:b`."""

    text: str
    varying: str  # what lies before the bar
    ids: GroupTerm
    is_correlated: bool  # False after a double bar


def split_group_terms(right: str, columns: Sequence[str]) -> tuple[str, list[BarredTerm]]:
    """The rest of the side, and its random effects."""
    rest, found, position = "", list[BarredTerm](), 0
    for start, bar, stop in _barred_brackets(right):
        term, before = right[start:stop], right[position:start].rstrip()
        if (before and not before.endswith("+")) or right[stop:].lstrip()[:1] not in ("", "+", "-"):
            raise InputError(f"The random effect {term} can only be added, as in y ~ x + {term}.")
        varying, ids = right[start + 1 : bar].strip(), right[bar + 1 : stop - 1]
        if not varying or re.search(r"[<>=]", re.sub(r"\(.*\)|`[^`]*`", "", f"{varying} {ids}")):
            raise InputError(
                f"Cannot read {term}. For random effects, write (1 | g) or (1 + x | g). "
                f"For a logical or, write I{term}."
            )
        groupings = _groupings(ids.removeprefix("|").strip(), term, columns)
        found += [BarredTerm(term, varying, own, not ids.startswith("|")) for own in groupings]
        rest, position = rest + before.removesuffix("+"), stop
    if not found:
        return right, []
    return (rest + right[position:]).strip().removeprefix("+").strip() or "1", found


def distinct_groupings(groupings: Sequence[GroupTerm]) -> tuple[GroupTerm, ...]:
    """In their first spelling, since a:b is b:a."""
    first = {frozenset(own): own for own in reversed(groupings)}
    return tuple(own for own in dict.fromkeys(groupings) if own in first.values())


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
