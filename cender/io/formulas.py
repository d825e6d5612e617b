"""Text that a spreadsheet would run as a formula, guarded by an apostrophe that we can remove."""

import re

import pandas as pd

# Where the decimal mark is a comma, Excel splits our lines at semicolons and so misses their
# quotes. A cell can therefore also begin in the middle of a text.
_CELL_START = r"(?:^|(?<=[;\t\r\n]))"
# Text with an apostrophe of its own gets a second, so that removing one always restores it.
# Spreadsheets in East Asia also take the full-width signs.
_FORMULA = r"""(?=['"\s]*[-+=@\uff0d\uff0b\uff1d\uff20])"""
_UNGUARDED, _GUARDED = re.compile(_CELL_START + _FORMULA), re.compile(f"{_CELL_START}'{_FORMULA}")
# A user's own columns are kept as text, even those of numbers. A sign alone is no formula either.
_HARMLESS = re.compile(r"'* *[-+](?:(?:[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+)(?:[eE][-+]?[0-9]+)?%?)? *")


def guarded(text: str) -> str:
    return text if _HARMLESS.fullmatch(text) else _UNGUARDED.sub("'", text)


def unguarded(text: str) -> str:
    return text if "'" not in text or _HARMLESS.fullmatch(text) else _GUARDED.sub("", text)


def _guarded_column(column: pd.Series) -> pd.Series:
    if pd.api.types.is_numeric_dtype(column):
        return column
    texts = column.astype(str).where(column.notna(), "")
    changes = {text: safe for text in texts.unique() if (safe := guarded(text)) != text}
    return texts.map(lambda text: changes.get(text, text)) if changes else column


def without_formulas(frame: pd.DataFrame) -> pd.DataFrame:
    safe = pd.DataFrame({at: _guarded_column(it) for at, (_, it) in enumerate(frame.items())})
    return safe.set_axis([guarded(str(heading)) for heading in frame.columns], axis=1)
