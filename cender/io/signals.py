"""traces.csv and intensities.csv, read back."""

from pathlib import Path

import pandas as pd

from cender.core.errors import CenderError
from cender.io.sheets import Sheet

PARTS = ("", "_background", "_signal", "_error")
RAW = [*(role + part for role in ("reference", "activity") for part in PARTS), "ratio"]


def _sheet(source: Path | pd.DataFrame, known: list[str], name: str) -> Sheet:
    if isinstance(source, pd.DataFrame):
        return Sheet.from_frame(source, known, name)
    return Sheet.read(source, known, least_known=1)


def traces_table(source: Path | pd.DataFrame) -> pd.DataFrame:
    """Indexed by t, with a column for each id."""
    sheet = _sheet(source, ["t"], "the traces")
    sheet.require("t")
    ids = sheet.cells.columns.drop("t")
    if other := [heading for heading in ids if not heading.isdecimal()]:
        raise CenderError(f"{sheet.name} has a column {other[0]}, which is no id; remove it.")
    t = pd.Index(sheet.whole_numbers("t", 0))
    sheet.refuse(t.duplicated(), "t", "which an earlier row has; remove one")
    return pd.DataFrame({int(id): sheet.measurements(id) for id in ids}, t).sort_index()


def intensities_table(source: Path | pd.DataFrame) -> pd.DataFrame:
    sheet = _sheet(source, ["t", "id", *RAW], "the intensities")
    sheet.require("t", "id", "reference")
    keys = {column: sheet.whole_numbers(column, 0) for column in ("t", "id")}
    table = pd.DataFrame(keys | {c: sheet.measurements(c) for c in RAW if c in sheet})
    if "filled" in sheet:
        table["filled"] = (sheet.cells["filled"].astype(str).str.lower() == "true").to_numpy()
    return table
