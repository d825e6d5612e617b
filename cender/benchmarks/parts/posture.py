"""Centrelines of real frames, and the straightening of a simulated animal."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
import tifffile
from scipy.spatial import KDTree

import cender
from cender.benchmarks.behaviour_camera import DELAY, FRAME_RATE, FilmedWorm
from cender.benchmarks.bench import Bench
from cender.benchmarks.part import Column, Part, Rows, average, count, number, percent
from cender.benchmarks.timing import time_verb
from cender.config import load_config
from cender.core.types import Array
from cender.geometry.curves import resample_evenly
from cender.io.centrelines import read_centrelines
from cender.io.tables import XYZ, build_tables
from cender.io.tiff import write_hyperstack
from cender.pipeline.unbend import align_centrelines
from cender.posture.unbending import build_bend_map
from cender.report.centrelines import draw_centreline_sheet
from cender.simulation.worm import SCAN_FRACTION

TIMING = {
    "unbend.frame_rate": FRAME_RATE,
    "unbend.delay": DELAY,
    "unbend.scan_share": SCAN_FRACTION,
}
COARSE = {"simulation.voxel_size": (0.75, 0.75, 3.0), "simulation.rate": 10}
STEPS = {  # whether each slice has its own centreline, then shear, then drift
    "One centreline for each volume": (False, False, False),
    "Slice by slice": (True, False, False),
    "+ shear removed": (True, True, False),
    "+ drift removed (the default)": (True, True, True),
}
MATCH_RADIUS = 3.0  # µm


def compare_centrelines(found: Array, given: Array) -> dict[str, float]:
    """Return errors in pixels. `paired` compares points at the same share of the length."""
    line, fine = resample_evenly(found, found, len(given)), resample_evenly(found, found, 1000)
    paired, swapped = np.abs(line - given).mean(), np.abs(line[::-1] - given).mean()
    nearest = np.abs(given[:, None] - fine).min(axis=1).mean()
    return {"paired": paired, "nearest": nearest, "head": paired < swapped}


def measure_posture_centrelines(bench: Bench) -> Rows:
    frames = tifffile.imread(bench.require("posture/frames.tif"))
    given = pd.read_csv(bench.require("posture/centrelines.csv"))
    shown = bench.pick(np.arange(len(frames)), np.arange(200, 212))
    table, seconds = time_verb(cender.centreline, frames[shown])
    lines = np.full((len(frames), table["point"].nunique()), np.nan, complex)
    seen, found = read_centrelines(table)
    lines[shown[seen]] = found
    errors = pd.DataFrame(
        {"t": t, "width": rows["width"].mean()}
        | compare_centrelines(lines[t], rows[["x", "y"]].to_numpy() @ [1, 1j])
        for t, rows in given[given["t"].isin(shown[seen])].groupby("t")
    )
    hard = np.setdiff1d(shown[seen], given["t"]).tolist()[::3] or shown[seen].tolist()
    sheet = draw_centreline_sheet(frames.__getitem__, lines, hard)
    (bench.pictures / "centrelines.png").write_bytes(sheet)
    halves = {
        "0-499, on which settings were chosen": (0, 499),
        "500-999": (500, 999),
        "All": (0, 999),
    }
    for name, span in halves.items():
        chosen = errors[errors["t"].between(*span)]
        paired = chosen["paired"] / chosen["width"]
        yield {
            "frames": name,
            "given": given["t"].drop_duplicates().between(*span).sum(),
            "found": len(chosen),
            "paired": paired.mean(),
            "worst": paired.max(),
            "nearest": (chosen["nearest"] / chosen["width"]).mean(),
            "head": chosen["head"].mean(),
            "seconds": seconds / len(shown),
        }


def _film_worm(bench: Bench, seed: int) -> tuple[FilmedWorm, pd.DataFrame]:
    """Simulate an animal, and find the centrelines in its movie, given the first frame's nose."""
    worm = FilmedWorm(load_config(bench.pick({}, COARSE)).simulation, bench.pick(20, 2), seed)

    def find() -> dict[str, Any]:
        nose, movie = worm.to_pixels(worm.midline(DELAY))[0], worm.draw_movie()
        settings = {"noses": [0, nose.real, nose.imag]}
        return cender.centreline(movie, centreline=settings, progress=False).to_dict("list")

    return worm, pd.DataFrame(bench.run_once(find, "centrelines", seed, bench.quick))


