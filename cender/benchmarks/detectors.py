"""Every detector, and plain watershed, as a function from a volume to its neurons."""

from collections.abc import Callable
from functools import partial

import torch

from cender.benchmarks.bench import Bench
from cender.benchmarks.datasets import scene
from cender.core.resources import DETECTORS
from cender.core.types import Array, Points, VoxelSize
from cender.detection.finder import neurons_in
from cender.evaluation.watershed import watershed_centres
from cender.pipeline.config import load_config
from cender.pipeline.detecting import finder_of
from cender.training.devices import inference
from cender.verbs.job import start
from cender.verbs.simulate import simulated_worm
from cender.verbs.trained import Weights

WATERSHED = {"smoothing": 0.25, "level": 0.3}  # the best of `difficulty`
CPU = torch.device("cpu")

Method = Callable[[Array, VoxelSize], Points]


def detector(name: str, **settings: object) -> Method:
    with start("detect", {"detector.name": name, **settings}) as job:
        finder = finder_of(Weights(None).detector(job), job.config, CPU)
    return inference(CPU)(partial(neurons_in, finder=finder, head=job.config.head))


def watershed(volume: Array, voxel: VoxelSize) -> Points:
    return Points.unidentified(watershed_centres(volume, voxel, **WATERSHED))


def methods(bench: Bench) -> dict[str, Method]:
    names = bench.size(DETECTORS, DETECTORS[:1])
    return {**{name: detector(name) for name in names}, "watershed": watershed}


def default_scenes(bench: Bench) -> tuple[list[tuple[Array, Points]], VoxelSize]:
    """One volume and its truth for each of 20 simulated animals."""
    configs = (
        load_config(scene(bench) | {"volumes": 1, "seed": s}) for s in range(bench.size(20, 1))
    )
    worms = [simulated_worm(config) for config in configs]
    return [(it.recording.read(0, 0), it.truth(0)) for it in worms], worms[0].recording.voxel_size
