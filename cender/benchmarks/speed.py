"""What the parts that time the pipeline share."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import cv2
import numpy as np
import torch

import cender
from cender.benchmarks.bench import Bench
from cender.benchmarks.datasets import SMALL_SCENE
from cender.detection.multifield.module import MultifieldDetector
from cender.detection.multifield.settings import MultifieldSettings
from cender.io.manifests import MODEL, write_manifest
from cender.pipeline.config import load_config
from cender.pipeline.models import save_part
from cender.verbs.simulate import RECORDING

MANY, FEW = 40, 4  # volumes; the slow detectors get few
FULL_FRAME = {"simulation.shape": [18, 1024, 1024]}


def full_frames(bench: Bench, volumes: int) -> tuple[Path, int]:
    """A recording and its length. It is kept: simulating takes far longer than detecting."""
    volumes, scene = bench.size((volumes, FULL_FRAME), (2, SMALL_SCENE))
    out = bench.place("frames", volumes)
    return cender.simulate(out=out, volumes=volumes, progress=False, **scene) / RECORDING, volumes


def untrained_published_detector(bench: Bench) -> MultifieldDetector:
    """Its weights change nothing of what the network costs."""
    smaller = {"detector.width": 4, "detector.peaks.most_per_slice": 2}
    settings = load_config({"preset": "paper"} | bench.size({}, smaller)).detector
    assert isinstance(settings, MultifieldSettings)
    torch.manual_seed(0)
    return MultifieldDetector(settings).eval()


def untrained_published_model(bench: Bench) -> Path:
    sections = save_part(untrained_published_detector(bench), bench.scratch)
    write_manifest(bench.scratch / MODEL, {"preset": "paper"} | sections)
    return bench.scratch


class Stages:
    """Calls functions, and adds up the time of each stage."""

    def __init__(self) -> None:
        self._spent: dict[str, list[float]] = defaultdict(list)

    def __call__(self, stage: str, work: Callable[..., Any], *inputs: Any) -> Any:
        start, result = time.perf_counter(), work(*inputs)
        self._spent[stage].append(time.perf_counter() - start)
        return result

    def milliseconds(self) -> dict[str, float]:
        return {stage: 1000 * float(np.mean(spent)) for stage, spent in self._spent.items()}


@contextmanager
def one_core() -> Iterator[None]:
    threads = torch.get_num_threads(), cv2.getNumThreads()
    torch.set_num_threads(1)
    cv2.setNumThreads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads[0])
        cv2.setNumThreads(threads[1])
