"""Gathering the neurons, traces and names that the export formats are written from."""

import logging
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from cender.config import Config
from cender.core.errors import CenderError
from cender.core.paths import as_path, is_path
from cender.core.results import Results
from cender.core.types import Array, Points, Recording
from cender.detection.extents import build_regions
from cender.detection.labelled import drawn_regions
from cender.inputs.behaviour import load_behaviour
from cender.inputs.checks import check_inside
from cender.inputs.names import NamesSource, load_shown_names
from cender.inputs.provenance import is_unedited, load_filled, source_of_ids, trace_files
from cender.inputs.table import LoadedTable, TableSource, load_table, table_files
from cender.io.behaviour import BY_VOLUME
from cender.io.centrelines import Table
from cender.io.exports.common import ExportData
from cender.io.grid import Grid
from cender.io.tables import read_intensities, read_traces, read_volume_times
from cender.tracking.tables import warn_of_odd_spacing

MAX_VOLUMES = 200_000  # nine hours at 6 volumes a second
TIME_TOLERANCE = 2e-6  # seconds; times.csv has six decimals
RERUN_ADVICE = "`cender run input=RECORDING neurons=RESULTS out=NEW` writes both together"

log = logging.getLogger(__name__)


def _merge_grids(loaded: LoadedTable, given: Grid) -> Grid:
    """Combine the grids. A file in µm must have been made with the `given` voxel size."""
    used, other = loaded.grid.voxel_size, given.voxel_size
    if not loaded.in_voxels and used and other and not np.allclose(used, other, rtol=1e-4):
        raise CenderError(
            f"These neurons were found with voxel_size={list(used)}, not {list(other)}; give that, "
            "and their own recording."
        )
    if loaded.grid.shape:
        given.require_shape(loaded.grid.shape[2:], "The input")
    return given | loaded.grid


def _add_missing_boxes(points: Points, t: int, grid: Grid, radius: float) -> Points:
    """Give square boxes to neurons that have none, or that were moved away from theirs."""
    step = grid.require_voxel("A box")[2]
    drawn = drawn_regions(points, t, step)
    unboxed = np.setdiff1d(np.arange(len(points)), drawn.neuron)
    if not len(unboxed):
        return replace(points, regions=drawn)
    depth = points.positions[:, 2].max() + radius
    slices = grid.shape[2] if grid.shape else max(int(depth / step), 0) + 2
    added = build_regions(points.positions[unboxed], np.full(2, 2 * radius), step, slices)
    return replace(points, regions=drawn + replace(added, neuron=unboxed[added.neuron]))


def _load_times(
    source: TableSource, loaded: LoadedTable, recording: Recording | None, volumes: int
) -> Array | None:
    if is_path(source) and (file := as_path(source) / "times.csv").is_file():
        return read_volume_times(file, volumes)
    if loaded.times is not None:
        return read_volume_times(loaded.times, volumes)
    own = None if recording is None else recording.read_times()
    is_whole = own is not None and len(own) == volumes and (np.diff(own) > 0).all()
    return own - own[0] if own is not None and is_whole else None


def _split_timing(seconds: Array | None, rate: float | None) -> tuple[float | None, Array | None]:
    """Return a rate if one gives these times, and otherwise the times themselves."""
    if seconds is None or seconds[-1] == 0:
        return rate, None
    t = np.arange(len(seconds))
    if t[-1] and np.allclose(seconds, t * seconds[-1] / t[-1], rtol=0, atol=TIME_TOLERANCE):
        own = float(t[-1] / seconds[-1])
        return rate if rate and np.isclose(rate, own, rtol=1e-4) else float(f"{own:.6g}"), None
    return None, seconds


def _load_estimates(source: TableSource) -> pd.DataFrame | None:
    with suppress(CenderError):  # only unedited results have them
        return load_filled(source)
    return None


def gather_export(
    source: TableSource,
    recording: Recording | None,
    config: Config,
    names: NamesSource | None = None,
) -> ExportData:
    files = trace_files(source)
    if files and not table_files(next(iter(files.values())).parent):
        raise CenderError(f"{source} has traces but not their neurons; {RERUN_ADVICE}.")
    stated = Grid.from_values(config.voxel_size, rate=config.rate)
    given = stated if recording is None else Grid.from_recording(recording)
    loaded = load_table(source, config, given)
    tables, grid = loaded.tables, _merge_grids(loaded, given)
    check_inside(tables.neurons, grid, "the recording")
    if tables.neurons.empty:
        raise CenderError("The input has no neurons, so there is nothing to export.")
    if shown := load_shown_names(names, source, tables.neurons):
        named = tables.neurons["id"].map(shown).fillna(tables.neurons.get("name", ""))
        tables = replace(tables, neurons=tables.neurons.assign(name=named))

    traces = files.get("traces", loaded.traces)
    intensities = source.intensities if isinstance(source, Results) else files.get("intensities")
    if files and source_of_ids(source) and not is_unedited(source):
        log.warning("neurons.csv was edited, so the traces may not fit it; %s.", RERUN_ADVICE)
    traces = None if traces is None else read_traces(traces)
    intensities = None if intensities is None else read_intensities(intensities)
    last = max([tables.neurons["t"].max(), *([] if traces is None else traces.index[-1:])])
    volumes = max(grid.shape[0] if grid.shape else 0, int(last) + 1)
    if volumes > MAX_VOLUMES:
        raise CenderError(f"The table has t={last}; t must count volumes from 0, not time.")

    by_volume = tables.volumes()
    warn_of_odd_spacing(list(by_volume.values()))

    def points_with_boxes(t: int) -> Points:
        return _add_missing_boxes(by_volume.get(t, Points.none()), t, grid, config.mask_radius)

    rate, times = _split_timing(_load_times(source, loaded, recording, volumes), grid.rate)
    grid, filled = replace(grid, rate=rate), _load_estimates(source)
    return ExportData(
        tables, volumes, grid, points_with_boxes, traces, intensities, recording, times, filled
    )


def add_behaviour(data: ExportData, source: TableSource, behaviour: Table | None) -> ExportData:
    """Add the given behaviour, or else any that `cender correlate` left in the results folder."""
    if behaviour is not None:
        return replace(data, behaviour=load_behaviour(behaviour, data.volumes, data.seconds))
    if is_path(source) and (file := as_path(source) / BY_VOLUME).is_file():
        return replace(data, behaviour=load_behaviour(file, data.volumes, None))
    return data
