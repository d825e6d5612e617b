"""Stages 1 to 3 as one Lightning module, run over batches of volumes."""

from dataclasses import replace

import numpy as np
import torch
from pytorch_lightning import LightningModule

from cender.core.types import Array, Points, Recording, Regions, VoxelSize
from cender.detection.anchors import Proposal, corrected_regions, propose
from cender.detection.merging import merge_regions
from cender.detection.module import Detector
from cender.geometry.boxes import mean_intensities
from cender.pipeline.config import Config
from cender.training.predict import predict


class NeuronFinder(LightningModule):
    """From a list of (Z, Y, X) volumes to their neurons. A batch's anchors are scored together."""

    def __init__(self, detector: Detector, voxel: VoxelSize, config: Config) -> None:
        super().__init__()
        self.detector, self.voxel, self.config = detector, voxel, config

    def predict_step(self, volumes: list[Array]) -> list[Points]:
        design = self.detector.settings
        proposals = [propose(volume, self.voxel, self.config.head, design) for volume in volumes]
        fields = [proposal.anchors.fields for proposal in proposals if proposal]
        outputs = []
        if fields:
            ends = np.cumsum([len(part) for part in fields])
            outputs = np.split(self.detector.outputs(np.concatenate(fields)), ends[:-1])
        nothing = Points.unidentified(np.empty((0, 3)), Regions.empty())
        return [self._neurons(p, outputs.pop(0)) if p else nothing for p in proposals]

    def _neurons(self, proposal: Proposal, output: Array) -> Points:
        detector, crop = self.detector, proposal.crop
        regions, depths = corrected_regions(
            proposal.anchors, output, detector.threshold, detector.settings.max_overlap
        )
        intensities = mean_intensities(
            crop.image,
            np.rint(regions.z / crop.z_step).astype(int),
            (regions.boxes - np.tile(crop.origin, 2)) / crop.pixel,
        )
        if depths is not None:
            # A single plane says nothing of depth, and no centre may leave the recording.
            depths = depths.clip(0, (len(crop.image) - 1) * crop.z_step)
        neurons = merge_regions(regions, crop.z_step, self.config.merge, intensities, depths)
        return replace(neurons, axes=proposal.axes)


def detect_neurons(
    recording: Recording, detector: Detector, config: Config, device: torch.device
) -> dict[int, Points]:
    found = predict(
        NeuronFinder(detector, recording.voxel_size, config),
        lambda t: recording.read(t, config.channels.reference),
        len(recording),
        config.batch_size,
        device,
        "Detecting",
    )
    return dict(enumerate(found))
