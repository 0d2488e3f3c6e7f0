"""A fit as HTML: a whole page with plots and checks, or a short view for notebooks."""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING

from blqq_pymc.report.findings import findings, heading
from blqq_pymc.report.rendering import render
from blqq_pymc.report.tables import summary_table
from blqq_pymc.system.output import atomic_path

if TYPE_CHECKING:
    from blqq_pymc.result import Fit

__all__ = ["notebook_html", "write_report"]


def write_report(fit: Fit, path: str | os.PathLike[str]) -> Path:
    """Write one self-contained page, and return its path."""
    with atomic_path(path) as scratch:
        from blqq_pymc.report.page import page_html  # only the page needs matplotlib

        scratch.write_text(page_html(fit), encoding="utf-8")
    return Path(path).expanduser()


def notebook_html(fit: Fit) -> str:
    """The findings and the summary, without plots or checks."""
    return render(
        "notebook.html",
        heading=heading(fit),
        warnings=fit.warnings,
        findings=findings(fit),
        summary=summary_table(fit),
    )
