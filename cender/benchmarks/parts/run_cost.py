"""What one more volume costs the whole `cender run` command, in time and in memory."""

import io
import logging
import shutil
import subprocess
import time
import zipfile
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd
import tifffile

import cender
from cender.benchmarks.bench import Bench
from cender.benchmarks.following_scores import find_followed, select_tracks
from cender.benchmarks.part import Column, Part, Rows, count, number, percent
from cender.benchmarks.parts.detection import find_scipy_peaks
from cender.benchmarks.real_head.recording import load_head
from cender.benchmarks.timing import (
    CPU,
    MANY_VOLUMES,
    simulate_frames,
    time_call,
    time_command,
    time_verb,
    use_one_core,
)
from cender.config import load_config
from cender.core.paths import CONF
from cender.core.steps import StepContext
from cender.core.types import Array, VoxelSize
from cender.detection.dense.module import DenseDetector
from cender.inputs.recording import open_recording
from cender.traces import compiled_fits
from cender.tracking.images.light import CompiledSums
from cender.training.devices import choose_dtype

RELEASE = "2afbce0"  # 0.6.0
LENGTHS = (300, 3000, 30_000)
SCIPY_VOLUMES = 5
# What a GPU does in place of the CPU. A test holds each equal to its tensor code.
DEVICE_WORK: dict[str, tuple[Any, list[str]]] = {
    "network": (DenseDetector, ["_vote"]),
    "following": (CompiledSums, ["place", "fit", "weigh"]),
    "measuring": (compiled_fits, ["step_blobs", "unmix"]),
}

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Loop:
    """A short recording that is played forth and back, so that it can have any length."""

    data: str
    volumes: Array  # (T, C, Z, Y, X)
    voxel: VoxelSize
    truth: pd.DataFrame
    lengths: Sequence[int]  # whose difference in time is that of the added volumes

    def list_times(self, length: int) -> Array:
        forth = np.arange(len(self.volumes))
        return np.resize(np.r_[forth, forth[::-1]], length)

    def score(self, tracks: pd.DataFrame, length: int) -> float:
        """Return the share of nuclei that one id follows in both the first and the last pass."""
        size = len(self.volumes)
        starts = range(0, length - size + 1, 2 * size)
        passes = (tracks.assign(t=tracks["t"] - t) for t in (starts[0], starts[-1]))
        first, last = (find_followed(p[p["t"].between(0, size - 1)], self.truth) for p in passes)
        return float(first.eq(last).sum() / self.truth["id"].nunique())


def _loop_head(bench: Bench) -> Loop:
    """The head has one channel. The second is the same pixels, under a moving wave of activity."""
    head = load_head(bench)
    x = np.arange(head.volumes.shape[-1])
    active = [
        volume * (0.7 + 0.3 * np.sin(x / 25 + t / 6)) for t, volume in enumerate(head.volumes)
    ]
    volumes = np.stack([head.volumes, np.array(active, head.volumes.dtype)], axis=1)
    lengths = bench.pick((280, 700), (len(volumes),))
    return Loop("real: the restrained head", volumes, head.voxel, head.reference, lengths)


def _loop_frames(bench: Bench) -> Loop:
    file, length = simulate_frames(bench, MANY_VOLUMES)
    with open_recording(file, load_config()) as recording:
        volumes = np.array([[recording.read(t, c) for c in (0, 1)] for t in range(length)])
        voxel, truth = recording.voxel_size, pd.read_csv(file.with_name("labels.csv"))
    return Loop("simulated: 1024 × 1024 × 18, crawling", volumes, voxel, truth, (80, 240))


def _link_files(loop: Loop, length: int, scratch: Path) -> Path:
    """Return a folder of links to one file for each volume, which spares hundreds of gigabytes."""
    files = [scratch / f"{len(loop.volumes)}-{t}.tif" for t in range(len(loop.volumes))]
    for file, volume in zip(files, loop.volumes, strict=True):
        if not file.exists():
            tifffile.imwrite(file, volume.swapaxes(0, 1), imagej=True, metadata={"axes": "ZCYX"})
    shutil.rmtree(folder := scratch / "volumes", ignore_errors=True)
    folder.mkdir()
    for t, source in enumerate(loop.list_times(length)):
        (folder / f"volume_{t}.tif").symlink_to(files[source].absolute())
    return folder


def _run(
    bench: Bench, loop: Loop, length: int, *settings: str, release: Path | None = None
) -> dict[str, float]:
    folder, out = _link_files(loop, length, bench.scratch), bench.scratch / "results"
    paths = f"input={folder.absolute()}", f"out={out.absolute()}"
    geometry = "axes=TZCYX", f"voxel_size=[{','.join(map(str, loop.voxel))}]"
    seconds, peak = time_command("run", *paths, *geometry, *settings, source=release)
    tracks = select_tracks(pd.read_csv(out / "neurons.csv", usecols=["t", "id", "x", "y", "z"]))
    shutil.rmtree(out)
    return {"seconds": seconds, "peak_gb": peak, "followed": loop.score(tracks, length)}


def _divide_difference(lengths: Sequence[int], totals: Iterable[float]) -> float:
    """Return what each added volume costs. Quick mode has one length, and compares it with none."""
    return float(np.diff([0, *totals])[-1] / np.diff([0, *lengths])[-1])


