"""Timing of functions and whole commands, and the inputs that the speed benchmarks share."""

import subprocess
import sys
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
from cender.benchmarks.bench import Bench, UnavailableError
from cender.benchmarks.datasets import SMALL_SCENE
from cender.config import Config, load_config
from cender.core.errors import CenderError
from cender.core.methods import MethodSettings
from cender.detection.base import detector_class
from cender.detection.multifield.module import MultiFieldDetector
from cender.io.manifests import MODEL, write_manifest
from cender.store.model import ModelFolder, save_weights
from cender.verbs.simulate import RECORDING

MANY_VOLUMES, FEW_VOLUMES = 40, 4  # the slow detectors get few
FULL_FRAME = {"simulation.shape": [18, 1024, 1024]}
CPU = torch.device("cpu")
# A process's peak memory starts at its parent's, so a small process has to stand between them.
LAUNCHER = """
import resource, subprocess, sys
status = subprocess.call([sys.executable, *sys.argv[1:]], stdout=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
sys.exit(status)
"""


def time_call(work: Callable[..., Any], *inputs: Any, **options: Any) -> tuple[Any, float]:
    start = time.perf_counter()
    return work(*inputs, **options), time.perf_counter() - start


def time_verb(verb: Callable[..., Any], *inputs: Any, **settings: Any) -> tuple[Any, float]:
    return time_call(verb, *inputs, progress=False, **settings)


def time_command(*words: str, source: Path | None = None) -> tuple[float, float]:
    """Return a whole command's seconds and peak memory in GB. `source` holds another cender."""
    if sys.platform == "win32":
        raise UnavailableError("peak memory is measured on Linux and macOS only")
    command = [sys.executable, "-c", LAUNCHER, "-m", "cender", *words, "progress=false"]
    # `-m` looks for cender in the current folder first.
    done, seconds = time_call(subprocess.run, command, cwd=source, capture_output=True)
    if done.returncode:
        errors = done.stderr.decode(errors="replace").strip()
        raise CenderError(f"cender {words[0]} failed: {errors[-200:]}")
    return seconds, int(done.stdout) * (1 if sys.platform == "darwin" else 1024) / 1e9


def simulate_frames(bench: Bench, volumes: int) -> tuple[Path, int]:
    """Return a recording and its length. It is cached, since simulating is slow."""
    volumes, scene = bench.pick((volumes, FULL_FRAME), (2, SMALL_SCENE))
    out = bench.cache_path("frames", volumes)
    return cender.simulate(out=out, volumes=volumes, progress=False, **scene) / RECORDING, volumes


def load_shipped(settings: MethodSettings, config: Config) -> Any:
    """Load a detector whose own parts are to be timed."""
    return detector_class(settings).load(settings, config.merge, ModelFolder.shipped(settings))


def build_untrained_detector(bench: Bench) -> MultiFieldDetector:
    """Build the published network with random weights, which do not change its speed."""
    smaller = {"detector.width": 4, "detector.peaks.most_per_slice": 2}
    config = load_config({"preset": "paper"} | bench.pick({}, smaller))
    torch.manual_seed(0)
    return MultiFieldDetector.from_settings(config.detector, merge=config.merge).eval()


def save_untrained_model(bench: Bench) -> Path:
    sections = save_weights(build_untrained_detector(bench).to_weights(), bench.scratch)
    write_manifest(bench.scratch / MODEL, {"preset": "paper"} | sections)
    return bench.scratch


class StageTimer:
    """Calls functions, and records the time of each stage."""

    def __init__(self) -> None:
        self._spent: dict[str, list[float]] = defaultdict(list)

    def __call__(self, stage: str, work: Callable[..., Any], *inputs: Any) -> Any:
        result, seconds = time_call(work, *inputs)
        self._spent[stage].append(seconds)
        return result

    @property
    def mean_ms(self) -> dict[str, float]:
        return {stage: 1000 * float(np.mean(spent)) for stage, spent in self._spent.items()}


@contextmanager
def use_one_core() -> Iterator[None]:
    threads = torch.get_num_threads(), cv2.getNumThreads()
    torch.set_num_threads(1)
    cv2.setNumThreads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads[0])
        cv2.setNumThreads(threads[1])
