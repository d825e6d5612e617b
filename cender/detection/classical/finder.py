"""The detectors that need no training, behind the common protocol."""

from dataclasses import dataclass, replace

import numpy as np

from cender.core.types import Array, Points, VoxelSize
from cender.detection.classical.curvature import curvature_nuclei
from cender.detection.classical.hessian import hessian_nuclei
from cender.detection.classical.settings import CurvatureSettings, HessianSettings
from cender.geometry.hulls import cut_around, within_hull


@dataclass(frozen=True)
class ClassicalFinder:
    settings: CurvatureSettings | HessianSettings

    def find(self, volume: Array, voxel: VoxelSize, hull: Array) -> Points:
        part, origin = cut_around(volume, voxel, hull)
        if isinstance(self.settings, CurvatureSettings):
            found = curvature_nuclei(part, voxel, self.settings)
        else:
            found = hessian_nuclei(part, voxel, self.settings)
        found = replace(found, positions=found.positions + np.append(origin, 0))
        if found.regions:
            boxes = found.regions.boxes + np.tile(origin, 2)
            found = replace(found, regions=replace(found.regions, boxes=boxes))
        return found.only(within_hull(found.positions[:, :2], hull))
