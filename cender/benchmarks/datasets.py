"""Labelled recordings that several parts use, real and simulated."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from cender.benchmarks.bench import Bench
from cender.config import load_config
from cender.core.results import Results
from cender.core.types import UNKNOWN, Array, Points, Recording, VoxelSize
from cender.inputs.recording import open_recording
from cender.inputs.table import load_neurons
from cender.io.tables import NeuronTables, build_tables
from cender.simulation.worm import SimulatedWorm, degrade_points
from cender.verbs.simulate import build_worm

TUNING_VOLUMES = 700  # the first volumes of NeRVE's recording; settings were chosen on no others
QUICK_VOLUMES, QUICK_NEURONS = 8, 40
SMALL_SCENE: dict[str, Any] = {"voxel_size": (0.6, 0.6, 1.5), "simulation.nuclei": [40, 40]}


@dataclass(frozen=True)
class DataSet:
    name: str
    is_real: bool
    tables: NeuronTables
    images: Callable[[], AbstractContextManager[Recording]] | None = None

    @property
    def origin(self) -> str:
        return "real" if self.is_real else "simulated"

    @property
    def points(self) -> pd.DataFrame:
        return self.tables.neurons

    @property
    def times(self) -> Any:
        return np.unique(self.points["t"])

    def select(self, rows: pd.Series, name: str | None = None) -> "DataSet":
        neurons, regions = self.points[rows].reset_index(drop=True), self.tables.regions
        regions = None if regions is None else regions[regions["t"].isin(neurons["t"])]
        tables = replace(self.tables, neurons=neurons, regions=regions)
        return replace(self, name=name or self.name, tables=tables)

    def hide_ids(self, keep: Any = ()) -> Results:
        """Return the tables as a verb's input, with ids only in the volumes `keep`."""

        def hide(table: pd.DataFrame) -> pd.DataFrame:
            return table.assign(id=table["id"].where(table["t"].isin(keep), UNKNOWN))

        regions = None if self.tables.regions is None else hide(self.tables.regions)
        return Results(neurons=hide(self.points), regions=regions, axes=self.tables.axes)


def describe_origin(trained: DataSet, scored: DataSet) -> str:
    """Say whether the scored data are real or simulated, and the training data if they differ."""
    is_same = trained.origin == scored.origin
    return scored.origin if is_same else f"{scored.origin}; trained on {trained.origin}"


def shrink(bench: Bench, data: DataSet) -> DataSet:
    """In quick mode, keep only the first volumes and a few of their neurons."""
    if not bench.quick:
        return data
    few = data.points["id"].isin(data.points["id"].unique()[:QUICK_NEURONS])
    return data.select(data.points["t"].isin(data.times[:QUICK_VOLUMES]) & few)


def load_nerve(bench: Bench) -> DataSet:
    points = pd.read_csv(bench.require("nerve/points.csv"))
    return shrink(bench, DataSet("NeRVE", True, NeuronTables(points)))


def load_moving_worm(bench: Bench) -> tuple[list[tuple[Array, Points]], VoxelSize]:
    """Return its two labelled volumes, each with its labels."""
    path, config = bench.require("moving-worm/volumes.tif"), load_config()
    truth = load_neurons(pd.read_csv(bench.require("moving-worm/labels.csv")), config).volumes()
    with open_recording(path, config) as recording:
        return [(recording.read(t, 0), true) for t, true in truth.items()], recording.voxel_size


def find_test_start(bench: Bench, data: DataSet) -> int:
    """Return the first t of NeRVE's recording that was not used to choose settings."""
    return int(data.times[min(bench.pick(TUNING_VOLUMES, QUICK_VOLUMES // 2), len(data.times) - 1)])


def simulate_postures(count: int, seed: int, nuclei: int) -> list[Points]:
    worm = SimulatedWorm(load_config({"simulation.nuclei": [nuclei] * 2}).simulation, 1, seed)
    return [worm.truth(t) for t in range(count)]


@cache
def _simulate_detections(volumes: int, nuclei: int, seed: int) -> DataSet:
    points = degrade_points(simulate_postures(volumes, 100 + seed, nuclei), seed)
    return DataSet(f"simulated animal {seed}", False, NeuronTables(points))


def simulate_detections(bench: Bench, seed: int) -> DataSet:
    """Simulate the detections in an animal with all 188 nuclei of the simulator's anatomy."""
    return _simulate_detections(*bench.pick((600, 188), (QUICK_VOLUMES, QUICK_NEURONS)), seed)


def choose_scene(bench: Bench) -> dict[str, Any]:
    """Return the settings that make simulated images small in quick mode."""
    return bench.pick({}, SMALL_SCENE)


def simulate_spaced(name: str, settings: dict[str, Any], volumes: int, seed: int) -> DataSet:
    """Simulate volumes a second apart, so that the scored ones repeat no trained posture."""
    step = round(load_config(settings).simulation.rate)
    worm = build_worm(load_config(settings | {"volumes": volumes * step, "seed": seed}))
    whole = worm.recording
    spaced = replace(
        whole, shape=(volumes, *whole.shape[1:]), read=lambda t, c: whole.read(t * step, c)
    )
    truth = build_tables({t: worm.truth(t * step) for t in range(volumes)})
    return DataSet(name, False, replace(truth, axes=None), lambda: nullcontext(spaced))


def simulate_scenes(bench: Bench) -> tuple[list[tuple[Array, Points]], VoxelSize]:
    """Simulate one volume, with its truth, of each of 20 animals."""
    settings, seeds = choose_scene(bench) | {"volumes": 1}, range(bench.pick(20, 1))
    worms = [build_worm(load_config(settings | {"seed": seed})) for seed in seeds]
    volumes = [(worm.recording.read(0, 0), worm.truth(0)) for worm in worms]
    return volumes, worms[0].recording.voxel_size
