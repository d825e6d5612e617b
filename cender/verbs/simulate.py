"""cender simulate"""

from pathlib import Path
from typing import Any

import pandas as pd

from cender.core.paths import PathLike
from cender.core.progress import progress
from cender.io.tables import NeuronTables, tables_of, write_table
from cender.io.tiff import write_hyperstack
from cender.pipeline.config import Config
from cender.simulation.worm import SimulatedWorm
from cender.verbs.job import start

RECORDING = "recording.tif"
ACTIVITY = "activity.csv"
SIMULATION_FILES = (RECORDING, "labels.csv", "regions.csv", ACTIVITY)


def simulated_worm(config: Config) -> SimulatedWorm:
    settings = config.simulation
    if config.voxel_size:
        settings = settings.model_copy(update={"voxel_size": config.voxel_size})
    if config.rate:
        settings = settings.model_copy(update={"rate": config.rate})
    return SimulatedWorm(settings, config.volumes, config.seed)


def true_tables(worm: SimulatedWorm) -> NeuronTables:
    volumes = progress(range(len(worm.recording)), "Listing the nuclei")
    truth = tables_of({t: worm.truth(t) for t in volumes})
    names = pd.Series(worm.names)[truth.neurons["id"]].to_numpy()
    return NeuronTables(truth.neurons.assign(name=names), truth.regions)


def simulate(*, out: PathLike, **settings: Any) -> Path:
    """Write recording.tif, labels.csv, regions.csv and activity.csv. Returns their folder."""
    with start("simulate", settings) as job:
        worm = simulated_worm(job.config)
        output = job.output(out, SIMULATION_FILES, {}, recording=worm.recording)
        if not output.is_current:
            with output.writing() as folder:
                rate = job.config.rate or job.config.simulation.rate
                write_hyperstack(folder / RECORDING, worm.recording, rate)
                truth = true_tables(worm)
                activity = pd.DataFrame(worm.activity.round(4)).rename_axis("t").reset_index()
                tables = truth.neurons, truth.regions, activity
                for name, table in zip(SIMULATION_FILES[1:], tables, strict=True):
                    write_table(table, folder / name)
    return output.path