def score_movement(worm: FilmedWorm, transform: Callable[[int, Array], Array]) -> dict[str, float]:
    """Return the true nuclei's mean movement in x and y, in µm, after `transform(t, positions)`."""
    tracks, shears = np.full((len(worm.recording), len(worm.names)), np.nan, complex), []
    for t, row in enumerate(tracks):
        truth = worm.truth(t)
        row[truth.ids] = transform(t, truth.positions) @ [1, 1j, 0]
        at_once = transform(t, worm.locate_at_middle_slice(t)[truth.ids]) @ [1, 1j, 0]
        shears.append(np.abs(row[truth.ids] - at_once).mean())
    tracks = tracks[:, np.isfinite(tracks).any(axis=0)]
    return {
        "step": float(np.nanmean(np.abs(np.diff(tracks, axis=0)))),
        "scatter": float(np.nanmean(np.abs(tracks - np.nanmean(tracks, axis=0)))),
        "shear": float(np.mean(shears)),
    }


def _compare_steps(bench: Bench, seed: int) -> Rows:
    (worm, centrelines), config = _film_worm(bench, seed), load_config(TIMING)
    pairs = worm.locate_beads()
    tables = {"centrelines": centrelines, "pairs": pairs, "times": None, "frame_times": None}
    recording = replace(worm.recording, read=cache(worm.recording.read))
    by_slice = align_centrelines(recording, tables, config).centrelines
    by_volume = np.broadcast_to(by_slice[:, by_slice.shape[1] // 2, None], by_slice.shape)
    yield {"image": "Raw", **score_movement(worm, lambda t, positions: positions)}
    for name, (sliced, shear, drift) in STEPS.items():
        settings = config.unbend.model_copy(update={"shear": shear, "drift": drift})
        bend_map = build_bend_map(recording, 0, by_slice if sliced else by_volume, settings)
        yield {"image": name, **score_movement(worm, bend_map.to_straight)}


def measure_posture_straightening(bench: Bench) -> Rows:
    return average((row for seed in bench.seeds for row in _compare_steps(bench, seed)), "image")


def _compare_images(bench: Bench, seed: int) -> Rows:
    (worm, centrelines), folder = _film_worm(bench, seed), bench.scratch / str(seed)
    folder.mkdir(parents=True)
    raw = folder / "raw.tif"
    write_hyperstack(raw, worm.recording, worm.recording.rate or 1)
    tables = {"centrelines": centrelines, "pairs": worm.locate_beads()}
    straight, _ = time_verb(cender.unbend, raw, out=folder / "straight", **tables, **TIMING)
    labels = build_tables({t: worm.truth(t) for t in range(len(worm.recording))}).neurons
    for name, image in ("Raw", raw), ("Straightened, and mapped back", straight):
        found = cender.detect(image, progress=False)
        if not bench.quick:
            found = cender.track(found, progress=False)
        if image == straight:
            found = cender.rebend(found, map=straight.parent)
        assert found.neurons is not None
        apart = [1e3, 1, 1, 1]  # so that only neurons of one volume match
        gaps = KDTree(found.neurons[["t", *XYZ]] * apart).query(labels[["t", *XYZ]] * apart)[0]
        scores = cender.evaluate(found, labels=labels)
        yield {
            "image": name,
            "f1": scores["f1_centres"],
            "error": np.median(gaps[gaps < MATCH_RADIUS]),
            "end_to_end": scores.get("end_to_end", np.nan),
        }


def measure_posture_mapping_back(bench: Bench) -> Rows:
    return average((row for seed in bench.seeds for row in _compare_images(bench, seed)), "image")


CENTRELINES = {
    "frames": Column("Frames"),
    "given": count("With a given centreline"),
    "found": count("Of those, found"),
    "paired": number("Point to point, in widths"),
    "worst": number("In the worst frame"),
    "nearest": number("To the nearest point"),
    "head": percent("Same head"),
    "seconds": number("Per frame", 3, "s"),
}
STRAIGHTENING = {
    "image": Column("Image"),
    "step": number("From volume to volume", 2, "µm"),
    "scatter": number("From its mean place", 2, "µm"),
    "shear": number("Shear", 2, "µm"),
}
MAPPING_BACK = {
    "image": Column("Neurons found in"),
    "f1": number("F1"),
    "error": number("Median error", 2, "µm"),
    "end_to_end": percent("Found with the right id"),
}
PARTS = [
    Part(measure_posture_centrelines, "real", CENTRELINES),
    Part(measure_posture_straightening, "simulated", STRAIGHTENING, seeds=(10, 11, 12)),
    Part(measure_posture_mapping_back, "simulated", MAPPING_BACK, seeds=(10, 11, 12)),
]
