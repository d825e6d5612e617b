"""Faults of acquisition, done to the pixels of any recording in a random strength and place."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cender.core.types import Array, VoxelSize

Generator = np.random.Generator


@dataclass(frozen=True)
class FaultyRecording:
    pixels: Array  # (T, C, Z, Y, X), or a run of planes
    cure: dict[str, Any]  # the settings that undo the fault
    settings: dict[str, Any] = field(default_factory=dict)  # with which a user would read it


def swap_channels(pixels: Array, voxel: VoxelSize, rng: Generator) -> FaultyRecording:
    return FaultyRecording(pixels[:, ::-1], {"channels.reference": 1, "channels.activity": 0})


def scan_back_and_forth(pixels: Array, voxel: VoxelSize, rng: Generator) -> FaultyRecording:
    faulty = pixels.copy()
    faulty[1::2] = pixels[1::2, :, ::-1]
    return FaultyRecording(faulty, {"reading.reversed": "odd"})


def _as_planes(pixels: Array, rng: Generator) -> tuple[Array, dict[str, Any]]:
    """Return one run of planes, whose channels alternate by the plane or by the volume."""
    _, channels, slices, *plane = pixels.shape
    settings: dict[str, Any] = {"reading.slices": slices}
    if channels > 1:
        settings |= {"reading.channels": channels, "axes": str(rng.choice(["TZCYX", "TCZYX"]))}
    ordered = pixels.swapaxes(1, 2) if settings.get("axes") == "TZCYX" else pixels
    return ordered.reshape(-1, *plane), settings


def slip_planes(pixels: Array, voxel: VoxelSize, rng: Generator) -> FaultyRecording:
    """Lose up to three planes, or store one twice."""
    (planes, settings), each = _as_planes(pixels, rng), pixels.shape[1] * pixels.shape[2]
    t, gained = int(rng.integers(2, len(pixels) - 3)), int(rng.choice([-1, -1, -2, -3, 1]))
    at = t * each + int(rng.integers(each // 4, 3 * each // 4 - 2))
    faulty = np.concatenate([planes[:at], planes[at - gained :]])
    return FaultyRecording(faulty, {"reading.slips": [[t, gained]]}, settings)


def miscount_slices(pixels: Array, voxel: VoxelSize, rng: Generator) -> FaultyRecording:
    slices, (planes, settings) = pixels.shape[2], _as_planes(pixels[:, :1], rng)
    settings["reading.slices"] = slices + int(rng.choice([-2, -1, 1, 2]))
    return FaultyRecording(planes, {"reading.slices": slices}, settings)


def add_flyback(pixels: Array, voxel: VoxelSize, rng: Generator) -> FaultyRecording:
    """Add two to four planes at one end, each smeared over a part of the way back."""
    count, end = int(rng.integers(2, 5)), str(rng.choice(["first", "last"]))
    parts = np.array_split(pixels, count, axis=2)[::-1]
    planes = np.stack([part.mean(axis=2) for part in parts], axis=2).astype(pixels.dtype)
    faulty = np.concatenate([planes, pixels] if end == "first" else [pixels, planes], axis=2)
    return FaultyRecording(faulty, {f"reading.drop_{end}": count})


def share_frames(pixels: Array, voxel: VoxelSize, rng: Generator) -> FaultyRecording:
    """Put the channels side by side, a few pixels out of line. One channel gets a dimmer twin."""
    layout = str(rng.choice(["left_right", "top_bottom"])) + "_mirrored" * int(rng.integers(2))
    axis, first = -1 if layout.startswith("left") else -2, pixels[:, :1]
    second = pixels[:, 1:2] if pixels.shape[1] > 1 else np.roll(first, 1, axis=0) // 2
    second = np.roll(second, rng.integers(-8, 9, 2), axis=(-2, -1))
    second = np.flip(second, axis) if layout.endswith("mirrored") else second
    return FaultyRecording(np.concatenate([first, second], axis), {"reading.split": layout})


def misstate_voxels(pixels: Array, voxel: VoxelSize, rng: Generator) -> FaultyRecording:
    """Claim pixels that are 2.5 to 4 times too large or too small."""
    factor = rng.uniform(2.5, 4) ** rng.choice([-1, 1])
    stated = (voxel.x * factor, voxel.y * factor, voxel.z)
    return FaultyRecording(pixels, {"voxel_size": list(voxel)}, {"voxel_size": stated})


FAULTS: dict[str, Callable[[Array, VoxelSize, Generator], FaultyRecording]] = {
    "activity channel first": swap_channels,
    "back-and-forth scan": scan_back_and_forth,
    "dropped or repeated frame": slip_planes,
    "wrong number of slices": miscount_slices,
    "fly-back": add_flyback,
    "split view": share_frames,
    "wrong pixel size": misstate_voxels,
}
