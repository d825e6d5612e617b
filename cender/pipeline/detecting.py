"""Stages 1 to 3 over a recording."""

from collections.abc import Iterable, Iterator

import torch

from cender.config import Config
from cender.core.errors import VolumeError
from cender.core.threads import map_in_threads, thread_pool
from cender.core.types import Array, VoxelSize
from cender.detection.base import Finder, detect_volume
from cender.detection.classical.detector import ClassicalDetector
from cender.detection.dense.module import DenseDetector
from cender.detection.multifield.finder import MultifieldFinder
from cender.detection.multifield.module import MultiFieldDetector
from cender.pipeline.batched_detecting import BatchedDetection, Outcome
from cender.training.devices import inference

Detector = DenseDetector | MultiFieldDetector | ClassicalDetector


def finder_of(detector: Detector, config: Config, device: torch.device) -> Finder:
    if isinstance(detector, ClassicalDetector):
        return detector
    detector.to(device)
    if isinstance(detector, MultiFieldDetector):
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
        with thread_pool(config.batch_size) as (pool, _):
            batched = BatchedDetection(finder, voxel, config.head, config.batch_size, pool)
            yield from batched.neurons_of(volumes)
        return

    def neurons(t: int, volume: Array) -> Outcome:
        try:
            with inference(device):
                return t, detect_volume(volume, voxel, finder, config.head)
        except VolumeError as error:
            return t, error.with_traceback(None)  # which would keep the volume's arrays alive

    most = 1 if device.type == "mps" else config.batch_size  # MPS is not thread-safe
    yield from map_in_threads(neurons, volumes, most)
