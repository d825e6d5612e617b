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
from cender.io.tables import NeuronTables, build_tables
from cender.simulation.worm import SimulatedWorm, degrade_points
from cender.verbs.simulate import build_worm

TUNING_VOLUMES = 700  # the first volumes of NeRVE's recording; settings were chosen on no others
QUICK_VOLUMES, QUICK_NEURONS = 8, 40
SMALL_SCENE: dict[str, Any] = {"voxel_size": (0.6, 0.6, 1.5), "simulation.nuclei": [40, 40]}


@dataclass(frozen=True)
class DataSet:
    name: str
    real: bool
    tables: NeuronTables
    images: Callable[[], AbstractContextManager[Recording]] | None = None

    @property
    def origin(self) -> str:
        return "real" if self.real else "simulated"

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

    def showing(self, times: Any) -> Results:
        """As input for a verb, with the ids of all other volumes hidden."""
        neurons, regions = (
            it if it is None else it.assign(id=it["id"].where(it["t"].isin(times), UNKNOWN))
            for it in (self.points, self.tables.regions)
        )
        return Results(neurons=neurons, regions=regions, axes=self.tables.axes)


def shrink_if_quick(bench: Bench, data: DataSet) -> DataSet:
    """In quick mode, its first volumes and a few of their neurons."""
    if not bench.quick:
        return data
    few = data.points["id"].isin(data.points["id"].unique()[:QUICK_NEURONS])
    return data.select(data.points["t"].isin(data.times[:QUICK_VOLUMES]) & few)


def load_nerve(bench: Bench) -> DataSet:
    points = pd.read_csv(bench.real_data("nerve/points.csv"))
    return shrink_if_quick(bench, DataSet("NeRVE", True, NeuronTables(points)))


def find_test_start(bench: Bench, data: DataSet) -> int:
    """The t of NeRVE's recording from which no setting was chosen."""
    return int(data.times[min(bench.size(TUNING_VOLUMES, QUICK_VOLUMES // 2), len(data.times) - 1)])


def simulate_postures(count: int, seed: int, nuclei: int) -> list[Points]:
    worm = SimulatedWorm(load_config({"simulation.nuclei": [nuclei] * 2}).simulation, 1, seed)
    return [worm.truth(t) for t in range(count)]


@cache
def _simulate_detections(volumes: int, nuclei: int, seed: int) -> DataSet:
    points = degrade_points(simulate_postures(volumes, 100 + seed, nuclei), seed)
    return DataSet(f"simulated animal {seed}", False, NeuronTables(points))


def simulate_detections(bench: Bench, seed: int) -> DataSet:
    """Of an animal with all 188 nuclei of the simulator's anatomy."""
    return _simulate_detections(*bench.size((600, 188), (QUICK_VOLUMES, QUICK_NEURONS)), seed)


def choose_scene(bench: Bench) -> dict[str, Any]:
    """Settings that make simulated images small in quick mode."""
    return bench.size({}, SMALL_SCENE)


def simulate_spaced(name: str, settings: dict[str, Any], volumes: int, seed: int) -> DataSet:
    """Simulated volumes so far apart that those scored do not repeat a trained posture."""
    step = round(load_config(settings).simulation.rate)
    worm = build_worm(load_config(settings | {"volumes": volumes * step, "seed": seed}))
    whole = worm.recording
    spaced = replace(
        whole, shape=(volumes, *whole.shape[1:]), read=lambda t, c: whole.read(t * step, c)
    )
    truth = build_tables({t: worm.truth(t * step) for t in range(volumes)})
    return DataSet(name, False, replace(truth, axes=None), lambda: nullcontext(spaced))


def simulate_scenes(bench: Bench) -> tuple[list[tuple[Array, Points]], VoxelSize]:
    """One volume and its truth for each of 20 simulated animals."""
    configs = (
        load_config(choose_scene(bench) | {"volumes": 1, "seed": s})
        for s in range(bench.size(20, 1))
    )
    worms = [build_worm(config) for config in configs]
    return [(it.recording.read(0, 0), it.truth(0)) for it in worms], worms[0].recording.voxel_size
