"""Time and memory of the whole `cender run` command on a short and a long recording."""

from pathlib import Path

import numpy as np
import pandas as pd
import tifffile

from cender.benchmarks.bench import Bench
from cender.benchmarks.datasets import (
    SMALL_SCENE,
)
from cender.benchmarks.part import Part, Rows, count, number
from cender.benchmarks.timing import FULL_FRAME, time_command
from cender.config import load_config
from cender.core.progress import progress
from cender.verbs.simulate import build_worm

LENGTHS = (300, 3000)


def _write_volume_files(bench: Bench) -> list[Path]:
    """Kept in the cache: simulating takes far longer than analysing."""
    size = bench.size({"volumes": LENGTHS[0], **FULL_FRAME}, {"volumes": 2, **SMALL_SCENE})
    config, folder = load_config(size | {"seed": 100}), bench.place("length")
    recording, files = build_worm(config).recording, []
    folder.mkdir(exist_ok=True)
    for t in progress(range(len(recording)), "Simulating"):
        files.append(folder / f"{t}.tif")
        if not files[-1].exists():
            volume = np.stack([recording.read(t, channel) for channel in range(2)], axis=1)
            tifffile.imwrite(folder / "draft", volume, imagej=True, metadata={"axes": "ZCYX"})
            (folder / "draft").replace(files[-1])
    return files


def recording_length(bench: Bench) -> Rows:
    """The long one plays the short one forth and back, through links: it would take 226 GB."""
    files, each = _write_volume_files(bench), []
    there_and_back, pixel = [*files, *files[::-1]], bench.size(0.3, SMALL_SCENE["voxel_size"][0])
    for length in bench.size(LENGTHS, (2,)):
        folder, out = bench.scratch / f"volumes-{length}", bench.scratch / f"results-{length}"
        folder.mkdir()
        for t in range(length):
            (folder / f"volume_{t}.tif").symlink_to(
                there_and_back[t % len(there_and_back)].absolute()
            )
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
PARTS = [Part(recording_length, "simulated", COLUMNS)]
