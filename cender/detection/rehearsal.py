"""Simulated volumes to learn from: for the shipped weights, and beside a user's own volumes.

A few labelled volumes show little of what may come into view. Training on them alone would make a
detector forget the rest, such as debris or a second animal.
"""

import math
from collections.abc import Sequence
from functools import cache

import numpy as np

from cender.config import load_config
from cender.detection.labelled import LabelledVolume
from cender.geometry.hulls import grow_hull
from cender.simulation.randomization import SimulatedVolume, sample_plane, sample_volume
from cender.simulation.settings import SimulationSettings

FIRST_SEED = 1_000_000
"""Tests, the demo and the benchmarks use small seeds, so these animals are never scored."""

REHEARSED_SHARE = 1 / 3  # of what a detector sees while it is trained from the shipped weights
MAX_REHEARSED = 24  # animals


@cache
def default_simulation() -> SimulationSettings:
    return load_config().simulation


def label_scene(scene: SimulatedVolume, seed: int) -> LabelledVolume:
    """Mark out the animal with a random margin, which takes in some of the clutter."""
    truth, (_, rows, columns) = scene.truth, scene.volume.shape
    middle = np.array([[columns, rows]]) * scene.voxel.x / 2
    wider = len(truth) < 10 or scene.traits.get("second animal", False)
    margin = np.random.default_rng([seed, 3]).uniform(5, 25) + 15 * wider
    hull = grow_hull(truth.positions[:, :2] if len(truth) else middle, margin)
    return LabelledVolume(scene.volume, scene.voxel, hull, truth)


def simulate_labelled(number: int) -> tuple[LabelledVolume, LabelledVolume]:
    """Return an animal under a random microscope, as a stack and as a single plane."""
    scene = sample_volume(default_simulation(), seed := FIRST_SEED + number)
    return label_scene(scene, seed), label_scene(sample_plane(scene, seed), seed)


_simulate_once = cache(simulate_labelled)


def choose_rehearsal(own: Sequence[LabelledVolume], seen: float) -> list[LabelledVolume]:
    """Return stacks or planes, like the user's, for a training that sees so many volumes' worth."""
    count = min(math.ceil(seen * REHEARSED_SHARE), MAX_REHEARSED)
    is_flat = all(len(labelled.volume) == 1 for labelled in own)
    return [_simulate_once(number)[is_flat] for number in range(count)]
