"""Aligning the behaviour camera's centrelines with a recording, and bending neurons back."""

import logging
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cender.config import Config
from cender.core.errors import CenderError
from cender.core.paths import as_path
from cender.core.progress import progress
from cender.core.types import Array, Recording
from cender.geometry import affine
from cender.geometry.curves import resample_evenly
from cender.inputs.provenance import find_manifest
from cender.io.centrelines import (
    CENTRELINES,
    FRAMES,
    Table,
    read_centrelines,
    read_frames,
    read_times,
)
from cender.io.point_pairs import read_pairs
from cender.io.recordings.slices import kept_slices
from cender.io.tables import BOX, DECIMALS, ELLIPSOID, XYZ, rows_by_volume
from cender.posture.bend_map import BendMap
from cender.posture.clocks import (
    Clock,
    background_level,
    find_flashes,
    fit_clock,
    interpolate_centrelines,
)

MAX_PAIR_ERROR = 2.0  # pixels of the behaviour movie, from where the map puts it
MAX_CENTRELINE_POINTS = 50  # of a centreline; more would trace a skeleton's pixels

log = logging.getLogger(__name__)


class AlignedCentrelines(NamedTuple):
    centrelines: Array  # (T, Z, N) in the recording's µm; NaN for a volume that lacks any
    rate: float  # volumes per second
    facts: dict[str, Any]  # for the manifest


def centreline_files(source: Table) -> dict[str, Table]:
    """Return the table of centrelines, and that of frames if `cender centreline` wrote both."""
    if isinstance(source, pd.DataFrame):
        return {"centrelines": source}
    path, is_ours = as_path(source), FRAMES in find_manifest(source).get("files", {})
    table = path / CENTRELINES if path.is_dir() else path
    return {"centrelines": table} | ({"frames": table.with_name(FRAMES)} if is_ours else {})


def _fit_camera_map(pairs: Table, recording: Recording) -> tuple[Array, float]:
    """Return the map from the behaviour movie to the recording, and its median error in µm."""
    sheet, behaviour, targets = read_pairs(pairs, recording.extent)
    for points in behaviour, targets:
        if np.linalg.eigvalsh(np.cov(points[:, :2].T, bias=True))[0] <= affine.MIN_SPREAD**2:
            raise CenderError(
                f"The points of {sheet.name} lie on a line; spread them over the view."
            )
    transform = affine.fit_affine(behaviour, targets)
    residuals = affine.measure_residuals(transform, behaviour, targets)
    if residuals.max() > MAX_PAIR_ERROR * np.linalg.norm(transform[:2, :2], 2):
        raise CenderError(
            f"{sheet.name}, line {sheet.cells.index[residuals.argmax()]}: this point is "
            f"{residuals.max():.1f} µm from where the map of all {len(residuals)} puts it. Check "
            "that each line has one point as both cameras see it."
        )
    return transform, float(np.median(residuals))


def _slice_seconds(
    recording: Recording, times: Table | None, config: Config
) -> tuple[Array, float]:
    """Return when each (T, Z) slice was taken, and the seconds from one volume to the next."""
    count, slices, reading = len(recording), recording.shape[2], config.reading
    period = 1 / recording.rate if recording.rate else None
    if times is not None:
        starts = read_times(times, count, slices)
        period = float(np.median(np.diff(starts.mean(axis=1)))) if count > 1 else period
    if period is None:
        raise CenderError(
            f"{recording.name} does not state its rate; give rate= per second, or times=."
        )
    if times is None:
        starts = period * np.arange(count)[:, None]
    if starts.shape[1] == slices:
        return starts, period
    stored = slices + reading.drop_first + reading.drop_last
    shares = np.tile(np.array(kept_slices(stored, reading)) / stored, (count, 1))
    if reading.reversed != "none":
        backwards = slice(int(reading.reversed == "odd"), None, 2)
        shares[backwards] = shares[backwards, ::-1]
    return starts + period * config.unbend.scan_share * shares, period


def _frame_seconds(count: int, stated: Array, times: Table | None, config: Config) -> Array:
    if times is not None:
        return read_times(times, count)[:, 0]
    if config.unbend.frame_rate:
        return np.arange(count) / config.unbend.frame_rate
    if len(stated) < count or np.isnan(stated).any():
        raise CenderError(
            "The centrelines do not say when each frame was taken; give unbend.frame_rate= in "
            "frames per second, or frame_times=."
        )
    return stated


