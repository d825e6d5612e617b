"""Text files in the encodings that editors and spreadsheets use."""

import codecs
import logging
from pathlib import Path

from cender.core.errors import CenderError

WORKBOOK_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # .xlsx and .ods; .xls

log = logging.getLogger(__name__)


def _marked_encoding(data: bytes) -> str:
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
        text, legacy = data.decode(_marked_encoding(data)), False
    except UnicodeDecodeError:
        text, legacy = data.decode("cp1252", errors="replace"), True
    if "\0" in text:
        raise CenderError(f"{path} is not a text file; save tables as CSV.")
    if legacy:
        log.warning("%s is not Unicode, so its accents were read as Windows-1252.", path)
    return text.rstrip("\x1a")
