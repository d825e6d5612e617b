"""The detectors that need no training, behind the common protocol."""

from dataclasses import dataclass, replace

import numpy as np

from cender.core.types import Array, Points, VoxelSize
from cender.detection.base import Detector
from cender.detection.classical.curvature import detect_by_curvature
from cender.detection.classical.hessian import detect_by_hessian
from cender.detection.classical.settings import CurvatureSettings, HessianSettings
from cender.geometry.hulls import crop_to_hull, is_in_hull


@dataclass
class ClassicalDetector(Detector):
    settings: CurvatureSettings | HessianSettings

    def find(self, volume: Array, voxel: VoxelSize, hull: Array) -> Points:
        part, origin = crop_to_hull(volume, voxel, hull)
        if isinstance(self.settings, CurvatureSettings):
            found = detect_by_curvature(part, voxel, self.settings)
        else:
            found = detect_by_hessian(part, voxel, self.settings)
        found = replace(found, positions=found.positions + np.append(origin, 0))
        if found.regions:
            boxes = found.regions.boxes + np.tile(origin, 2)
            found = replace(found, regions=replace(found.regions, boxes=boxes))
        return found.select(is_in_hull(found.positions[:, :2], hull))
