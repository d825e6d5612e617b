"""Stages 2 and 3 of the paper, behind the common protocol."""

from dataclasses import dataclass

import numpy as np

from cender.core.types import Array, Points, VoxelSize
from cender.detection.merging import MergeSettings, merge_regions
from cender.detection.multifield.anchors import corrected_regions, propose
from cender.detection.multifield.module import MultifieldDetector
from cender.geometry.boxes import mean_intensities


@dataclass(frozen=True)
class MultifieldFinder:
    detector: MultifieldDetector
    merge: MergeSettings

    def find(self, volume: Array, voxel: VoxelSize, hull: Array) -> Points:
        detector = self.detector
        proposal = propose(volume, voxel, hull, detector.settings)
        if proposal is None:
            return Points.none()
        anchors, crop = proposal.anchors, proposal.crop
        regions, depths = corrected_regions(
            anchors,
            detector.outputs(anchors.fields),
            detector.threshold,
            detector.settings.max_overlap,
        )
        intensities = mean_intensities(
            crop.image,
            np.rint(regions.z / crop.z_step).astype(int),
            (regions.boxes - np.tile(crop.origin, 2)) / crop.pixel,
        )
        if depths is not None:
            # A single plane says nothing of depth, and no centre may leave the recording.
            depths = depths.clip(0, (len(crop.image) - 1) * crop.z_step)
        return merge_regions(regions, crop.z_step, self.merge, intensities, depths)
