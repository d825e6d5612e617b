"""Simulated volumes to learn from: for the shipped weights, and beside a user's own volumes.

A few labelled volumes show little of what may come into view. Training on them alone would make a
detector forget the rest, such as debris or a second animal.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from itertools import cycle, islice

import cv2
import numpy as np

from cender.config import load_config
from cender.detection.labelled import LabelledVolume
from cender.geometry.affine import IDENTITY
from cender.geometry.hulls import find_axes, grow_hull
from cender.simulation.clutter import add_clutter
from cender.simulation.randomization import SimulatedVolume, sample_plane, sample_volume
from cender.simulation.settings import SimulationSettings
from cender.traces.intensities import average_in_spheres

FIRST_SEED = 1_000_000
"""Tests, the demo and the benchmarks use small seeds, so these animals are never scored."""

REHEARSED_SHARE = 1 / 3  # of what a detector sees while it is trained from the shipped weights
MAX_REHEARSED = 32  # simulated animals; half as many copies of the user's volumes get clutter
MIN_OUTLINED = 20  # labels; fewer do not show where the animal's side is
BESIDE = 15.0  # µm more to each side, where the second animal lies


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


def _add_second_animal(labelled: LabelledVolume, rng: np.random.Generator) -> LabelledVolume:
    volume, voxel, nuclei = labelled.volume, labelled.voxel, labelled.centres
    height = np.nanmedian(average_in_spheres(volume, voxel, nuclei, 0.8)) - np.median(volume)
    defaults = default_simulation()
    clutter = defaults.clutter.model_copy(update={"neighbour": np.exp(rng.uniform(-1.5, 0.3))})
    settings = defaults.model_copy(update={"brightness": height, "clutter": clutter})
    dark = np.zeros(volume.shape, np.float32)
    light = add_clutter(dark, nuclei[:, :2], voxel, settings, IDENTITY, rng)
    if rng.random() < 0.5:  # as in recordings whose background has been taken away
        sigma = rng.uniform(2, 5) / voxel.x
        light = (light - [cv2.GaussianBlur(plane, (0, 0), sigma) for plane in light]).clip(0)
    beside = BESIDE * find_axes(nuclei[:, :2])[1] * (not labelled.is_region)
    hull = grow_hull(np.vstack([labelled.hull + beside, labelled.hull - beside]), 0)
    return replace(labelled, volume=(volume + light).astype(np.float32), hull=hull)


def plan_rehearsal(
    own: Sequence[LabelledVolume], seen: float
) -> tuple[list[LabelledVolume], list[LabelledVolume]]:
    """Return simulated volumes, and copies of the user's with a second animal beside theirs.

    From the first alone, a network learns that clutter never has the look of the user's microscope.
    `seen` is how many volumes' worth the training will see, since a brief one needs few.
    """
    count, rng = min(math.ceil(seen * REHEARSED_SHARE), MAX_REHEARSED), np.random.default_rng(0)
    is_flat = all(len(labelled.volume) == 1 for labelled in own)
    outlined = cycle(labelled for labelled in own if len(labelled.centres) >= MIN_OUTLINED)
    copies = [_add_second_animal(labelled, rng) for labelled in islice(outlined, count // 2)]
    return [_simulate_once(number)[is_flat] for number in range(count)], copies
