"""Choose a file's reader: by its first bytes, since names often mislead."""

import os
import re

from blqq_pymc.errors import warn
from blqq_pymc.tables.content import Content, head, load_content
from blqq_pymc.tables.options import ReadOptions
from blqq_pymc.tables.source import Source

_SIGNATURES = {
    "excel": rb"PK\x03\x04|\xd0\xcf\x11\xe0",
    "parquet": rb"PAR1\x15",
    "stata": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01",
    "spss": rb"\$FL[23]",
    "sas": rb"\x00{12}\xc2\xea\x81\x60",
    "xpt": rb"HEADER RECORD\*{7}LIB",
}
# Not .xls, which many programs put on plain text.
_SUFFIXES = {
    ".xlsx": "excel",
    ".ods": "excel",
    ".parquet": "parquet",
    ".dta": "stata",
    ".sav": "spss",
    ".sas7bdat": "sas",
    ".xpt": "xpt",
}
_APPLIES_TO = {"delimiter": ("csv", "tsv"), "header_row": ("csv", "tsv", "excel"), "sheet": ("excel",)}


def open_file(path: str | os.PathLike[str], options: ReadOptions) -> Source:
    content = load_content(path)
    form = options.format or _detect(content)
    for field, forms in _APPLIES_TO.items():
        if getattr(options, field) is not None and form not in forms:
            warn(f"The {field} option has no effect on {content.title}, which is in {form} format.")
    # Each reader is imported on demand, along with its library.
    if form in ("csv", "tsv"):
        from blqq_pymc.tables.delimited import DelimitedSource

        return DelimitedSource(content, options)
    if form == "excel":
        from blqq_pymc.tables.workbook import WorkbookSource

        return WorkbookSource(content, options)
    if form == "parquet":
        from blqq_pymc.tables.parquet import ParquetSource

        return ParquetSource(content)
    from blqq_pymc.tables.statistical import StatisticalSource

    return StatisticalSource(content, form, options.encoding)


def _detect(content: Content) -> str:
    start = head(content.data, 64)
    for form, signature in _SIGNATURES.items():
        if re.match(signature, start):
            return form
    return _SUFFIXES.get(content.suffix, "csv")
