"""Checks that a table's coordinates are in µm, and that its neurons belong to the recording."""

import logging
from contextlib import suppress

import numpy as np
import pandas as pd
from scipy.spatial import KDTree
from scipy.stats import median_abs_deviation

from cender.core.errors import CenderError
from cender.core.limits import MAX_NEURONS_PER_VOLUME
from cender.core.types import Array, Recording, VoxelSize
from cender.io.grid import Grid
from cender.io.tables import XYZ, rows_by_volume, volume_column
from cender.traces.intensities import average_in_spheres, estimate_background, is_on_peak

MIN_NEURONS_TO_CHECK = 5
MIN_SPAN = 2.0  # µm: five nuclei cannot fit in less
MAX_SPACING = 300.0  # µm between neighbours: five so far apart cannot fit in a worm
WIDE_SPACING = 5.5  # µm between neighbours; heads have 3 to 5
FAR_OUTSIDE, MAX_FAR_SHARE = 5.0, 0.1  # µm beyond the edge, and the share of neurons that may be
MIN_ON_PEAKS = 0.75  # share of the neurons; positions that miss the nuclei reach about a half
# A few could reach that by chance, so they must also stand out from the noise, and fewer will do.
FEW_NEURONS, MIN_ON_PEAKS_IF_FEW, MIN_SIGNAL_TO_NOISE = 20, 0.5, 2.0

log = logging.getLogger(__name__)


def _looks_like_slices(z: Array) -> bool:
    levels = np.unique(z)
    return len(levels) > 3 and (levels == np.rint(levels)).all() and np.median(np.diff(levels)) == 1


def check_scale(neurons: pd.DataFrame, grid: Grid, name: str) -> None:
    """Refuse coordinates that cannot be µm, judging by the volume with the most neurons."""
    volumes = neurons[volume_column(neurons)]
    sizes = volumes.value_counts()
    if not len(sizes) or sizes.iloc[0] < MIN_NEURONS_TO_CHECK:
        return
    if sizes.iloc[0] > MAX_NEURONS_PER_VOLUME:
        raise CenderError(
            f"Volume {sizes.index[0]} has {sizes.iloc[0]} neurons, and the most is "
            f"{MAX_NEURONS_PER_VOLUME}; check that the t column numbers the volumes."
        )
    positions = neurons.loc[volumes == sizes.index[0], XYZ].to_numpy(float)
    span = np.ptp(positions, axis=0).max()
    spacing = np.median(KDTree(positions).query(positions, 2)[0][:, 1])
    if 0 < span < MIN_SPAN:
        raise CenderError(
            f"The {len(positions)} neurons of a volume of {name} lie within {span:.2g} of each "
            "other, which cannot be µm; multiply fractions by the image's size in µm, or give "
            "table.units=mm."
        )
    if spacing > MAX_SPACING:
        raise CenderError(
            f"Neighbours in {name} are {spacing:.0f} apart, which cannot be µm; give "
            "table.units=nm, or convert them."
        )
    step = grid.voxel_size.z if grid.voxel_size else None
    suspect = spacing > WIDE_SPACING if step is None else abs(step - 1) > 0.01
    if suspect and _looks_like_slices(neurons["z"].to_numpy()):
        log.warning(
            "z in %s looks like slice numbers, but is read as µm. If the table is in voxels, add "
            "table.units=voxels.",
            name,
        )


def check_inside(neurons: pd.DataFrame, grid: Grid, name: str) -> None:
    """Refuse a table that cannot belong to the recording `name`, and warn of a few outliers."""
    if "t" not in neurons:
        raise CenderError(f"The table needs a t column to say which volume of {name}.")
    if grid.shape is None or grid.voxel_size is None:
        return
    if len(neurons) and neurons["t"].max() >= grid.shape[0]:
        raise CenderError(
            f"The table has t={neurons['t'].max()}, but {name} has {grid.shape[0]} volume(s), "
            "counted from 0; if the table counts from 1, add table.first_index=1."
        )
    positions, extent = neurons[XYZ].to_numpy(float), np.array(grid.shape[:1:-1]) * grid.voxel_size
    far = ((positions < -FAR_OUTSIDE) | (positions > extent + FAR_OUTSIDE)).any(axis=1)
    if far.sum() > MAX_FAR_SHARE * len(neurons):
        span = " × ".join(f"{length:.0f}" for length in extent)
        raise CenderError(
            f"{far.sum()} of the table's {len(neurons)} neurons lie outside the {span} µm of "
            f"{name}; x, y and z must be µm, not voxels (or add table.units=voxels), and "
            "voxel_size= must be right."
        )
    warn_if_outside(neurons, grid, name)


def warn_if_outside(neurons: pd.DataFrame, grid: Grid, name: str) -> None:
    """Warn of neurons outside the recording. One that the edge cuts may be a voxel beyond it."""
    if grid.shape is None or grid.voxel_size is None:
        return
    voxels = neurons[XYZ].to_numpy(float) / grid.voxel_size
    if (outside := ((voxels < -1) | (voxels > grid.shape[:1:-1])).any(axis=1)).any():
        first = neurons.iloc[outside.argmax()]
        log.warning(
            "%d of the %d neurons lie outside %s, the first in volume %s at x=%g, y=%g, z=%g µm. "
            "Check their units, and voxel_size=.",
            outside.sum(),
            len(neurons),
            name,
            *first[[volume_column(neurons), *XYZ]],
        )


def _is_above_noise(volume: Array, voxel: VoxelSize, positions: Array) -> Array:
    noise = median_abs_deviation(volume[:, ::3, ::3], axis=None, scale="normal")
    threshold = estimate_background(volume) + MIN_SIGNAL_TO_NOISE * noise
    return average_in_spheres(volume, voxel, positions, min(voxel)) > threshold


def describe_misplaced(recording: Recording, neurons: pd.DataFrame, channel: int) -> str | None:
    """Return a warning if the neurons do not lie on bright spots of this recording."""
    volumes, positions = list(rows_by_volume(neurons).items()), neurons[XYZ].to_numpy(float)
    volumes, voxel = volumes[:: -(-len(volumes) // 4) or 1], recording.voxel_size
    few = sum(len(rows) for _, rows in volumes) < FEW_NEURONS
    on_peaks: list[bool] = []
    for t, rows in volumes:
        with suppress(CenderError, OSError):  # measuring reports an unreadable volume
            volume = recording.read(t, channel)
            bright = is_on_peak(volume, voxel, positions[rows])
            if few:
                bright &= _is_above_noise(volume, voxel, positions[rows])
            on_peaks += bright.tolist()
    if not on_peaks or np.mean(on_peaks) >= (MIN_ON_PEAKS_IF_FEW if few else MIN_ON_PEAKS):
        return None
    return (
        f"Only {np.mean(on_peaks):.0%} of the neurons are brighter than their surroundings. Check "
        f"that they belong to {recording.name}, that x is the column, that x, y and z are in µm "
        "(or add table.units=voxels), that t counts from 0, and channels.reference."
    )


def warn_if_misplaced(recording: Recording, neurons: pd.DataFrame, channel: int) -> None:
    if problem := describe_misplaced(recording, neurons, channel):
        log.warning("%s", problem)
