"""Text for editors and spreadsheets: reading their encodings, and escaping their formulas."""

import codecs
import logging
import re
from pathlib import Path

from cender.core.errors import CenderError

WORKBOOK_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # .xlsx and .ods; .xls
# Where the decimal mark is a comma, Excel splits our lines at semicolons and so misses their
# quotes. A cell can therefore also begin in the middle of a text.
_CELL_START = r"(?:^|(?<=[;\t\r\n]))"
# Text with an apostrophe of its own gets a second, so that removing one always restores it.
# Spreadsheets in East Asia also take the full-width signs.
_FORMULA = r"""(?=['"\s]*[-+=@\uff0d\uff0b\uff1d\uff20])"""
_UNESCAPED, _ESCAPED = re.compile(_CELL_START + _FORMULA), re.compile(f"{_CELL_START}'{_FORMULA}")
# A user's own columns are kept as text, even those of numbers. A sign alone is no formula either.
_HARMLESS = re.compile(r"'* *[-+](?:(?:[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+)(?:[eE][-+]?[0-9]+)?%?)? *")

log = logging.getLogger(__name__)


def _detect_encoding(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if 0 in data[:2]:
        return "utf-16-le" if data[0] else "utf-16-be"
    return "utf-8-sig"


def read_text(path: Path) -> str:
    if not path.is_file():
        raise CenderError(f"{path} is not a file that exists; check the path.")
    data = path.read_bytes()
    if data.startswith(WORKBOOK_SIGNATURES):
        raise CenderError(
            f"{path} is not a text file but a workbook or archive; in Excel, choose Save As and "
            "CSV UTF-8."
        )
    try:
        text, legacy = data.decode(_detect_encoding(data)), False
    except UnicodeDecodeError:
        text, legacy = data.decode("cp1252", errors="replace"), True
    if "\0" in text:
        raise CenderError(f"{path} is not a text file; save tables as CSV.")
    if legacy:
        log.warning("%s is not Unicode, so its accents were read as Windows-1252.", path)
    return text.rstrip("\x1a")


def escape_formula(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    return text if _HARMLESS.fullmatch(text) else _UNESCAPED.sub("'", text)


def unescape_formula(text: str) -> str:
    return text if "'" not in text or _HARMLESS.fullmatch(text) else _ESCAPED.sub("", text)
