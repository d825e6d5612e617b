"""The detectors that the parts compare, each as a function of one volume, and their marks."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from cender.benchmarks.bench import Bench
from cender.benchmarks.timing import CPU
from cender.core.types import Array, Points, VoxelSize
from cender.detection.base import detect_volume
from cender.evaluation.watershed import detect_by_watershed
from cender.pipeline.methods import MethodLoader
from cender.training.devices import inference
from cender.verbs._job import start_job

Detect = Callable[[Array, VoxelSize], Points]

NETWORKS = ("dense", "multifield")
DETECTORS = (*NETWORKS, "curvature", "hessian")
WATERSHED_SETTINGS = {"smoothing": 0.25, "level": 0.3}  # the best that `difficulty` finds
QUICK_SCHEDULES = {"dense": {"epochs": 1, "steps": 10}, "multifield": {"epochs": 1}}


def load_detector(name: str, model: Path | None = None, **settings: object) -> Detect:
    with start_job("detect", {"detector": {"name": name, **settings}}) as job:
        detector = MethodLoader(model).load_detector(job)
    return inference(CPU)(partial(detect_volume, detector=detector, head=job.config.head))


def run_watershed(volume: Array, voxel: VoxelSize) -> Points:
    return Points.unidentified(detect_by_watershed(volume, voxel, **WATERSHED_SETTINGS))


def load_methods(bench: Bench) -> dict[str, Detect]:
    names = bench.pick(DETECTORS, NETWORKS)
    return {**{name: load_detector(name) for name in names}, "watershed": run_watershed}


def save_marked_planes(
    planes: Sequence[tuple[Array, float]], marks: Sequence[Array], path: Path, columns: int
) -> None:
    """Draw each plane, which comes with its pixel's size, under its (N, 2) marks in µm."""
    rows = -(-len(planes) // columns)
    figure = Figure(figsize=(24, 24 * rows / columns), layout="constrained")
    for number, ((plane, pixel), places) in enumerate(zip(planes, marks, strict=True), 1):
        axes = figure.add_subplot(rows, columns, number)
        light = np.sqrt((plane - np.percentile(plane, 2)).clip(0))
        axes.imshow(light, cmap="gray", vmax=np.percentile(light, 99.95))
        axes.scatter(places[:, 0] / pixel, places[:, 1] / pixel, s=7, c="red")
        axes.plot([15, 15 + 10 / pixel], [len(plane) - 15] * 2, c="yellow", lw=4)
        axes.set_axis_off()
    title = f"{path.stem}: real planes; bars are 10 µm, at assumed pixel sizes"
    figure.suptitle(title, fontsize=24)
    figure.savefig(path, dpi=80)
