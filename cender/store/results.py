"""Writing a verb's tables into a results folder, and reading them back."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path

import pandas as pd
import tifffile

from cender.core.errors import CenderError, one_line
from cender.core.results import Finding, MeanImage, Results
from cender.core.types import VoxelSize
from cender.io.manifests import MEAN_FILES, MEAN_IMAGE, MEAN_NEURONS, RESULTS, read_manifest
from cender.io.tables import COLUMNS, ELLIPSOID, XYZ, open_table, write_pieces, write_table
from cender.store.outputs import OutputFolder

NEURON_FILES = ("neurons.csv", "regions.csv", "axes.csv")
TRACK_FILES = (*NEURON_FILES, "filled.csv", "volumes.csv", "to_label.csv")
MARKS_USED = "marks_used.csv"
TRACE_FILES = ("traces.csv", "intensities.csv", "times.csv", "calibration.csv")

log = logging.getLogger(__name__)


def _write_mean(mean: MeanImage, file: Path) -> None:
    voxel = mean.voxel_size
    # TIFF's own resolution is a rounded fraction, so the exact size is stated too.
    metadata = {"axes": "ZYX", "unit": "um", "spacing": voxel.z, "dx": voxel.x, "dy": voxel.y}
    resolution = 1 / voxel.x, 1 / voxel.y
    tifffile.imwrite(file, mean.image, imagej=True, resolution=resolution, metadata=metadata)


def read_mean(folder: Path) -> tuple[MeanImage, pd.DataFrame] | None:
    """Return a results folder's mean image and the neurons in it, or None if it lacks either."""
    if not all((folder / name).is_file() for name in MEAN_FILES):
        return None
    try:
        with tifffile.TiffFile(folder / MEAN_IMAGE) as file:
            image, stated = file.asarray(), file.imagej_metadata or {}
        voxel = VoxelSize(*(float(stated[key]) for key in ("dx", "dy", "spacing")))
    except (KeyError, ValueError, OSError) as error:
        raise CenderError(
            f"{folder / MEAN_IMAGE} is damaged, or was saved by another program "
            f"({one_line(error)}); move it away, or repeat the run."
        ) from None
    sheet = open_table(folder / MEAN_NEURONS)
    sheet.require("id", *XYZ)
    numbers = {"id": sheet.whole_numbers("id", 0)} | {axis: sheet.numbers(axis) for axis in XYZ}
    neurons = sheet.cells.reset_index(drop=True).assign(**numbers)
    return MeanImage(image.reshape(-1, *image.shape[-2:]), voxel), neurons


def load_mean(source: object, folder: Path | None) -> tuple[MeanImage, pd.DataFrame] | None:
    """Return the mean of `Results`, or of their folder. A damaged one is only warned of."""
    if isinstance(source, Results) and source.mean and source.mean_neurons is not None:
        return source.mean, source.mean_neurons
    try:
        return read_mean(folder) if folder else None
    except CenderError as error:  # naming and correcting can do without it
        log.warning("%s", error)
        return None


def write_results(results: Results, folder: Path) -> None:
    for name, table in results.tables().items():
        write_table(table, folder / f"{name}.csv")
    if results.mean is not None:
        _write_mean(results.mean, folder / MEAN_IMAGE)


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
    files = [folder / name for name in (*TRACK_FILES, MARKS_USED, MEAN_NEURONS, *TRACE_FILES)]
    tables = {file.stem: _read_table(file) for file in files if file.exists()}
    tables["traces"] = tables["traces"].rename(columns=lambda id: id if id == "t" else int(id))
    mean, _ = read_mean(folder) or (None, None)
    manifest = read_manifest(folder / RESULTS) if (folder / RESULTS).is_file() else {}
    findings = tuple(Finding(**finding) for finding in manifest.get("findings", ()))
    return Results(**tables, mean=mean, ids_from=ids_from, findings=findings)


def record_findings(findings: Sequence[Finding], output: OutputFolder) -> None:
    """Put the findings at the top of the folder's manifest."""
    if findings:
        output.record = {"findings": [asdict(finding) for finding in findings]} | output.record


def save_results(
    results: Results,
    output: OutputFolder | None,
    skipped: Mapping[int, str] | None = None,
    files: Mapping[str, bytes] | None = None,
    pieces: Mapping[str, Sequence[pd.DataFrame]] | None = None,
) -> Results:
    """Write the tables and any other `files` into `output`, if there is one, and return them.

    `pieces` are those of further tables, by name.
    """
    if output:
        output.record |= {"skipped": dict(sorted(skipped.items()))} if skipped else {}
        record_findings(results.findings, output)
        with output.writing() as folder:
            write_results(results, folder)
            for name, tables in (pieces or {}).items():
                write_pieces(tables, folder / f"{name}.csv")
            for name, content in (files or {}).items():
                (folder / name).write_bytes(content)
    return results
