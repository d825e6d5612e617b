"""One volume, measured at its neurons."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cender.core.types import UNKNOWN, Array, Points, Regions, VoxelSize
from cender.traces.apertures import apertures, mapped_regions, reach_of
from cender.traces.bodies import Bodies
from cender.traces.calibration import Calibration
from cender.traces.intensities import background
from cender.traces.refining import completed
from cender.traces.saturation import clipping_level
from cender.traces.settings import TraceSettings
from cender.traces.surroundings import surroundings
from cender.traces.unmixing import own_light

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
    offset = background(volume) if settings.method == "mean" else np.nan
    reach = reach_of(bodies.centres, regions, settings.radius)
    level = settings.saturation
    if level == "auto":
        level = clipping_level(bodies.cut_out(volume, voxel, reach + voxel)[0])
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


def in_each_channel(
    volumes: Sequence[Array],
    voxel: VoxelSize,
    points: Points,
    calibration: Calibration,
    settings: TraceSettings,
) -> list[Measurements]:
    """Of the points that have an id: in the reference channel, then in the activity channel."""
    rows, regions = np.flatnonzero(points.ids != UNKNOWN), points.regions or Regions.empty()
    bodies, found = Bodies.alike(points.positions, calibration.sigmas), list[Measurements]()
    for volume in volumes:
        if found and calibration.transform is not None:
            bodies = bodies.mapped(calibration.transform)
            regions = mapped_regions(regions, calibration.transform)
        if settings.method == "fit":
            # Shapes come from the reference channel alone, so that activity cannot change them.
            bodies = completed(volume, voxel, bodies, keep_listed=bool(found))
        found.append(measurements(volume, voxel, bodies, rows, regions, settings))
    return found
