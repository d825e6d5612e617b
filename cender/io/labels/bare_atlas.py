"""Rows of name, x, y, z without a header, as Skuhersky et al. 2022 publish their atlas."""

import re
from pathlib import Path

import pandas as pd

from cender.core.errors import CenderError
from cender.io.text import read_text

NUMBER = r"""\s*"?([-+]?\d+(?:[.,]\d+)?(?:[eE][-+]?\d+)?)"?\s*"""


def _row(line: str) -> tuple[str, ...] | None:
    for delimiter in ",;\t":
        number = NUMBER.replace("[.,]", "[.]") if delimiter == "," else NUMBER
        pattern = rf"""\s*"?([A-Za-z][\w?]*)"?\s*(?:{delimiter}{number})(?:{delimiter}{number})"""
        if found := re.fullmatch(rf"{pattern}(?:{delimiter}{number}){delimiter}*", line):
            return found.groups()
    return None


def bare_atlas(path: Path) -> pd.DataFrame | None:
    """None unless the file starts with such a row."""
    if path.suffix.lower() not in (".csv", ".tsv", ".txt") or not path.is_file():
        return None
    lines = [(n, it) for n, it in enumerate(read_text(path).splitlines(), 1) if it.strip(",; \t")]
    if not lines or _row(lines[0][1]) is None:
        return None
    rows = {number: _row(line) for number, line in lines}
    if bad := [number for number, row in rows.items() if row is None]:
        raise CenderError(f"{path}, line {bad[0]}: it should be a name and x, y, z; correct it.")
    return pd.DataFrame(list(rows.values()), columns=["name", "x", "y", "z"])
