"""Stages 2 and 3 of the paper, behind the common protocol."""

from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np

from cender.core.types import Array, Points, Regions, VoxelSize
from cender.detection.merging import MergeSettings, merge_regions
from cender.detection.multifield.anchors import build_anchors, decode_regions
from cender.detection.multifield.crop import Crop, crop_head, find_peaks
from cender.detection.multifield.module import MultiFieldDetector
from cender.detection.multifield.settings import MultiFieldDesign
from cender.geometry.boxes import mean_intensities

FIELD_VALUES_PER_BATCH = 50_000_000  # 22,000 peaks' worth with the shipped design


def _split_peaks(peaks: Array, design: MultiFieldDesign) -> list[Array]:
    """Runs of whole slices whose fields fit in memory."""
    values = len(design.anchors) * design.channels * design.field_pixels**2
    earlier = np.searchsorted(peaks[:, 0], peaks[:, 0])
    return np.split(peaks, 1 + np.flatnonzero(np.diff(earlier * values // FIELD_VALUES_PER_BATCH)))


@dataclass(frozen=True)
class MultifieldFinder:
    detector: MultiFieldDetector
    merge: MergeSettings

    def _regions(self, peaks: Array, crop: Crop) -> tuple[Regions, Array | None]:
        detector, settings = self.detector, self.detector.settings
        anchors = build_anchors(peaks, crop, settings)
        output = detector.outputs(anchors.fields)
        return decode_regions(anchors, output, detector.threshold, settings.max_overlap)

    def find(self, volume: Array, voxel: VoxelSize, hull: Array) -> Points:
        design = self.detector.settings
        crop = crop_head(volume, voxel, hull, design)
        peaks = find_peaks(crop, design.peaks)
        if not len(peaks):
            return Points.none()
        found = [self._regions(part, crop) for part in _split_peaks(peaks, design)]
        return self.merged(found, crop)

    def merged(self, found: list[tuple[Regions, Array | None]], crop: Crop) -> Points:
        """Stage 3, from the regions and depths of each run of slices."""
        regions = reduce(add, (regions for regions, _ in found))
        known = [depths for _, depths in found if depths is not None]
        intensities = mean_intensities(
            crop.image,
            np.rint(regions.z / crop.z_step).astype(int),
            (regions.boxes - np.tile(crop.origin, 2)) / crop.pixel,
        )
        # A single plane says nothing of depth, and no centre may leave the recording.
        deepest = (len(crop.image) - 1) * crop.z_step
        depths = np.concatenate(known).clip(0, deepest) if known else None
        return merge_regions(regions, crop.z_step, self.merge, intensities, depths)
