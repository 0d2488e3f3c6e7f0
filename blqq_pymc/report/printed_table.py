"""A DataFrame whose text stays text in every format that pandas writes."""

from __future__ import annotations

import numbers
import re
import sys
from collections.abc import Callable
from typing import Any

import pandas as pd

from blqq_pymc.system.output import inert

_LATEX = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "≤": r"$\le$",
    "≥": r"$\ge$",
    "[": "{[}",  # or at the start of a line it would be an argument of the line break before it
    "*": "{*}",
    **{mark: f"\\{mark}" for mark in "&%$#_{}"},
}
_MARKDOWN = re.compile(r"[\\`*_\[\]<>|&$~]")


class PrintedTable(pd.DataFrame):
    """pandas leaves LaTeX, Markdown and spreadsheet formulas in cells as they are. This table does not.

    To get pandas' own methods back, use `pd.DataFrame(table)`.
    """

    @property
    def _constructor(self) -> type[PrintedTable]:
        return PrintedTable

    def to_latex(self, buf: Any = None, **options: Any) -> Any:
        options.pop("escape", None)  # doing it twice would print the backslashes
        return self._escaped(_for_latex).to_latex(buf, escape=False, **options)

    def to_markdown(self, buf: Any = None, **options: Any) -> Any:
        # tabulate would rewrite a level such as "01" or "1e3" as a number.
        return self._escaped(_for_markdown).to_markdown(buf=buf, **{"disable_numparse": True} | options)

    def to_csv(self, path_or_buf: Any = None, **options: Any) -> Any:
        return self._escaped(inert).to_csv(path_or_buf, **options)

    def to_excel(self, excel_writer: Any, **options: Any) -> None:
        self._escaped(lambda text: inert(text) if text.startswith("=") else text).to_excel(
            excel_writer, **options
        )

    def to_html(self, buf: Any = None, **options: Any) -> Any:
        with pd.option_context("display.html.use_mathjax", False):
            return pd.DataFrame(self).to_html(buf, **options)

    def _repr_html_(self) -> Any:
        with pd.option_context("display.html.use_mathjax", False, "display.max_colwidth", sys.maxsize):
            return super()._repr_html_()

    def _escaped(self, escape: Callable[[str], Any]) -> pd.DataFrame:
        def cell(value: Any) -> Any:
            return escape(value) if isinstance(value, str) else value

        def level(value: Any) -> Any:
            return str(value) if isinstance(value, numbers.Real) else cell(value)  # or 0.75 is "0.750000"

        table = pd.DataFrame(self).map(cell).rename(index=level, columns=cell)
        table.index.names = list(map(cell, self.index.names))
        table.columns.names = list(map(cell, self.columns.names))
        return table


def _for_latex(text: str) -> str:
    escaped = "".join(_LATEX.get(character, character) for character in _one_line(text))
    escaped = re.sub(r"(?<![^\s(])-(?=\d)", "$-$", escaped)  # a minus sign
    return re.sub(r"-(?=-)", "-{}", escaped)  # which would be joined into a dash


def _for_markdown(text: str) -> str:
    return _MARKDOWN.sub(r"\\\g<0>", _one_line(text))


def _one_line(text: str) -> str:
    return " ".join(text.splitlines())
