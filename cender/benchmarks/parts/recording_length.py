"""Time and memory of the whole `cender run` command on a short and a long recording."""

from pathlib import Path

import numpy as np
import pandas as pd
import tifffile

from cender.benchmarks.bench import Bench
from cender.benchmarks.datasets import SMALL_SCENE
from cender.benchmarks.part import Part, Rows, count, number
from cender.benchmarks.timing import FULL_FRAME, time_command
from cender.config import load_config
from cender.core.paths import atomic_write
from cender.core.progress import progress
from cender.verbs.simulate import build_worm

LENGTHS = (300, 3000)


def _write_volume_files(bench: Bench) -> list[Path]:
    """Write a file for each volume into the cache, since simulating is slower than analysing."""
    size = bench.pick({"volumes": LENGTHS[0], **FULL_FRAME}, {"volumes": 2, **SMALL_SCENE})
    config, folder = load_config(size | {"seed": 100}), bench.cache_path("length")
    recording, files = build_worm(config).recording, []
    folder.mkdir(exist_ok=True)
    for t in progress(range(len(recording)), "Simulating"):
        files.append(folder / f"{t}.tif")
        if not files[-1].exists():
            volume = np.stack([recording.read(t, channel) for channel in range(2)], axis=1)
            with atomic_write(files[-1]) as temporary:
                tifffile.imwrite(temporary, volume, imagej=True, metadata={"axes": "ZCYX"})
    return files


def measure_recording_length(bench: Bench) -> Rows:
    """Time both lengths. The long one links to the short one's files, as it would take 226 GB."""
    files, each = _write_volume_files(bench), []
    there_and_back, pixel = [*files, *files[::-1]], bench.pick(0.3, SMALL_SCENE["voxel_size"][0])
    for length in bench.pick(LENGTHS, (2,)):
        folder, out = bench.scratch / f"volumes-{length}", bench.scratch / f"results-{length}"
        folder.mkdir()
        for t in range(length):
            source = there_and_back[t % len(there_and_back)]
            (folder / f"volume_{t}.tif").symlink_to(source.absolute())
        words = f"input={folder}", f"out={out}", "axes=TZCYX", f"voxel_size=[{pixel},{pixel},1.5]"
        seconds, peak = time_command("run", *words)
        each.append(seconds / length)
        yield {
            "volumes": length,
            "seconds": seconds,
            "seconds_per_volume": each[-1],
            "ratio": each[-1] / each[0],
            "peak_gb": peak,
            "identified_per_volume": pd.read_csv(out / "volumes.csv")["identified"].mean(),
        }


COLUMNS = {
    "volumes": count("Volumes"),
    "seconds": number("Time", 0, "s"),
    "seconds_per_volume": number("Time per volume", 2, "s"),
    "ratio": number("Ratio", 2),
    "peak_gb": number("Peak memory", 2, "GB"),
}
PARTS = [Part(measure_recording_length, "simulated", COLUMNS)]
