"""From raw simulated volumes, with misaligned channels and no labels, to traces."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import cender
from benchmarks.bench import Bench, Rows, timed
from cender.geometry.affine import applied, misfits
from cender.pipeline.config import load_config
from cender.traces.calibration import Calibration
from cender.verbs.simulate import RECORDING, simulated_worm

VOLUMES = 150
MISALIGNED = {"misalignment": {"shift": (1.0, -0.7, 0.4), "rotation": 0.7, "magnification": 1.008}}
CROWDED = {
    **{"nucleus_sigma": 1.0, "nucleus_edge": 2, "irregularity": 0.8, "blur_tails": 0.3},
    "brightness": 250,
    "clutter": {"glow": 0.3, "neurites": 10, "other_cells": 15, "debris": 10},
}
WAYS: dict[str, dict[str, Any]] = {
    "default": {},
    "denoised": {"motion": "denoised"},
    "regions": {"aperture": "regions"},
    "mean": {"method": "mean"},
    "mean in regions": {"method": "mean", "aperture": "regions"},
    "unaligned": {"transform": None},
}


def _runs(bench: Bench, scene: dict[str, Any]) -> Iterator[tuple[dict[str, Any], Path, Any]]:
    """For each seed: the simulator's settings, its folder, and the results of `run`."""
    for seed in bench.seeds:
        settings = {"volumes": VOLUMES, "seed": seed, "simulation": MISALIGNED | scene}
        folder, _ = timed(cender.simulate, out=bench.scratch / "worm", overwrite=True, **settings)
        yield settings, folder, timed(cender.run, folder / RECORDING)[0]


def _extracted(folder: Path, results: cender.Results, **traces: Any) -> tuple[Any, float]:
    return timed(cender.extract, folder / RECORDING, neurons=results, traces=traces)


def _map_error(results: Any, settings: dict[str, Any]) -> float:
    """The worst, in µm, at any neuron."""
    centres = results.neurons[["x", "y", "z"]].to_numpy()
    truth = applied(simulated_worm(load_config(settings)).channel_map, centres)
    found = Calibration.from_table(results.calibration).transform
    return np.nan if found is None else float(misfits(found, centres, truth).max())


def activity(bench: Bench) -> Rows:
    for name, scene in (("default", {}), ("crowded", CROWDED)):
        for settings, folder, results in _runs(bench, scene):
            for way, traces in WAYS.items():
                measured, seconds = _extracted(folder, results, **traces)
                whole = replace(results, **measured.tables())
                scores, _ = timed(cender.evaluate, whole, labels=folder)
                yield {
                    "scene": name,
                    "seed": settings["seed"],
                    "way": way,
                    **{key: scores[key] for key in ("end_to_end", "trace_correlation")},
                    "map_error": _map_error(whole, settings),
                    "ms_per_volume": 1000 * seconds / VOLUMES,
                }


def _variation(traces: pd.DataFrame) -> float:
    """The median neuron's standard deviation, as a share of its mean."""
    values = 1 + traces.drop(columns="t")
    return float((values.std() / values.mean()).median())


def control(bench: Bench) -> Rows:
    """With constant activity, all variation is error. All three use the same samples."""
    for name, scene in (("default", {}), ("dim", {"brightness": 150})):
        for settings, folder, results in _runs(bench, scene | {"activity": 0}):
            alone, denoised = (
                _extracted(folder, results, motion=motion)[0].traces
                for motion in (None, "denoised")
            )
            yield {
                "scene": name,
                "seed": settings["seed"],
                "activity_alone": _variation(alone.where(results.traces.notna())),
                "ratio": _variation(results.traces),
                "denoised": _variation(denoised),
            }
