"""From raw simulated volumes, with misaligned channels and no labels, to traces."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import cender
from cender.benchmarks.bench import Bench
from cender.benchmarks.datasets import choose_scene
from cender.benchmarks.part import THREE_SEEDS, Column, Part, Rows, average, number, percent
from cender.benchmarks.parts.image_trackers import NUCLEUS_RADIUS, find_ids_at_labels
from cender.benchmarks.timing import time_verb
from cender.config import load_config
from cender.core.types import Array
from cender.geometry.affine import apply_affine, measure_residuals
from cender.simulation.worm import SimulatedWorm
from cender.traces.calibration import Calibration
from cender.verbs.simulate import ACTIVITY as ACTIVITY_FILE
from cender.verbs.simulate import RECORDING, build_worm

VOLUMES = 150
MISALIGNED = {"misalignment": {"shift": (1.0, -0.7, 0.4), "rotation": 0.7, "magnification": 1.008}}
CROWDED = {
    **{"nucleus_sigma": 1.0, "nucleus_edge": 2, "irregularity": 0.8, "blur_tails": 0.3},
    "brightness": 250,
    "clutter": {"glow": 0.3, "neurites": 10, "other_cells": 15, "debris": 10},
}
VARIANTS: dict[str, dict[str, Any]] = {
    "the defaults": {},
    "`traces.motion=denoised`": {"motion": "denoised"},
    "`traces.aperture=regions`": {"aperture": "regions"},
    "`traces.method=mean`": {"method": "mean"},
    "the mean in the regions, as in `preset=paper`": {"method": "mean", "aperture": "regions"},
    "`traces.transform=null`": {"transform": None},
}
FRET: dict[str, Any] = {"fret": True, "bleed_through": 0.2}
FRET_CHANNELS = {"reference": 0, "denominator": 1, "activity": 2}


class _DonorWorm(SimulatedWorm):
    def _emit(self, t: int, channel: int) -> Array:
        return super()._emit(t, channel) * (channel != 2)


def simulate_animal(
    bench: Bench, changes: dict[str, Any], seed: int, quick_volumes: int = 4
) -> tuple[dict[str, Any], Path]:
    """Return the simulator's settings and its folder, which the next call overwrites."""
    settings = choose_scene(bench) | {"volumes": bench.pick(VOLUMES, quick_volumes), "seed": seed}
    settings["simulation"] = MISALIGNED | changes
    folder = bench.scratch / "worm"
    time_verb(cender.simulate, out=folder, overwrite=True, **settings)
    return settings, folder


def _simulate_and_run(
    bench: Bench, changes: dict[str, Any], quick_volumes: int = 4
) -> Iterator[tuple[dict[str, Any], Path, Any]]:
    """Yield, for each seed, the simulator's settings, its folder, and the results of `run`."""
    for seed in bench.seeds:
        settings, folder = simulate_animal(bench, changes, seed, quick_volumes)
        yield settings, folder, time_verb(cender.run, folder / RECORDING)[0]


def _extract(folder: Path, results: cender.Results, **traces: Any) -> tuple[Any, float]:
    return time_verb(cender.extract, folder / RECORDING, neurons=results, traces=traces)


def _compute_map_error(results: Any, settings: dict[str, Any]) -> float:
    """Return the channel map's largest error at any neuron, in µm."""
    centres = results.neurons[["x", "y", "z"]].to_numpy()
    truth = apply_affine(build_worm(load_config(settings)).channel_map, centres)
    found = Calibration.from_table(results.calibration).transform
    return np.nan if found is None else float(measure_residuals(found, centres, truth).max())


def _score_variants(bench: Bench) -> Rows:
    for name, changes in [("default", {}), ("crowded", CROWDED)][: bench.pick(None, 1)]:
        for settings, folder, results in _simulate_and_run(bench, changes):
            for variant, traces in list(VARIANTS.items())[: bench.pick(None, 1)]:
                measured, seconds = _extract(folder, results, **traces)
                combined = replace(results, **measured.tables())
                scores, _ = time_verb(cender.evaluate, combined, labels=folder)
                yield {
                    "scene": name,
                    "way": variant,
                    **{key: scores[key] for key in ("end_to_end", "trace_correlation")},
                    "map_error": _compute_map_error(combined, settings),
                    "ms_per_volume": 1000 * seconds / VOLUMES,
                }


def measure_activity(bench: Bench) -> Rows:
    return average(_score_variants(bench), "scene", "way")


