"""Writing a verb's tables into a results folder, and reading them back."""

from collections.abc import Mapping
from pathlib import Path

import pandas as pd

from cender.core.results import Results
from cender.io.tables import COLUMNS, ELLIPSOID, open_table, write_table
from cender.store.outputs import OutputFolder

NEURON_FILES = ("neurons.csv", "regions.csv", "axes.csv")
TRACK_FILES = (*NEURON_FILES, "filled.csv", "volumes.csv", "to_label.csv")
MARKS_USED = "marks_used.csv"
TRACE_FILES = ("traces.csv", "intensities.csv", "times.csv", "calibration.csv")


def write_results(results: Results, folder: Path) -> None:
    for name, table in results.tables().items():
        write_table(table, folder / f"{name}.csv")


def _restore_text_columns(table: pd.DataFrame, file: Path) -> pd.DataFrame:
    """Read text again: pandas keeps a formula's escape, and takes 007 for 7 and NA for NaN."""
    numeric = {*COLUMNS, *ELLIPSOID} - {"animal", "name"}
    numbers = {name: table[name] for name in table.select_dtypes("number") if name in numeric}
    if len(numbers) == len(table.columns):
        return table
    return open_table(file).cells.reset_index(drop=True).assign(**numbers)


def _read_table(file: Path) -> pd.DataFrame:
    table = pd.read_csv(file, dtype={"flag": object})
    if len(table) and file.name in (*NEURON_FILES, MARKS_USED):
        return _restore_text_columns(table, file)
    if len(table):
        return table
    dtypes = dict.fromkeys(["t", "id", "neuron", "rank"], int) | {"reason": str, "filled": bool}
    dtypes["flag"] = object
    return table.astype({column: dtypes.get(column, float) for column in table})


def read_results(folder: Path, ids_from: str) -> Results:
    """Return what `run` returned, from the unedited files that it wrote."""
    files = [folder / name for name in (*TRACK_FILES, MARKS_USED, *TRACE_FILES)]
    tables = {file.stem: _read_table(file) for file in files if file.exists()}
    tables["traces"] = tables["traces"].rename(columns=lambda id: id if id == "t" else int(id))
    return Results(**tables, ids_from=ids_from)


def save_results(
    results: Results,
    output: OutputFolder | None,
    skipped: Mapping[int, str] | None = None,
    files: Mapping[str, bytes] | None = None,
) -> Results:
    """Write the tables and any other `files` into `output`, if there is one, and return them."""
    if output:
        output.record |= {"skipped": dict(sorted(skipped.items()))} if skipped else {}
        with output.writing() as folder:
            write_results(results, folder)
            for name, content in (files or {}).items():
                (folder / name).write_bytes(content)
    return results
