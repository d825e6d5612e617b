"""How fast each detector is on 1024 × 1024 × 18 volumes."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

import cender
from cender.benchmarks.bench import Bench
from cender.benchmarks.detectors import CPU, watershed
from cender.benchmarks.part import Column, Part, Rows, number, percent
from cender.benchmarks.speed import (
    FEW,
    MANY,
    Stages,
    full_frames,
    one_core,
    untrained_published_model,
)
from cender.benchmarks.timing import stopwatch, timed
from cender.detection.dense.cutout import cut_out
from cender.detection.dense.module import DenseDetector
from cender.detection.dense.votes import tally
from cender.head.search import animals_axes, animals_share, search_areas
from cender.pipeline.config import load_config
from cender.pipeline.recordings import open_recording
from cender.training.devices import inference
from cender.verbs.job import start
from cender.verbs.trained import Weights


def _scipy_peaks(crop: np.ndarray) -> np.ndarray:
    response = -ndimage.gaussian_laplace(crop.astype(np.float32), (0.7, 3, 3))
    return response == ndimage.maximum_filter(response, 3)


def detection_speed(bench: Bench) -> Rows:
    """Seconds a volume for all of `cender.detect`: loading weights, reading, writing the tables."""
    many, few = full_frames(bench, MANY), full_frames(bench, FEW)
    ways: dict[str, tuple[tuple[Path, int], dict[str, Any]]] = {
        "dense": (many, {}),
        "dense in float32": (many, {"detector.precision": "float32"}),
        "multifield": (many, {"detector": "multifield"}),
        "curvature": (few, {"detector": "curvature"}),
        "hessian": (few, {"detector": "hessian"}),
        "published network, untrained": (few, {"model": untrained_published_model(bench)}),
    }
    timed(cender.detect, many[0])  # so that no detector pays for loading the libraries
    seconds = {}
    for index, (name, ((path, volumes), settings)) in enumerate(
        list(ways.items())[: bench.size(None, 1)]
    ):
        whole = timed(cender.detect, path, out=bench.scratch / str(index), **settings)[1]
        seconds[name] = whole / volumes
    with open_recording(few[0], load_config()) as recording:
        voxel, volume = recording.voxel_size, recording.read(0, 0)
        seconds["watershed"] = stopwatch(lambda: watershed(recording.read(0, 0), voxel))[1]
    crop = volume[:, :300, :300]
    seconds["SciPy filters on a crop"] = min(stopwatch(_scipy_peaks, crop)[1] for _ in range(5))
    for name, each in seconds.items():
        yield {"detector": name, "seconds": each, "times_dense": each / seconds["dense"]}


def stages(bench: Bench) -> Rows:
    """The default detector's stages, one after another on one core."""
    with start("detect", {}) as job:
        detector, head = Weights(None).detector(job), job.config.head
    assert isinstance(detector, DenseDetector)
    (path, volumes), stage = full_frames(bench, MANY), Stages()
    with open_recording(path, job.config) as recording, inference(CPU), one_core():
        for t in range(volumes):
            scene = stage("reading", recording.read, t, 0), recording.voxel_size
            hull = stage("finding the animal", search_areas, *scene, head)[0]
            cutout = stage("cutting it out", cut_out, *scene, hull)
            cells = stage("network", detector, cutout.image[None], [cutout.z_step])
            found = stage("merging votes", tally, stage("judging", detector.votes, cutout, cells))
            positions = found.positions[found.weights >= detector.threshold]
            stage("choosing its neurons", animals_share, positions, *scene, head)
            stage("axes", animals_axes, positions, *scene, head)
    spent = stage.milliseconds()
    for name, milliseconds in spent.items():
        yield {"stage": name, "ms": milliseconds, "share": milliseconds / sum(spent.values())}


SPEED = {
    "detector": Column("Detector"),
    "seconds": Column("Time per volume", "{:.2g} s"),
    "times_dense": Column("Ratio", "{:.3g}"),
}
STAGES = {"stage": Column("Stage"), "ms": number("Time", 0, "ms"), "share": percent("Share", 0)}
PARTS = [Part(detection_speed, "simulated", SPEED), Part(stages, "simulated", STAGES)]
