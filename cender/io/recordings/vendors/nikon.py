"""Nikon's ND2."""

import math
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from cender.core.errors import import_extra
from cender.core.types import Array
from cender.io.axes import Image, Index, StatedVoxelSize, build_reader
from cender.io.recordings.common import DamagedFile, choose_image, reporting_damage
from cender.io.recordings.metadata import clean_names, with_lazy_times
from cender.io.units import to_um

FRAME_AXES, POSITION = "CYXS", "P"
JULIAN_DAY_OF_1970 = 2440587.5


def _is_placeholder(frame: Array) -> bool:
    """For a missing frame nd2 gives new zeros; a real one is a view of the file's bytes."""
    while isinstance(frame.base, np.ndarray):
        frame = frame.base
    return frame.base is None and not frame.any()


def _read_voxel_size(file: Any) -> StatedVoxelSize:
    """Give None for an axis that was never calibrated, where nd2 says 1 µm."""
    if file.is_legacy or not file.metadata.channels:
        return None, None, None
    volume = file.metadata.channels[0].volume
    sizes = zip(volume.axesCalibration, volume.axesCalibrated, strict=True)
    x, y, z = (to_um(size, "um") if calibrated else None for size, calibrated in sizes)
    return x, y, z


def _read_start(file: Any) -> float:
    """Count from 1970 if the file has a date, so that joined files keep the gaps between them."""
    stamp = file.frame_metadata(0).channels[0].time
    start = (stamp.absoluteJulianDayNumber - JULIAN_DAY_OF_1970) * 86400
    return start - stamp.relativeTimeMs / 1000 if 0 < start < 2**32 else 0


def load_nd2(path: Path, dataset: str | None, stack: ExitStack) -> Image:
    file = stack.enter_context(import_extra("nd2", "nd2", f"Reading {path}").ND2File(path))
    loops = {axis: size for axis, size in file.sizes.items() if axis not in FRAME_AXES}
    within = {axis: size for axis, size in file.sizes.items() if axis in FRAME_AXES}
    positions = [str(number) for number in range(loops.get(POSITION, 1))]
    position = choose_image(path, positions, dataset, "stage positions")
    outer = {axis: size for axis, size in loops.items() if axis != POSITION}

    def frame_number(place: dict[str, Any]) -> int:
        place = place | {POSITION: position}
        return int(
            np.ravel_multi_index([0, *(place.get(a, 0) for a in loops)], [1, *loops.values()])
        )

    def part(number: int, index: Index) -> Array:
        place = np.unravel_index(number, [1, *outer.values()])[1:]
        number = frame_number(dict(zip(outer, place, strict=True)))
        with reporting_damage(path):
            frame = file.read_frame(number)
            if not file.is_legacy and _is_placeholder(frame):
                raise DamagedFile(path, f"frame {number} is missing")
            return frame.reshape(tuple(within.values()))[index]

    start = cache(lambda: _read_start(file))

    def read_time(t: int) -> float:
        with suppress(Exception):  # the times are not vital
            stamp = file.frame_metadata(frame_number({"T": t})).channels[0].time
            return start() + stamp.relativeTimeMs / 1000
        return math.nan

    read = build_reader(list(outer.values()), list(within.values()), file.dtype, part)
    sizes = outer | within
    shape, axes = tuple(sizes.values()), "".join(sizes)
    voxel_size = _read_voxel_size(file)
    image = Image(
        str(path), shape, file.dtype, read, axes, voxel_size, "ND2 metadata", "ND2", (path,)
    )
    channels = [] if file.is_legacy else file.metadata.channels or []
    names = clean_names([channel.channel.name for channel in channels], sizes.get("C", 1))
    return with_lazy_times(replace(image, channel_names=names), outer.get("T", 1), read_time)