def _unpack_release(bench: Bench) -> Path | None:
    command = ["git", "archive", "--format=zip", RELEASE, "cender", "conf", "checkpoints"]
    try:
        archive = subprocess.run(command, cwd=CONF.parent, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        log.warning("Release 0.6.0 is not timed, since that needs a clone with cender's history.")
        return None
    zipfile.ZipFile(io.BytesIO(archive)).extractall(bench.scratch / "release")
    return bench.scratch / "release"


def _time_release(bench: Bench, loop: Loop, precision: str, source: Path | None) -> list[float]:
    settings = "device=cpu", f"detector.precision={precision}"
    runs = [_run(bench, loop, length, *settings, release=source) for length in loop.lengths]
    return [_divide_difference(loop.lengths, (r["seconds"] for r in runs)), runs[-1]["followed"]]


def measure_run_speed(bench: Bench) -> Rows:
    release = _unpack_release(bench)
    fastest = str(choose_dtype(CPU, "auto")).removeprefix("torch.")
    precisions = dict.fromkeys(["float32", bench.pick(fastest, "float32")])
    for load in bench.pick([_loop_head, _loop_frames], [_loop_head]):
        loop = load(bench)
        if not bench.quick:
            _run(bench, loop, len(loop.volumes))  # compiles the kernels, and fills the file cache
        scipy = [time_call(find_scipy_peaks, v[0])[1] for v in loop.volumes[:SCIPY_VOLUMES]]
        for precision in precisions:
            now, followed = _time_release(bench, loop, precision, None)
            row = {"data": loop.data, "precision": precision, "now": now, "followed": followed}
            if release:
                before, followed = _time_release(bench, loop, precision, release)
                row |= {"before": before, "followed_before": followed, "ratio": now / before}
            yield row | {"scipy_ratio": now / np.median(scipy), "rate": 1 / now}


@contextmanager
def _timing_methods(kinds: Mapping[str, tuple[Any, list[str]]]) -> Iterator[Counter[str]]:
    """Yield the processor's nanoseconds in each kind of method, which grow as those are called."""
    spent = Counter[str]()

    def timed(kind: str, function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            start, result = time.thread_time_ns(), function(*arguments)
            spent[kind] += time.thread_time_ns() - start
            return result

        return call

    with ExitStack() as patches:
        for kind, (owner, names) in kinds.items():
            for name in names:
                patches.enter_context(patch.object(owner, name, timed(kind, getattr(owner, name))))
        yield spent


def _profile(bench: Bench, loop: Loop, length: int) -> Counter[str]:
    """Without `out=` nothing is written, and the time of reading is taken off."""
    folder = _link_files(loop, length, bench.scratch)
    settings = {"axes": "TZCYX", "device": "cpu", "detector.precision": "float32"}
    kinds = DEVICE_WORK | {"reading": (StepContext, ["try_read"])}
    with use_one_core(), _timing_methods(kinds) as spent:
        start = time.process_time_ns()
        time_verb(cender.run, folder, voxel_size=[*loop.voxel], **settings)
        spent["all"] = time.process_time_ns() - start - spent["reading"]
    return spent


def measure_device_share(bench: Bench) -> Rows:
    for load in bench.pick([_loop_head, _loop_frames], [_loop_head]):
        loop = load(bench)
        if not bench.quick:
            _profile(bench, loop, len(loop.volumes))  # loads the kernels
        runs = [_profile(bench, loop, length) for length in loop.lengths]
        each = {k: _divide_difference(loop.lengths, (run[k] for run in runs)) for k in runs[0]}
        shares = {kind: each[kind] / each["all"] for kind in DEVICE_WORK}
        total = {"device": sum(shares.values()), "seconds": each["all"] / 1e9}
        yield {"data": loop.data, **shares, **total}


def measure_recording_length(bench: Bench) -> Rows:
    loop, peaks = _loop_head(bench), []
    for length in bench.pick(LENGTHS, loop.lengths):
        row = bench.run_once(partial(_run, bench, loop, length), "length", length)
        peaks.append(row["peak_gb"])
        yield {"volumes": length, **row, "memory_ratio": peaks[-1] / peaks[0]}


DATA, FOLLOWED = {"data": Column("Recording")}, {"followed": percent("Followed")}
SPEED = {
    **DATA,
    "precision": Column("Network"),
    "before": number("0.6.0", 3, "s"),
    "now": number("Now", 3, "s"),
    "ratio": number("Now / 0.6.0", 2),
    "scipy_ratio": number("Now / SciPy", 2),
    "rate": number("Volumes a second", 1),
    "followed_before": percent("Followed by 0.6.0"),
    **FOLLOWED,
}
SHARE = {
    **DATA,
    "seconds": number("Processor time", 3, "s"),
    "network": percent("Network and votes", 0),
    "following": percent("Fits in following", 0),
    "measuring": percent("Fits in measuring", 0),
    "device": percent("On a GPU, in all", 0),
}
LENGTH = {
    "volumes": count("Volumes"),
    "peak_gb": number("Peak memory", 2, "GB"),
    "memory_ratio": number("Ratio", 2),
    **FOLLOWED,
}
PARTS = [
    Part(measure_run_speed, "mixed", SPEED),
    Part(measure_device_share, "mixed", SHARE),
    Part(measure_recording_length, "real", LENGTH),
]
