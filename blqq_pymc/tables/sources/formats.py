"""Choose a file's reader."""

import os

from blqq_pymc.errors import warn
from blqq_pymc.tables.options import ReadOptions
from blqq_pymc.tables.sources.content import load_content
from blqq_pymc.tables.sources.signatures import detect_format
from blqq_pymc.tables.sources.source import Source

_APPLIES_TO = {
    "delimiter": ("csv", "tsv"),
    "encoding": ("csv", "tsv", "stata", "spss", "sas", "xpt"),
    "header_row": ("csv", "tsv", "excel"),
    "sheet": ("excel",),
}


def open_file(path: str | os.PathLike[str], options: ReadOptions) -> Source:
    content = load_content(path)
    form = options.format or detect_format(content)
    for field, forms in _APPLIES_TO.items():
        if getattr(options, field) is not None and form not in forms:
            warn(f"The {field} option has no effect on {content.title}, which is in {form} format.")
    # Each reader is imported on demand, along with its library.
    if form in ("csv", "tsv"):
        from blqq_pymc.tables.sources.delimited import DelimitedSource

        return DelimitedSource(content, options)
    if form == "excel":
        from blqq_pymc.tables.sources.workbook import WorkbookSource

        return WorkbookSource(content, options)
    if form == "parquet":
        from blqq_pymc.tables.sources.parquet import ParquetSource

        return ParquetSource(content)
    from blqq_pymc.tables.sources.statistical import StatisticalSource

    return StatisticalSource(content, form, options.encoding)
