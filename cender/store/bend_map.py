"""Writing a straightened recording's folder, and reading back its map."""

import zipfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from cender.core.errors import CenderError, one_line
from cender.core.progress import progress
from cender.core.types import Array, Recording, VoxelSize
from cender.io.manifests import MAP, read_manifest
from cender.io.tiff import write_hyperstack
from cender.posture.bend_map import BendMap

UNBENT_FILES = RECORDING, ARRAYS = "recording.tif", "map.npz"
FULL_SCALE = 2**16 - 1


def _find_offset_and_gain(recording: Recording) -> tuple[float, float]:
    """Return an offset and gain such that (intensity − offset) × gain fits into 16 bits."""
    first = recording.read(0, 0)
    if np.can_cast(first.dtype, np.uint16):
        return 0.0, 1.0
    volumes = (
        recording.read(t, channel)
        for t in progress(range(len(recording)), "Finding the range of intensities")
        for channel in range(recording.channels)
    )
    ranges = np.array([(volume.min(), volume.max()) for volume in volumes], float)
    low, high = min(ranges.min(), 0), ranges.max()
    # Half of the scale is left free, so that the brightest nucleus does not pass for clipped.
    return float(low), float(FULL_SCALE / 2 / (high - low)) if high > low else 1.0


def write_unbent(
    folder: Path, recording: Recording, bend_map: BendMap, rate: float
) -> dict[str, Any]:
    """Write the straightened recording and its map, and return their part of the manifest."""
    offset, gain = _find_offset_and_gain(recording)

    def read(t: int, channel: int) -> Array:
        straight = (bend_map.straighten_volume(t, recording.read(t, channel)) - offset) * gain
        return np.rint(straight).clip(0, FULL_SCALE).astype(np.uint16)

    shape = (*recording.shape[:3], *bend_map.shape)
    write_hyperstack(folder / RECORDING, replace(recording, shape=shape, read=read), rate)
    np.savez(folder / ARRAYS, centrelines=bend_map.centrelines, transforms=bend_map.transforms)
    return {"straight": {"shape": list(shape), "offset": offset, "gain": gain}}


def read_map(folder: Path) -> tuple[BendMap, dict[str, Any]]:
    """Return the map in a folder that `cender unbend` wrote, and its manifest."""
    if not (folder / MAP).is_file():
        raise CenderError(f"{folder} has no {MAP}; give the folder that `cender unbend` wrote.")
    manifest = read_manifest(folder / MAP)
    try:
        voxel = manifest["recording"]["voxel_size"]
        *_, rows, columns = manifest["straight"]["shape"]
        with (folder / ARRAYS).open("rb") as file, np.load(file) as arrays:
            centrelines, transforms = arrays["centrelines"], arrays["transforms"]
    except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise CenderError(
            f"The map in {folder} is damaged ({one_line(error)}); restore it, or unbend again."
        ) from None
    return BendMap(centrelines, transforms, VoxelSize(*voxel), (rows, columns)), manifest
