"""What cender found in a recording: earlier results, or detections made as volumes are opened."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

import pandas as pd

from cender.config import Config
from cender.core.edits import Neuron
from cender.core.errors import CenderError
from cender.core.paths import as_path, is_path
from cender.core.results import MeanImage, Results
from cender.core.types import Points, Recording
from cender.detection.base import Detector
from cender.inputs.provenance import find_manifest
from cender.inputs.table import TableSource, load_for_recording
from cender.io import tables
from cender.io.sheets import Sheet
from cender.pipeline.detect import detect_one
from cender.store.results import MARKS_USED, load_mean
from cender.tracking.edits import rows_to_neurons

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Predictions:
    neurons: Callable[[int], list[Neuron]]
    axes: Callable[[int], tuple[float, ...] | None]
    source: TableSource | None = None
    table: pd.DataFrame = field(default_factory=pd.DataFrame)  # all the neurons, if they are known
    traces: pd.DataFrame = field(default_factory=pd.DataFrame)  # by t, with a column for each id
    to_label: tuple[int, ...] = ()  # volumes, the most useful first
    has_edits: bool = False  # whether they were tracked with labels
    has_marks: bool = False  # whether a tracker followed them from marks
    mean: MeanImage | None = None
    mean_neurons: tuple[Neuron, ...] = ()  # in µm of that image


def _get_axes(axes: pd.DataFrame | None, t: int) -> tuple[float, ...] | None:
    rows = [] if axes is None else axes.loc[axes["t"] == t, tables.AXES].to_numpy(float).tolist()
    return tuple(rows[-1]) if rows else None


def _read_if_present(file: Path, read: Callable[[Path], Any]) -> Any:
    return read(file) if file.is_file() else None


def _read_axes(file: Path) -> pd.DataFrame:
    return tables.parse_axes_table(tables.open_table(file))


def _read_ranks(file: Path) -> pd.DataFrame:
    sheet = Sheet.read(file, ["t", "reason", "rank"])
    return pd.DataFrame({column: sheet.whole_numbers(column, 0) for column in ("t", "rank")})


def _load_mean(source: TableSource, folder: Path | None) -> dict[str, Any]:
    found = load_mean(source, folder)
    return {"mean": found[0], "mean_neurons": tuple(rows_to_neurons(found[1]))} if found else {}


def load_predictions(source: TableSource, recording: Recording, config: Config) -> Predictions:
    folder = as_path(source) if is_path(source) else None
    folder = folder if folder and (folder / "neurons.csv").is_file() else None
    # The regions are not shown, and are several times longer.
    loaded = load_for_recording(recording, folder / "neurons.csv" if folder else source, config)
    table, axes, traces = loaded.tables.neurons, loaded.tables.axes, loaded.traces
    to_label = source.to_label if isinstance(source, Results) else None
    if folder:
        axes = _read_if_present(folder / "axes.csv", _read_axes)
        traces = _read_if_present(folder / "traces.csv", Path)
        to_label = _read_if_present(folder / "to_label.csv", _read_ranks)
    by_volume = tables.rows_by_volume(table)
    ranked = [] if to_label is None else to_label.sort_values("rank", kind="stable")["t"].tolist()
    return Predictions(
        lru_cache(256)(lambda t: rows_to_neurons(table.iloc[by_volume.get(t, [])])),
        lambda t: _get_axes(axes, t),
        source,
        table,
        pd.DataFrame() if traces is None else tables.read_traces(traces),
        tuple(dict.fromkeys(t for t in ranked if t < len(recording))),
        "labels" in find_manifest(source).get("inputs", {}),
        (folder / MARKS_USED).is_file()
        if folder
        else getattr(source, "marks_used", None) is not None,
        **_load_mean(source, folder),
    )


def detect_on_demand(detector: Detector, recording: Recording, config: Config) -> Predictions:
    @cache
    def detect(t: int) -> tables.NeuronTables:
        try:
            volume = recording.read(t, config.channels.reference)
            points = detect_one(volume, recording.voxel_size, detector, config)
        except (CenderError, OSError) as error:
            log.warning("Nothing was detected in volume %d. %s", t, error)
            points = Points.none()
        return tables.build_tables({t: points})

    neurons = lru_cache(256)(lambda t: rows_to_neurons(detect(t).neurons))
    return Predictions(neurons, lambda t: _get_axes(detect(t).axes, t))
