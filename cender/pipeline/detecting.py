"""Stages 1 to 3 over a recording."""

from collections.abc import Iterable, Iterator

import torch

from cender.core.errors import VolumeError
from cender.core.threads import in_order, workers
from cender.core.types import Array, VoxelSize
from cender.detection.classical.finder import ClassicalFinder
from cender.detection.dense.module import DenseDetector
from cender.detection.finder import Finder, neurons_in
from cender.detection.multifield.finder import MultifieldFinder
from cender.detection.multifield.module import MultifieldDetector
from cender.pipeline.batched_detecting import BatchedDetection, Outcome
from cender.pipeline.config import Config
from cender.training.devices import inference

Detector = DenseDetector | MultifieldDetector | ClassicalFinder


def finder_of(detector: Detector, config: Config, device: torch.device) -> Finder:
    if isinstance(detector, ClassicalFinder):
        return detector
    detector.to(device)
    if isinstance(detector, MultifieldDetector):
        return MultifieldFinder(detector, config.merge)
    return detector


def neurons_of(
    volumes: Iterable[tuple[int, Array]],
    voxel: VoxelSize,
    detector: Detector,
    config: Config,
    device: torch.device,
) -> Iterator[Outcome]:
    """For each t and volume in turn, its neurons or why it was refused."""
    finder = finder_of(detector, config, device)
    if isinstance(finder, DenseDetector) and device.type != "cpu":
        with workers(config.batch_size) as (pool, _):
            batched = BatchedDetection(finder, voxel, config.head, config.batch_size, pool)
            yield from batched.neurons_of(volumes)
        return

    def neurons(t: int, volume: Array) -> Outcome:
        try:
            with inference(device):
                return t, neurons_in(volume, voxel, finder, config.head)
        except VolumeError as error:
            return t, error.with_traceback(None)  # which would keep the volume's arrays alive

    most = 1 if device.type == "mps" else config.batch_size  # MPS is not thread-safe
    yield from in_order(neurons, volumes, most)
