"""The tables that a verb returns, and their files in a results folder."""

from dataclasses import dataclass, fields
from pathlib import Path

import pandas as pd

from cender.io.tables import write_table
from cender.pipeline.outputs import OutputFolder

NEURON_FILES = ("neurons.csv", "regions.csv", "axes.csv")
TRACK_FILES = (*NEURON_FILES, "filled.csv", "volumes.csv", "to_label.csv")
TRACE_FILES = ("traces.csv", "intensities.csv")


@dataclass(frozen=True, kw_only=True)
class Results:
    """Each table is the CSV file of the same name (docs/files.md), or None if the verb has none."""

    neurons: pd.DataFrame | None = None
    regions: pd.DataFrame | None = None
    axes: pd.DataFrame | None = None
    filled: pd.DataFrame | None = None
    volumes: pd.DataFrame | None = None
    to_label: pd.DataFrame | None = None
    traces: pd.DataFrame | None = None
    intensities: pd.DataFrame | None = None
    ids_from: str | None = None  # "model" or "recording", where the verb gave identities


def write_results(results: Results, folder: Path) -> None:
    for field in fields(results):
        if isinstance(table := getattr(results, field.name), pd.DataFrame):
            write_table(table, folder / f"{field.name}.csv")


def saved(results: Results, output: OutputFolder | None) -> Results:
    if output:
        with output.writing() as folder:
            write_results(results, folder)
    return results
