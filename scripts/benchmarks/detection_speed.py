"""How fast each detector is on 1024 × 1024 × 18 volumes."""

import time
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any

import cv2
import numpy as np
import torch
from scipy import ndimage

import cender
from benchmarks.bench import Bench, Rows, timed
from benchmarks.detectors import CPU, watershed
from cender.detection.dense.cutout import cut_out
from cender.detection.dense.module import DenseDetector
from cender.detection.dense.votes import tally
from cender.detection.multifield.module import MultifieldDetector
from cender.detection.multifield.settings import MultifieldSettings
from cender.head.search import animals_axes, animals_share, search_areas
from cender.io.manifests import MODEL, write_manifest
from cender.pipeline.config import load_config
from cender.pipeline.models import save_part
from cender.pipeline.recordings import open_recording
from cender.training.devices import inference
from cender.verbs.job import start
from cender.verbs.trained import Weights

VOLUMES, FEW = 40, 4  # the slow detectors get few


def _recording(bench: Bench, volumes: int) -> Path:
    """Kept in the cache: simulating takes far longer than detecting."""
    shape, out = {"shape": [18, 1024, 1024]}, bench.cache / f"speed-{volumes}"
    return cender.simulate(out=out, volumes=volumes, simulation=shape) / "recording.tif"


def _untrained_paper_model(folder: Path) -> Path:
    """Its weights change nothing of what the network costs."""
    settings = load_config({"preset": "paper"}).detector
    assert isinstance(settings, MultifieldSettings)
    torch.manual_seed(0)
    sections = save_part(MultifieldDetector(settings), folder)
    write_manifest(folder / MODEL, {"preset": "paper"} | sections)
    return folder


def _seconds(work: Callable[..., Any], *inputs: Any) -> tuple[Any, float]:
    start = time.perf_counter()
    return work(*inputs), time.perf_counter() - start


def _scipy_peaks(crop: np.ndarray) -> np.ndarray:
    response = -ndimage.gaussian_laplace(crop.astype(np.float32), (0.7, 3, 3))
    return response == ndimage.maximum_filter(response, 3)


def detection_speed(bench: Bench) -> Rows:
    """Seconds a volume for all of `cender.detect`: loading weights, reading, writing the tables."""
    many, few = _recording(bench, VOLUMES), _recording(bench, FEW)
    ways: dict[str, tuple[Path, dict[str, Any]]] = {
        "dense": (many, {}),
        "dense in float32": (many, {"detector.precision": "float32"}),
        "multifield": (many, {"detector": "multifield"}),
        "curvature": (few, {"detector": "curvature"}),
        "hessian": (few, {"detector": "hessian"}),
        "published network, untrained": (few, {"model": _untrained_paper_model(bench.scratch)}),
    }
    timed(cender.detect, many)  # so that no detector pays for loading the libraries
    seconds = {}
    for index, (name, (path, settings)) in enumerate(ways.items()):
        whole = timed(cender.detect, path, out=bench.scratch / str(index), **settings)[1]
        seconds[name] = whole / (VOLUMES if path == many else FEW)
    with open_recording(few, load_config()) as recording:
        voxel, volume = recording.voxel_size, recording.read(0, 0)
        seconds["watershed"] = _seconds(lambda: watershed(recording.read(0, 0), voxel))[1]
    crop = volume[:, 362:662, 362:662]
    seconds["SciPy filters on a crop"] = min(_seconds(_scipy_peaks, crop)[1] for _ in range(5))
    for name, each in seconds.items():
        yield {"detector": name, "seconds": each, "times_dense": each / seconds["dense"]}


def stages(bench: Bench) -> Rows:
    """The default detector's stages, one after another on one core."""
    with start("detect", {}) as job:
        detector, head = Weights(None).detector(job), job.config.head
    assert isinstance(detector, DenseDetector)
    spent: dict[str, list[float]] = defaultdict(list)

    def stage(name: str, work: Callable[..., Any], *inputs: Any) -> Any:
        result, seconds = _seconds(work, *inputs)
        spent[name].append(seconds)
        return result

    threads = torch.get_num_threads(), cv2.getNumThreads()
    torch.set_num_threads(1)
    cv2.setNumThreads(1)
    with open_recording(_recording(bench, VOLUMES), job.config) as recording, inference(CPU):
        for t in range(VOLUMES):
            scene = stage("reading", recording.read, t, 0), recording.voxel_size
            hull = stage("finding the animal", search_areas, *scene, head)[0]
            cutout = stage("cutting it out", cut_out, *scene, hull)
            cells = stage("network", detector, cutout.image[None], [cutout.z_step])
            found = stage("merging votes", tally, stage("judging", detector.votes, cutout, cells))
            positions = found.positions[found.weights >= detector.threshold]
            stage("choosing its neurons", animals_share, positions, *scene, head)
            stage("axes", animals_axes, positions, *scene, head)
    torch.set_num_threads(threads[0])
    cv2.setNumThreads(threads[1])
    whole = sum(np.mean(seconds) for seconds in spent.values())
    for name, seconds in spent.items():
        yield {"stage": name, "ms": 1000 * np.mean(seconds), "share": np.mean(seconds) / whole}
