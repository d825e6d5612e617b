"""The data sets of Wu et al. 2022 in their published layout (docs/data.md), or stand-ins."""

import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from cender.benchmarks.bench import Bench, UnavailableError
from cender.benchmarks.datasets import SMALL_SCENE, DataSet, load_nerve, shrink, simulate_spaced
from cender.config import load_config
from cender.core.errors import CenderError
from cender.core.types import Array, Recording, VoxelSize
from cender.inputs.recording import open_recording
from cender.inputs.table import load_neurons
from cender.io.grid import Grid
from cender.io.labels import fdnc, labelme
from cender.io.labels.formats import list_files
from cender.io.tables import NeuronTables

VOXEL_SIZE = VoxelSize(0.3, 0.3, 1.5)
STACK_KEY = re.compile(r"ImgStk.*?w\d+_Dt\d{6}")  # what a stack's files have in common
FDNC_FOLDER = "benchmarks/fDNC"


class WormStacks(NamedTuple):
    stacks: tuple[str, ...]  # the start of each one's key
    volumes: range  # of each stack
    seed: int  # of the simulated animal that stands in for a missing one


C1_STACKS = ("001_dk001", "001_dk002", *(f"00{n}_dk001" for n in (3, 4, 5, 7, 9)))
WORMS = {
    "C1": WormStacks(tuple(f"ImgStk{stack}_{{w6" for stack in C1_STACKS), range(50), 201),
    "C2": WormStacks(("ImgStk002_dk001_{w2",), range(1, 31), 202),
    "C3": WormStacks(("ImgStk001_dk001_{w4",), range(30), 203),
}


def _find_stack_file(bench: Bench, folder: str, stack: str) -> Path | None:
    files = bench.find(f"dataset/{folder}/**/*{stack}_*.mat")
    if files[1:]:
        raise CenderError(f"{files[0]} and {files[1].name} are of one stack; move one away.")
    return files[0] if files else None


def _read_labels(bench: Bench, file: Path, volumes: range, first: int) -> NeuronTables:
    """Read the labels of `volumes`, and number those volumes from `first`."""
    settings: dict[str, object] = {"voxel_size": VOXEL_SIZE}
    key = STACK_KEY.search(file.name)
    if key and (heads := bench.find(f"dataset/proofreading/{key[0]}")):
        settings["table.heads"] = str(heads[0])
    frames = vars(load_neurons(file, load_config(settings))).values()
    kept = (df if df is None else df[df["t"].isin(volumes)] for df in frames)
    shift = first - volumes.start
    return NeuronTables(*(df if df is None else df.assign(t=df["t"] + shift) for df in kept))


def _join_stacks(stacks: list[NeuronTables]) -> NeuronTables:
    columns = zip(*(vars(tables).values() for tables in stacks), strict=True)
    known = ([frame for frame in frames if frame is not None] for frames in columns)
    return NeuronTables(*(pd.concat(dfs, ignore_index=True) if dfs else None for dfs in known))


@contextmanager
def _open_stacks(files: list[Path], volumes: range) -> Iterator[Recording]:
    config = load_config({"voxel_size": VOXEL_SIZE})
    with ExitStack() as opened:
        stacks = [opened.enter_context(open_recording(file, config)) for file in files]
        if short := [stack for stack in stacks if len(stack) < volumes.stop]:
            raise CenderError(f"{short[0].name} has under {volumes.stop} volumes; fetch it again.")

        def read(t: int, channel: int) -> Array:
            stack, volume = divmod(t, len(volumes))
            return stacks[stack].read(volumes[volume], channel)

        yield replace(stacks[0], shape=(len(files) * len(volumes), *stacks[0].shape[1:]), read=read)


@cache
def _simulate_stand_in(name: str, quick: bool) -> DataSet:
    stacks, volumes, seed = WORMS[name]
    count = 6 if quick else len(stacks) * len(volumes)
    return simulate_spaced(f"stand-in for {name}", SMALL_SCENE if quick else {}, count, seed)


def load_worm(bench: Bench, name: str, with_images: bool = False) -> DataSet:
    """Load the stacks of C1, C2 or C3 that the user has, or simulate an animal if none."""
    folders, (stacks, volumes, _) = ["label", "raw"][: 1 + with_images], WORMS[name]
    present = [bench.find(f"dataset/{folder}") for folder in folders]  # records each missing one
    if not all(present):
        return _simulate_stand_in(name, bench.quick)
    found = [[_find_stack_file(bench, folder, stack) for folder in folders] for stack in stacks]
    complete = [[file for file in files if file] for files in found if all(files)]
    if not complete:
        return _simulate_stand_in(name, bench.quick)
    label_files, *raw = zip(*complete, strict=True)
    labels = [_read_labels(bench, f, volumes, i * len(volumes)) for i, f in enumerate(label_files)]
    images = partial(_open_stacks, list(raw[0]), volumes) if with_images else None
    return shrink(bench, DataSet(name, True, _join_stacks(labels), images))


def load_fdnc_set(bench: Bench, folder: str, name: str) -> DataSet | None:
    """Load one of fDNC's test sets, with the authors' head axes if every cloud has them."""
    if not bench.find(f"{FDNC_FOLDER}/{folder}/*/*.npy"):
        return None
    files = list_files(bench.data / FDNC_FOLDER / folder / "*/*.npy")
    points, axes = fdnc.read(files, Grid(), load_config().table).neurons, None
    assert points is not None
    drawn = {file.stem: file for file in bench.find(f"{FDNC_FOLDER}/preprocessing/{folder}/*.json")}
    if all(file.stem in drawn for file in files):
        axes = labelme.read_head_axes([drawn[file.stem] for file in files], Grid(VOXEL_SIZE))
        axes = axes.assign(t=range(len(files)))
    tables = NeuronTables(points.reset_index(drop=True), None, axes)
    return shrink(bench, DataSet(name, True, tables))


def find_nerve(bench: Bench) -> DataSet | None:
    """Load the authors' copy of NeRVE's recording, or else the table of its first 1,100 volumes."""
    try:
        return load_fdnc_set(bench, "test_tracking", "NeRVE") or load_nerve(bench)
    except UnavailableError:
        return None
