"""The stages over a whole recording."""

import torch

from cender.core.errors import VolumeError
from cender.core.progress import progress
from cender.core.types import Points, Recording
from cender.pipeline.config import Config
from cender.pipeline.detecting import Detector, neurons_of


def detect_neurons(
    recording: Recording, detector: Detector, config: Config, device: torch.device
) -> dict[int, Points]:
    times, found = progress(range(len(recording)), "Detecting"), {}
    volumes = ((t, recording.read(t, config.channels.reference)) for t in times)
    for t, points in neurons_of(volumes, recording.voxel_size, detector, config, device):
        if isinstance(points, VolumeError):
            raise points
        found[t] = points
    return found
