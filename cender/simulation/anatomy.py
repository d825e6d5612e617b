"""One animal: a draw from the head anatomy fitted to real NeuroPAL heads."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from cender.core.errors import CenderError
from cender.core.resources import CHECKPOINTS
from cender.core.types import Array
from cender.geometry.midline import roll
from cender.simulation.settings import SimulationSettings

# With this contact distance the nearest-neighbour spacing matches fully annotated real heads.
CONTACT = 2.9


@dataclass(frozen=True)
class Animal:
    """Glowing bodies in a straight worm, x from nose to tail. Nuclei come first, then granules."""

    names: list[str]  # of the nuclei
    positions: Array  # (N, 3)
    sigmas: Array  # (N, 3) along the body, across it, in depth
    brightness: Array  # (2, N) resting counts in the reference and activity channels


@cache
def _anatomy() -> pd.DataFrame:
    return pd.read_csv(CHECKPOINTS / "anatomy.csv")


def push_apart(positions: Array, contact: float, rounds: int) -> Array:
    """Nuclei are solid: move those closer than `contact` away from each other."""
    positions = positions.copy()
    for _ in range(rounds):
        first, second = KDTree(positions).query_pairs(contact, output_type="ndarray").T
        gap = positions[first] - positions[second]
        distance = np.linalg.norm(gap, axis=1, keepdims=True) + 1e-9
        push = 0.35 * gap * (contact / distance - 1)
        np.add.at(positions, first, push)
        np.add.at(positions, second, -push)
    return positions


def draw_animal(settings: SimulationSettings, rng: np.random.Generator) -> Animal:
    anatomy = _anatomy()
    fewest, most = settings.nuclei
    if not fewest <= most <= len(anatomy):
        raise CenderError(f"simulation.nuclei must be [fewest, most], at most {len(anatomy)}.")
    count = rng.integers(fewest, most + 1)
    weights = anatomy["animals"] / anatomy["animals"].sum()
    chosen = anatomy.iloc[np.sort(rng.choice(len(anatomy), count, replace=False, p=weights))]

    scatter = chosen[["sd_x", "sd_y", "sd_z"]].to_numpy() * rng.normal(size=(count, 3)).clip(-2, 2)
    nuclei = (chosen[["x", "y", "z"]].to_numpy() + scatter) * rng.normal(1, 0.04, 3)
    granules = rng.uniform([48, -2, -9], [100, 14, 9], (settings.granules, 3))
    # A worm crawls on either side, and the coverslip presses it flat.
    lying = roll(np.vstack([nuclei, granules]), rng.integers(2) * np.pi + rng.normal(0, 0.2))
    lying[:, 2] = 13 * np.tanh(lying[:, 2] / 13)

    size = settings.nucleus_sigma * np.exp(rng.normal(0, 0.1, (count, 1)))
    elongation = np.exp(rng.normal([0.1, -0.05, -0.05], 0.08, (count, 3)))
    granule_size = rng.uniform(0.25, 0.7, (settings.granules, 1)) * np.ones(3)

    expression = settings.brightness_range ** rng.uniform(-0.5, 0.5, count)
    indicator = 0.5 * expression * np.exp(rng.normal(0, 0.2, count))
    glow = np.exp(rng.normal(-0.9, 0.6, settings.granules))
    return Animal(
        names=list(chosen["name"]),
        positions=push_apart(lying, CONTACT, rounds=8),
        sigmas=np.vstack([size * elongation, granule_size]),
        brightness=settings.brightness * np.block([[expression, glow], [indicator, 2 * glow]]),
    )
