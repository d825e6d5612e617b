"""Measuring each neuron's light in one volume, within a sphere or within its regions."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch

from cender.core.kernels import kernel
from cender.core.types import UNKNOWN, Array, Points, Regions, VoxelSize
from cender.geometry.affine import IDENTITY, apply_affine
from cender.io.tables import COLUMN_SUFFIXES
from cender.traces.artefacts import crop_padding, find_missing_pixels
from cender.traces.blobs import Blobs, build_patch_models
from cender.traces.calibration import Calibration
from cender.traces.fitting import fit_with_neighbours, unmix
from cender.traces.intensities import estimate_background, find_clipping_level
from cender.traces.patches import Patches
from cender.traces.settings import TraceSettings

MAX_REGION_RADIUS = 5.0  # µm from the centre


def _transform_regions(regions: Regions, transform: Array) -> Regions:
    centres = apply_affine(transform, regions.centres)
    halves = (regions.boxes[:, 2:] - regions.boxes[:, :2]) / 2 @ np.abs(transform[:2, :2]).T
    boxes = np.hstack([centres[:, :2] - halves, centres[:, :2] + halves])
    return Regions(boxes, centres[:, 2], regions.score, regions.neuron)


def _find_aperture_radii(centres: Array, regions: Regions, radius: float) -> Array:
    """Return how far along x, y and z any aperture extends from its centre."""
    origins = centres[regions.neuron]
    across = np.abs(regions.boxes - np.tile(origins[:, :2], 2)).max(initial=0)
    deep = np.abs(regions.z - origins[:, 2]).max(initial=0)
    return np.maximum(np.minimum([across, across, deep], MAX_REGION_RADIUS), radius)


def build_apertures(
    patches: Patches, voxel: VoxelSize, centres: Array, rows: Array, regions: Regions, radius: float
) -> Array:
    """Build masks for the neurons in the ascending `rows`: their regions, or else a sphere.

    Each holds the voxel at its centre, and so is empty only outside the volume.
    """
    x, y, z = patches.grids()
    masks = x**2 + y**2 <= radius**2 - z**2
    regions = regions[np.isin(regions.neuron, rows)]
    if len(regions):
        which, origins = np.searchsorted(rows, regions.neuron), centres[regions.neuron]
        xs, ys, zs = (patches.offsets[axis][which] + origins[:, axis, None] for axis in range(3))
        x0, y0, x1, y1 = regions.boxes.T[..., None]
        boxes = ((ys >= y0) & (ys <= y1))[:, :, None] & ((xs >= x0) & (xs <= x1))[:, None]
        gaps = np.abs(zs - regions.z[:, None])
        boxes &= (gaps.min(axis=1) <= 0.51 * voxel.z)[:, None, None]
        masks[which] = False
        np.logical_or.at(masks, (which, gaps.argmin(axis=1)), boxes)
    gaps = np.column_stack([np.abs(offsets).min(axis=1) for offsets in patches.offsets])
    inside = np.flatnonzero((gaps <= 0.51 * np.array(voxel)).all(axis=1))
    column, row, plane = (np.abs(offsets[inside]).argmin(axis=1) for offsets in patches.offsets)
    masks[inside, plane, row, column] = True
    return masks


@kernel
def _sum_apertures(values: Array, masks: Array) -> Array:
    """Return (2, N) the number of voxels in each mask, and the sum of their values."""
    sums = np.empty((2, len(values)))
    for n in range(len(values)):
        patch, mask, count, total = values[n].ravel(), masks[n].ravel(), 0, 0.0
        for i in range(len(patch)):
            count += mask[i]
            total += patch[i] * mask[i]
        sums[0, n], sums[1, n] = count, total
    return sums


@dataclass(frozen=True)
class Measurements:
    values: Array  # (N, 4) as in COLUMN_SUFFIXES; NaN outside the volume
    saturated: Array  # (N,)
    blank: Array | None = None  # (N,) whether pixels without data lie near

    def __getitem__(self, rows: Array) -> Self:
        blank = None if self.blank is None else self.blank[rows]
        return type(self)(self.values[rows], self.saturated[rows], blank)


def measure_blobs(
    volume: Array,
    voxel: VoxelSize,
    blobs: Blobs,
    rows: Array,
    regions: Regions,
    settings: TraceSettings,
    gpu: torch.device | None = None,
) -> Measurements:
    """Measure the blobs in `rows`, which must be in ascending order."""
    values, saturated = np.empty((len(blobs), len(COLUMN_SUFFIXES))), np.zeros(len(blobs), bool)
    offset = estimate_background(volume) if settings.method == "mean" else np.nan
    radii = _find_aperture_radii(blobs.centres, regions, settings.radius)
    level, blank = settings.saturation, np.full(len(blobs), not (volume.flat[0] or volume.any()))
    if level == "auto":
        level = find_clipping_level(blobs.crop(volume, voxel, radii + voxel)[0])
    for batch, model in build_patch_models(volume, voxel, blobs, rows, radii):
        patches = model.patches
        masks = build_apertures(patches, voxel, blobs.centres, batch, regions, settings.radius)
        counts, sums = _sum_apertures(patches.values, masks)
        counts[counts == 0] = np.nan
        raw = sums / counts + patches.floor
        if settings.method == "fit":
            signal, error, others = unmix(model, masks, gpu)
        else:
            signal, error, others = raw - offset, patches.noise / np.sqrt(counts), raw * 0 + offset
        values[batch] = np.column_stack([raw, others, signal, error])
        values[batch[np.isnan(counts)]] = np.nan
        blank[batch] |= find_missing_pixels(patches)
        if level is not None and level < np.inf:
            highest = patches.values.max(axis=(1, 2, 3), where=masks, initial=-np.inf)
            saturated[batch] = highest + patches.floor >= level - 1e-6 * abs(level)
    return Measurements(values, saturated, blank)[rows]


def _is_beyond(centres: Array, volume: Array, voxel: VoxelSize) -> Array:
    pixels = np.rint(centres / voxel)[:, :2]
    beyond: Array = np.any((pixels < 0) | (pixels >= volume.shape[:0:-1]), axis=1)
    return beyond


def measure_channels(
    volumes: Sequence[Array],
    voxel: VoxelSize,
    points: Points,
    calibration: Calibration,
    settings: TraceSettings,
    gpu: torch.device | None = None,
) -> list[Measurements]:
    """Measure the points that have an id, in the reference and then in each other channel."""
    rows, regions = np.flatnonzero(points.ids != UNKNOWN), points.regions or Regions.empty()
    reference, results = Blobs.from_centres(points.positions, calibration.sigmas), []
    for index, (padded, transform) in enumerate(zip(volumes, calibration.transforms, strict=False)):
        blobs, apertures = reference, regions
        volume, origin = crop_padding(padded, voxel)
        if origin.any():
            shift = np.column_stack([np.zeros((3, 3)), origin])
            transform = (IDENTITY if transform is None else transform) - shift
        if transform is not None:
            blobs, apertures = blobs.transform(transform), _transform_regions(regions, transform)
        given = blobs.centres  # the fit would draw one that lies in the padding onto the image
        if settings.method == "fit":
            # Shapes come from the reference channel alone, so that activity cannot change them.
            blobs = fit_with_neighbours(volume, voxel, blobs, keep_listed=index > 0, gpu=gpu)
        reference = reference if index else replace(blobs, centres=blobs.centres + origin)
        results.append(measure_blobs(volume, voxel, blobs, rows, apertures, settings, gpu))
        if volume is not padded:
            results[-1].values[_is_beyond(given[rows], volume, voxel)] = np.nan
    return results