def _compute_variation(traces: pd.DataFrame) -> float:
    """Return the median neuron's standard deviation, as a share of its mean."""
    values = 1 + traces.drop(columns="t")
    return float((values.std() / values.mean()).median())


def _score_controls(bench: Bench) -> Rows:
    """Simulate constant activity, so that all variation is error. All methods share samples."""
    for name, changes in [("default", {}), ("dim", {"brightness": 150})][: bench.pick(None, 1)]:
        for _, folder, results in _simulate_and_run(bench, changes | {"activity": 0}, 12):
            alone = _extract(folder, results, motion=None)[0].traces
            denoised = _extract(folder, results, motion="denoised")[0].traces
            yield {
                "scene": name,
                "activity_alone": _compute_variation(alone.where(results.traces.notna())),
                "ratio": _compute_variation(results.traces),
                "denoised": _compute_variation(denoised),
            }


def measure_control(bench: Bench) -> Rows:
    return average(_score_controls(bench), "scene")


def _measure_gain(traces: pd.DataFrame, neurons: pd.DataFrame, folder: Path) -> float:
    """Return the median neuron's slope of its trace against the true ΔR/R0."""
    matched = find_ids_at_labels(neurons, pd.read_csv(folder / "labels.csv"), NUCLEUS_RADIUS)
    ids = matched.mode().iloc[0].astype(int).loc[lambda ids: ids.isin(traces.columns)]
    ratios = 1 + pd.read_csv(folder / ACTIVITY_FILE, index_col="t").rename(columns=int)[ids.index]
    true, found = ratios / ratios.quantile(0.2) - 1, traces[ids].set_axis(ids.index, axis=1)
    return float((found.corrwith(true) * found.std() / true.where(found.notna()).std()).median())


def _run_donor_alone(bench: Bench, seed: int) -> Path:
    """Return the results of a control animal, whose acceptor channel shows only bleed-through."""
    settings = choose_scene(bench) | {"simulation": MISALIGNED | FRET, "seed": seed + 1000}
    worm = _DonorWorm(load_config(settings).simulation, bench.pick(10, 2), seed + 1000)
    volumes = [[worm.recording.read(t, c) for c in range(3)] for t in range(len(worm.recording))]
    folder, voxel = bench.scratch / f"control-{seed}", worm.recording.voxel_size
    time_verb(cender.run, np.array(volumes), voxel_size=voxel, channels=FRET_CHANNELS, out=folder)
    return folder


def _score_fret(bench: Bench) -> Rows:
    for seed in bench.seeds:
        _, folder = simulate_animal(bench, FRET, seed)
        results, _ = time_verb(cender.run, folder / RECORDING, channels=FRET_CHANNELS)
        ways: dict[str, dict[str, Any]] = {
            "not corrected": {},
            "given": {"bleed_through": [[1, 2, FRET["bleed_through"]]]},
            "estimated from a control": {
                "bleed_through": [[1, 2, "auto"]],
                "control": _run_donor_alone(bench, seed),
            },
        }
        for way, traces in ways.items():
            options = {"neurons": results, "channels": FRET_CHANNELS, "traces": traces}
            measured, _ = time_verb(cender.extract, folder / RECORDING, **options)
            combined = replace(results, **measured.tables())
            scores, _ = time_verb(cender.evaluate, combined, labels=folder)
            shares = Calibration.from_table(measured.calibration).bleed_through
            yield {
                "way": way,
                "share": sum(shares.values()),
                "trace_correlation": scores["trace_correlation"],
                "gain": _measure_gain(measured.traces, results.neurons, folder),
            }


def measure_fret(bench: Bench) -> Rows:
    return average(_score_fret(bench), "way")


FRET_COLUMNS = {
    "way": Column("Bleed-through"),
    "share": number("Share used"),
    "trace_correlation": number("`trace_correlation`"),
    "gain": number("Measured / true change", 2),
}
ACTIVITY = {
    "scene": Column("Scene"),
    "way": Column("With"),
    "trace_correlation": number("`trace_correlation`"),
    "end_to_end": percent("`end_to_end`"),
    "map_error": number("Worst error of the channel map", 2, "µm"),
}
CONTROL = {
    "scene": Column("Scene"),
    "activity_alone": percent("Activity channel alone", 2),
    "ratio": percent("Plain ratio", 2),
    "denoised": percent("`traces.motion=denoised`", 2),
}
PARTS = [
    Part(measure_activity, "simulated", ACTIVITY, THREE_SEEDS),
    Part(measure_control, "simulated", CONTROL, THREE_SEEDS),
    Part(measure_fret, "simulated", FRET_COLUMNS, THREE_SEEDS),
]