def _fit_clock(
    recording: Recording, moments: Array, seconds: Array, brightness: Array, config: Config
) -> Clock:
    if not config.unbend.flashes:
        return Clock(config.unbend.delay)
    if config.unbend.delay:
        raise CenderError("Give unbend.flashes=true or unbend.delay=, not both.")
    if len(brightness) != len(seconds):
        raise CenderError(
            "unbend.flashes needs the brightness of each frame; give the folder that "
            "`cender centreline` wrote as centrelines=."
        )
    volumes = progress(range(len(recording)), "Looking for flashes")
    levels = np.array(
        [background_level(recording.read(t, config.channels.reference)) for t in volumes]
    )
    return fit_clock(
        find_flashes(seconds[:, None], brightness[:, None]), find_flashes(moments, levels)
    )


def align_centrelines(
    recording: Recording, tables: dict[str, Any], config: Config
) -> AlignedCentrelines:
    """Align the centrelines. `tables` has `centreline_files`, pairs, times and frame_times."""
    frames, lines = read_centrelines(tables["centrelines"])
    if lines.shape[1] > MAX_CENTRELINE_POINTS:
        lines = np.array([resample_evenly(line, line, MAX_CENTRELINE_POINTS) for line in lines])
    transform, error = _fit_camera_map(tables["pairs"], recording)
    points = np.stack([lines.real, lines.imag, 0 * lines.real], -1)
    lines = affine.apply_affine(transform, points) @ [1, 1j, 0]

    stated, brightness = read_frames(tables["frames"]) if "frames" in tables else np.empty((2, 0))
    frame_count = max(frames[-1] + 1, len(stated))
    seconds = _frame_seconds(frame_count, stated, tables["frame_times"], config)
    moments, period = _slice_seconds(recording, tables["times"], config)
    clock = _fit_clock(recording, moments, seconds, brightness, config)
    seconds = clock(seconds[frames])
    centrelines = interpolate_centrelines(lines, seconds, moments, config.unbend.longest_gap)
    centrelines = centrelines.astype(np.complex64)
    is_blank = ~np.isfinite(centrelines).all(axis=(1, 2))
    centrelines[is_blank] = np.nan
    spans = (
        f"The centrelines are of {seconds[0]:.2f} to {seconds[-1]:.2f} s, and the recording of "
        f"{moments.min():.2f} to {moments.max():.2f} s"
    )
    if is_blank.all():
        raise CenderError(
            f"{spans}, so no volume has them; check the rates, times and unbend.delay."
        )
    if is_blank.any():
        log.warning(
            "%d of the %d volumes, from t=%d, have no centreline and are left blank. %s.",
            *(is_blank.sum(), is_blank.size, is_blank.argmax(), spans),
        )
    cameras = {"map": transform[:2, [0, 1, 3]].tolist(), "median_error": error}
    blank = np.flatnonzero(is_blank).tolist()
    facts = {"cameras": cameras, "clock": clock._asdict(), "blank": blank}
    return AlignedCentrelines(centrelines, 1 / period, facts)


def _rebend_positions(table: pd.DataFrame, positions: Array, bend_map: BendMap) -> Array:
    raw = np.empty_like(positions)
    for t, rows in rows_by_volume(table).items():
        raw[rows] = bend_map.to_raw(t, positions[rows])
    return raw


def rebend_points(points: pd.DataFrame, bend_map: BendMap) -> pd.DataFrame:
    """Move points back to the raw recording. Their covariances no longer apply, and are dropped."""
    x, y, _ = _rebend_positions(points, points[XYZ].to_numpy(float), bend_map).round(DECIMALS).T
    return points.assign(x=x, y=y).drop(columns=ELLIPSOID[1:], errors="ignore")


def rebend_regions(regions: pd.DataFrame, bend_map: BendMap) -> pd.DataFrame:
    """Move boxes back to the raw recording. Each moves with its centre, and keeps its size."""
    boxes = regions[BOX].to_numpy(float)
    centres = np.column_stack([(boxes[:, :2] + boxes[:, 2:]) / 2, regions["z"]])
    moves = (_rebend_positions(regions, centres, bend_map) - centres)[:, :2]
    x0, y0, x1, y1 = (boxes + np.tile(moves, 2)).round(DECIMALS).T
    return regions.assign(x0=x0, y0=y0, x1=x1, y1=y1)
