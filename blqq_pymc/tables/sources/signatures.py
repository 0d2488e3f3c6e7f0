"""Recognise a file by its first bytes, since names often mislead."""

import re

from blqq_pymc.errors import InputError
from blqq_pymc.tables.sources.content import Content, head

_SAS_START = rb"\x00{12}\xc2\xea\x81"
_READABLE = {
    # Zipped, in a compound file, or as the bare records of Excel 2 to 4.
    "excel": rb"PK\x03\x04|\xd0\xcf\x11\xe0|\x09[\x00\x02\x04\x08][\x04\x06\x08\x10]\x00",
    "parquet": rb"PAR1\x15",
    "stata": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01",
    "spss": rb"\$FL[23]",
    "sas": _SAS_START + rb"\x60",
    "xpt": rb"HEADER RECORD\*{7}LIB",
}
_AS_TABLE = "Save the table as CSV or Parquet."
# What each is, and what to do about it.
_UNREADABLE = {
    rb"ARROW1\x00|FEA1\x00|\xff{4}..\x00\x00": ("a Feather or Arrow file", _AS_TABLE),
    rb"RD[ABX][23]\n|[XB]\n(\x00{3}[\x02\x03]|[\x02\x03]\x00{3})|A\n[23]\n\d{6}\n": (
        "an R data file",
        "Save the table from R with write.csv or arrow::write_parquet.",
    ),
    _SAS_START + rb"\x63": ("a SAS catalogue of formats", "Give the .sas7bdat file that it belongs to."),
    rb"\*\*COMPRESSED\*\*|LIB CONTROL ": (
        "a SAS CPORT file",
        "Restore it with PROC CIMPORT, and give the .sas7bdat file.",
    ),
    rb".{8}ENCRYPTED(SAV|SPS|SPV)": ("an SPSS file locked with a password", "Save it without one."),
    rb"\x80[\x02-\x05]": ("a Python pickle, which could run code if it were opened", _AS_TABLE),
    rb"\x93NUMPY": ("a NumPy array", _AS_TABLE),
    rb"MATLAB \d\.\d MAT-file": ("a MATLAB file", _AS_TABLE),
    rb"\x89HDF\r\n|CDF[\x01\x02\x05]": (
        "an HDF5 or netCDF file, such as a saved fit",
        "Give a table instead.",
    ),
    rb"SQLite format 3\x00": ("an SQLite database", _AS_TABLE),
    rb".{8}DUCK.\x00": ("a DuckDB database", _AS_TABLE),
    rb"\x00\x01\x00\x00Standard (Jet|ACE) DB": ("an Access database", _AS_TABLE),
    rb"[\x03\x30\x83\x8b\xf5].[\x01-\x0c][\x01-\x1f]...\x00": ("a dBase file", _AS_TABLE),
    rb"Obj\x01|ORC[\x00-\x08\x0a\x11]\x00": ("an Avro or ORC file", _AS_TABLE),
    rb"7z\xbc\xaf|Rar!\x1a|.{257}ustar(\x00|  \x00)": (
        "a 7z, RAR or tar archive",
        "Unpack it and give the path of one table.",
    ),
}
# Not .xls, which many programs put on plain text.
_SUFFIXES = dict.fromkeys((".xlsx", ".xlsm", ".xlsb", ".ods"), "excel") | {
    ".parquet": "parquet",
    ".dta": "stata",
    ".sav": "spss",
    ".zsav": "spss",
    ".por": "spss",
    ".sas7bdat": "sas",
    ".xpt": "xpt",
}


def detect_format(content: Content) -> str:
    start = head(content.data, 512)
    for form, signature in _READABLE.items():
        if re.match(signature, start):
            return form
    for signature, (kind, remedy) in _UNREADABLE.items():
        if re.match(signature, start, re.DOTALL):
            raise InputError(f"Cannot read {content.title}: it is {kind}. {remedy}")
    return "spss" if is_spss_portable(content) else _SUFFIXES.get(content.suffix, "csv")


def is_spss_portable(content: Content) -> bool:
    """Its mark follows a banner and a table of characters, in lines of 80 that may break anywhere."""
    start = head(content.data, 512).translate(None, b"\r\n")
    return bool(re.search(rb"0123456789ABCDEF.*SPSSPORT", start))
