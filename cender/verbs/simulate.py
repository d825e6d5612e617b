"""cender simulate"""

from pathlib import Path
from typing import Any

import pandas as pd

from cender.config import Config
from cender.core.errors import CenderError
from cender.core.paths import PathLike
from cender.core.progress import progress
from cender.io.tables import XYZ, NeuronTables, build_tables, write_table
from cender.io.tiff import write_hyperstack
from cender.simulation.cord import SimulatedCord
from cender.simulation.worm import SimulatedWorm
from cender.verbs._arguments import configurable
from cender.verbs._job import start_job

RECORDING = "recording.tif"
ACTIVITY = "activity.csv"
SIMULATION_FILES = (RECORDING, "labels.csv", "regions.csv", ACTIVITY)
CORD_FILES = (RECORDING, "labels.csv", "marks.csv", ACTIVITY)


def build_worm(config: Config) -> SimulatedWorm:
    settings = config.simulation
    if config.voxel_size:
        settings = settings.model_copy(update={"voxel_size": config.voxel_size})
    if config.rate:
        settings = settings.model_copy(update={"rate": config.rate})
    return SimulatedWorm(settings, config.volumes, config.seed)


def build_cord(config: Config) -> SimulatedCord:
    movie = config.simulation.movie
    pixel = config.voxel_size[0] if config.voxel_size else movie.pixel
    if config.voxel_size and config.voxel_size[1] != pixel:
        raise CenderError("The simulated cord has square pixels; give voxel_size equal x and y.")
    movie = movie.model_copy(update={"pixel": pixel, "rate": config.rate or movie.rate})
    settings = config.simulation.model_copy(update={"movie": movie})
    return SimulatedCord(settings, config.volumes, config.seed)


def true_tables(worm: SimulatedWorm) -> NeuronTables:
    volumes = progress(range(len(worm.recording)), "Listing the nuclei")
    truth = build_tables({t: worm.truth(t) for t in volumes})
    names = pd.Series(worm.names)[truth.neurons["id"]].to_numpy()
    return NeuronTables(truth.neurons.assign(name=names), truth.regions)


def _truth_tables(animal: SimulatedWorm | SimulatedCord) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The labels, and a head's regions or a cord's marks."""
    if isinstance(animal, SimulatedWorm):
        truth = true_tables(animal)
        return truth.neurons, truth.regions
    labels = build_tables({t: animal.truth(t) for t in range(len(animal.recording))}).neurons
    labels = labels[["t", "id", *XYZ]]
    curvature = animal.curvature[labels["t"], labels["id"]].round(6)
    return labels.assign(curvature=curvature), labels[labels["t"] == 0]


@configurable
def simulate(*, out: PathLike, **settings: Any) -> Path:
    """Simulate a recording of a crawling worm, with its labels and true activity.

    Args:
        out: The folder to write.
        **settings: Any that `cender simulate --help` lists, such as `volumes=100` and `seed=1`.

    Returns:
        The folder, with recording.tif, labels.csv, regions.csv and activity.csv. A ventral cord has
        marks.csv, the neurons of its first frame, in place of regions.csv.

    Examples:
        >>> recording = cender.simulate(out="simulated", volumes=2) / "recording.tif"
    """
    with start_job("simulate", settings) as job:
        is_cord = job.config.simulation.part == "cord"
        animal = build_cord(job.config) if is_cord else build_worm(job.config)
        files, recording = CORD_FILES if is_cord else SIMULATION_FILES, animal.recording
        output = job.output(out, files, {}, recording=recording)
        if not output.is_current:
            with output.writing() as folder:
                assert recording.rate
                write_hyperstack(folder / RECORDING, recording, recording.rate)
                activity = pd.DataFrame(animal.activity.round(4)).rename_axis("t").reset_index()
                for name, table in zip(files[1:], [*_truth_tables(animal), activity], strict=True):
                    write_table(table, folder / name)
    return output.path
