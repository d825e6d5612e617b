"""How fast each detector is on 1024 × 1024 × 18 volumes."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

import cender
from cender.benchmarks.bench import Bench
from cender.benchmarks.part import Column, Part, Rows, number, percent
from cender.benchmarks.parts.detection import run_watershed
from cender.benchmarks.timing import (
    CPU,
    FEW_VOLUMES,
    MANY_VOLUMES,
    StageTimer,
    save_untrained_model,
    simulate_full_frames,
    time_call,
    time_verb,
    use_one_core,
)
from cender.config import load_config
from cender.detection.dense.cutout import cut_out
from cender.detection.dense.module import DenseDetector
from cender.detection.dense.votes import cluster_votes
from cender.head.search import find_head_axes, find_search_areas, weigh_neurons
from cender.inputs.recording import open_recording
from cender.training.devices import inference
from cender.verbs._job import start_job
from cender.verbs._methods import MethodLoader


def _find_scipy_peaks(crop: np.ndarray) -> np.ndarray:
    response = -ndimage.gaussian_laplace(crop.astype(np.float32), (0.7, 3, 3))
    return response == ndimage.maximum_filter(response, 3)


def detection_speed(bench: Bench) -> Rows:
    """Seconds a volume for all of `cender.detect`: loading weights, reading, writing the tables."""
    many, few = simulate_full_frames(bench, MANY_VOLUMES), simulate_full_frames(bench, FEW_VOLUMES)
    ways: dict[str, tuple[tuple[Path, int], dict[str, Any]]] = {
        "dense": (many, {}),
        "dense in float32": (many, {"detector.precision": "float32"}),
        "multifield": (many, {"detector": "multifield"}),
        "curvature": (few, {"detector": "curvature"}),
        "hessian": (few, {"detector": "hessian"}),
        "published network, untrained": (few, {"model": save_untrained_model(bench)}),
    }
    time_verb(cender.detect, many[0])  # so that no detector pays for loading the libraries
    seconds = {}
    for index, (name, ((path, volumes), settings)) in enumerate(
        list(ways.items())[: bench.size(None, 1)]
    ):
        whole = time_verb(cender.detect, path, out=bench.scratch / str(index), **settings)[1]
        seconds[name] = whole / volumes
    with open_recording(few[0], load_config()) as recording:
        voxel, volume = recording.voxel_size, recording.read(0, 0)
        seconds["watershed"] = time_call(lambda: run_watershed(recording.read(0, 0), voxel))[1]
    crop = volume[:, :300, :300]
    seconds["SciPy filters on a crop"] = min(
        time_call(_find_scipy_peaks, crop)[1] for _ in range(5)
    )
    for name, each in seconds.items():
        yield {"detector": name, "seconds": each, "times_dense": each / seconds["dense"]}


def stages(bench: Bench) -> Rows:
    """The default detector's stages, one after another on one core."""
    with start_job("detect", {}) as job:
        detector, head = MethodLoader(None).detector(job), job.config.head
    assert isinstance(detector, DenseDetector)
    (path, volumes), stage = simulate_full_frames(bench, MANY_VOLUMES), StageTimer()
    with open_recording(path, job.config) as recording, inference(CPU), use_one_core():
        for t in range(volumes):
            scene = stage("reading", recording.read, t, 0), recording.voxel_size
            hull = stage("finding the animal", find_search_areas, *scene, head)[0]
            cutout = stage("cutting it out", cut_out, *scene, hull)
            cells = stage("network", detector, cutout.image[None], [cutout.z_step])
            found = stage(
                "merging votes", cluster_votes, stage("judging", detector.votes, cutout, cells)
            )
            positions = found.positions[found.weights >= detector.threshold]
            stage("choosing its neurons", weigh_neurons, positions, *scene, head)
            stage("axes", find_head_axes, positions, *scene, head)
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
