"""One channel of one volume, measured at its neurons."""

from dataclasses import dataclass

import numpy as np

from cender.core.types import Array, Regions, VoxelSize
from cender.traces.apertures import apertures, reach_of
from cender.traces.bodies import Bodies
from cender.traces.intensities import background
from cender.traces.saturation import clipping_level
from cender.traces.settings import TraceSettings
from cender.traces.unmixing import own_light, surroundings

PARTS = ("", "_background", "_signal", "_error")


@dataclass(frozen=True)
class Measurements:
    values: Array  # (N, 4) as in PARTS; NaN outside the volume
    saturated: Array  # (N,)


def measurements(
    volume: Array,
    voxel: VoxelSize,
    bodies: Bodies,
    rows: Array,
    regions: Regions,
    settings: TraceSettings,
) -> Measurements:
    """Of the bodies in `rows`, which must rise."""
    values, saturated = np.empty((len(bodies), len(PARTS))), np.zeros(len(bodies), bool)
    level = clipping_level(volume) if settings.saturation == "auto" else settings.saturation
    offset = background(volume) if settings.method == "mean" else np.nan
    reach = reach_of(bodies.centres, regions, settings.radius)
    for own, around in surroundings(volume, voxel, bodies, rows, reach):
        patches = around.patches
        masks = apertures(patches, voxel, bodies.centres, own, regions, settings.radius)
        counts = masks.sum(axis=(1, 2, 3))
        counts = np.where(counts, counts, np.nan)
        raw = patches.values.sum(axis=(1, 2, 3), where=masks, dtype=float) / counts + patches.floor
        if settings.method == "fit":
            signal, error, others = own_light(around, masks)
        else:
            signal, error, others = raw - offset, patches.noise / np.sqrt(counts), raw * 0 + offset
        values[own] = np.column_stack([raw, others, signal, error])
        values[own[np.isnan(counts)]] = np.nan
        if level is not None and level < np.inf:
            highest = patches.values.max(axis=(1, 2, 3), where=masks, initial=-np.inf)
            saturated[own] = highest + patches.floor >= level - 1e-6 * abs(level)
    return Measurements(values[rows], saturated[rows])
