"""Nikon's ND2."""

from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import numpy as np

from cender.core.errors import import_extra
from cender.core.types import Array
from cender.io.axes import Image, Index, StatedVoxelSize, build_reader
from cender.io.recordings.common import DamagedFile, choose_image, reporting_damage
from cender.io.units import to_rate, to_um

FRAME_AXES, POSITION = "CYXS", "P"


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

    rate, last = None, outer.get("T", 1) - 1
    with suppress(Exception):  # the times are not vital
        start, end = (
            file.frame_metadata(frame_number({"T": t})).channels[0].time.relativeTimeMs
            for t in (0, last)
        )
        rate = to_rate((end - start) / max(last, 1), "ms")
    read = build_reader(list(outer.values()), list(within.values()), file.dtype, part)
    sizes = outer | within
    shape, axes = tuple(sizes.values()), "".join(sizes)
    voxel_size = _read_voxel_size(file)
    return Image(
        str(path), shape, file.dtype, read, axes, voxel_size, "ND2 metadata", "ND2", (path,), rate
    )
