"""The view that a notebook shows, which needs no plotting library."""

from blqq_pymc.fitted.record import Record
from blqq_pymc.report.findings import findings, heading
from blqq_pymc.report.rendering import render
from blqq_pymc.report.tables import summary_table
from blqq_pymc.system.turns import in_turn


@in_turn()
def notebook_html(record: Record) -> str:
    """The findings and the summary, without plots or checks."""
    return render(
        "notebook.html",
        heading=heading(record),
        warnings=record.warnings,
        findings=findings(record),
        summary=summary_table(record),
    )
