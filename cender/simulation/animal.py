"""One animal: its anatomy, sampled from a fit to real NeuroPAL heads, and its calcium activity."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.spatial import KDTree

from cender.core.errors import CenderError
from cender.core.paths import CHECKPOINTS
from cender.core.types import Array
from cender.geometry.midline import roll
from cender.simulation.settings import ClutterSettings, SimulationSettings

# With this contact distance the nearest-neighbour spacing matches fully annotated real heads.
CONTACT_DISTANCE = 2.9
CONTACT_SIGMAS = 1.7  # from a nucleus's centre to where it touches another
BRAIN_STATES = 4
STATE_SECONDS = 6.0
EVENT_SECONDS = 10.0
DECAY_SECONDS = 1.2
WARM_UP_SECONDS = 20.0


@dataclass(frozen=True)
class Anatomy:
    """The bright objects in a straight worm, with x from nose to tail: nuclei, then clutter."""

    names: list[str]  # of the nuclei
    positions: Array  # (N, 3)
    sigmas: Array  # (N, 3) along the body, across it, in depth
    brightness: Array  # (2, N) resting counts in the reference and activity channels
    turns: Array | float = 0.0  # (N,) radians from the body's direction to each one's long axis


@cache
def _load_anatomy() -> pd.DataFrame:
    return pd.read_csv(CHECKPOINTS / "anatomy.csv")


def push_apart(positions: Array, contact: Array | float, rounds: int) -> Array:
    """Move nuclei that are closer than their mean `contact` apart, since they are solid."""
    positions, each = positions.copy(), np.broadcast_to(contact, len(positions))
    for _ in range(rounds):
        first, second = KDTree(positions).query_pairs(each.max(), output_type="ndarray").T
        gap = positions[first] - positions[second]
        distance = np.linalg.norm(gap, axis=1, keepdims=True) + 1e-9
        push = 0.35 * gap * ((each[first] + each[second])[:, None] / 2 / distance - 1).clip(0)
        np.add.at(positions, first, push)
        np.add.at(positions, second, -push)
    return positions


def _sample_head(count: int, rng: np.random.Generator) -> tuple[list[str], Array]:
    anatomy = _load_anatomy()
    weights = anatomy["animals"] / anatomy["animals"].sum()
    chosen = anatomy.iloc[np.sort(rng.choice(len(anatomy), count, replace=False, p=weights))]
    scatter = chosen[["sd_x", "sd_y", "sd_z"]].to_numpy() * rng.normal(size=(count, 3)).clip(-2, 2)
    positions = (chosen[["x", "y", "z"]].to_numpy() + scatter) * rng.normal(1, 0.04, 3)
    return list(chosen["name"]), positions


def _sample_tail(count: int, rng: np.random.Generator) -> tuple[list[str], Array]:
    """Sample ganglia near the wall of a cone whose tip is where a nose would be."""
    along, angle = rng.uniform([-40, 0], [20, 2 * np.pi], (7, 2)).T
    radius = 4 + 0.13 * (along + 40)
    ganglia = np.column_stack([along, radius * np.cos(angle), radius * np.sin(angle)])
    positions = rng.normal(ganglia[rng.integers(len(ganglia), size=count)], [6, 2, 2])
    return [f"tail{index}" for index in range(count)], positions


def _sample_cord(start: float, settings: SimulationSettings, rng: np.random.Generator) -> Array:
    count, mean_gap = settings.cord, 3.5 * (1 - 0.9 * settings.crowding)
    along = start + np.cumsum(CONTACT_DISTANCE + rng.exponential(mean_gap, count))
    return np.column_stack([along, rng.normal([-11, 0], 0.6, (count, 2))])


def _sample_clutter(clutter: ClutterSettings, rng: np.random.Generator) -> tuple[Array, ...]:
    """Sample the positions, sigmas and brightness of neurites, then of non-neuronal cells."""

    def sample(neurite: list[list[float]], cell: list[list[float]]) -> Array:
        ranges = np.repeat([neurite, cell], [clutter.neurites, clutter.other_cells], axis=0)
        return rng.uniform(ranges[:, 0], ranges[:, 1])

    return (
        sample([[-60, -12, -10], [70, 12, 10]], [[-30, -17, -12], [90, 17, 12]]),
        sample([[3, 0.2, 0.2], [10, 0.6, 0.6]], [[1.4, 0.9, 0.9], [3.0, 2.4, 2.0]]),
        np.exp(sample([[-3.0], [-0.7]], [[-3.2], [-1.2]]))[:, 0],
    )


def _gather(nuclei: Array, crowding: float) -> Array:
    """Draw each nucleus towards its nearest neighbours. Those that lie alone stay."""
    if not crowding or len(nuclei) < 4:
        return nuclei
    for _ in range(3):
        distances, nearest = KDTree(nuclei).query(nuclei, [2, 3])
        pulls = (nuclei[nearest] - nuclei[:, None]) * (distances < 9)[..., None]
        nuclei = push_apart(nuclei + 0.4 * crowding * pulls.mean(axis=1), CONTACT_DISTANCE, 3)
    return nuclei


def _reshape_nuclei(
    animal: Anatomy, settings: SimulationSettings, rng: np.random.Generator
) -> Anatomy:
    """Stretch, resize and gather the nuclei. Most are stretched roughly along the body."""
    if (settings.elongation, settings.size_range, settings.crowding) == (1, 1, 0):
        return animal
    count, sigmas, positions = len(animal.names), animal.sigmas.copy(), animal.positions.copy()
    stretch = settings.elongation ** rng.gamma(3, 1 / 3, (count, 1)).clip(max=2)
    size = settings.size_range ** rng.triangular(-0.5, 0, 0.5, (count, 1))
    sigmas[:count] *= size * stretch ** np.array([0.65, -0.35, -0.1])
    turns, contact = np.zeros(len(sigmas)), np.full(len(sigmas), CONTACT_DISTANCE)
    turns[:count] = rng.normal(0, rng.uniform(0.3, 0.9), count)
    contact[:count] = np.maximum(CONTACT_DISTANCE, 2 * CONTACT_SIGMAS * sigmas[:count].mean(axis=1))
    positions[:count] = _gather(positions[:count], settings.crowding)
    return replace(animal, positions=push_apart(positions, contact, 8), sigmas=sigmas, turns=turns)


def sample_anatomy(settings: SimulationSettings, rng: np.random.Generator) -> Anatomy:
    (fewest, most), limit = settings.nuclei, len(_load_anatomy())
    if not fewest <= most <= limit:
        raise CenderError(f"simulation.nuclei must be [fewest, most], at most {limit}.")
    part = _sample_head if settings.part == "head" else _sample_tail
    names, nuclei = part(int(rng.integers(fewest, most + 1)), rng)
    nuclei = np.vstack([nuclei, _sample_cord(np.percentile(nuclei[:, 0], 97), settings, rng)])
    names += [f"cord{index}" for index in range(settings.cord)]
    granules = rng.uniform([48, -2, -9], [100, 14, 9], (settings.granules, 3))
    others, other_sigmas, other_glow = _sample_clutter(settings.clutter, rng)
    # A worm crawls on either side, and the coverslip presses it flat.
    side = rng.integers(2) * np.pi + rng.normal(0, 0.2)
    lying = roll(np.vstack([nuclei, granules, others]), side)
    lying[:, 2] = 13 * np.tanh(lying[:, 2] / 13)

    count, spread = len(names), 1 + settings.irregularity
    size = settings.nucleus_sigma * np.exp(rng.normal(0, 0.1 * spread, (count, 1)))
    elongation = np.exp(rng.normal([0.1, -0.05, -0.05], 0.08 * spread, (count, 3)))
    granule_size = rng.uniform(0.25, 0.7, (settings.granules, 1)) * np.ones(3)

    expression = settings.brightness_range ** rng.uniform(-0.5, 0.5, count)
    indicator = 0.5 * expression * np.exp(rng.normal(0, 0.2, count))
    glow = np.append(np.exp(rng.normal(-0.9, 0.6, settings.granules)), other_glow)
    animal = Anatomy(
        names=names,
        positions=push_apart(lying, CONTACT_DISTANCE, rounds=8),
        sigmas=np.vstack([size * elongation, granule_size, other_sigmas]),
        brightness=settings.brightness * np.block([[expression, glow], [indicator, 2 * glow]]),
    )
    return _reshape_nuclei(animal, settings, rng)


def simulate_calcium(volumes: int, neurons: int, rate: float, rng: np.random.Generator) -> Array:
    """Return (T, N) ΔF/F, of order 1, from brain-wide states and each neuron's own events.

    A longer recording begins with the shorter one.
    """
    tuning = rng.dirichlet(np.full(BRAIN_STATES, 0.25), neurons).T
    amplitude = np.exp(rng.normal(0, 0.4, neurons))
    warm_up = round(WARM_UP_SECONDS * rate)
    draws = rng.random((warm_up + volumes, 2 + neurons))

    step = np.arange(len(draws))
    last_switch = np.maximum.accumulate(np.where(draws[:, 0] < 1 / (STATE_SECONDS * rate), step, 0))
    state = (draws[last_switch, 1] * BRAIN_STATES).astype(int)
    events = draws[:, 2:] < 1 / (EVENT_SECONDS * rate)
    decay = np.exp(-1 / (DECAY_SECONDS * rate))
    drive = (1 - decay) * tuning[state] + 0.7 * events
    return amplitude * lfilter([1], [1, -decay], drive, axis=0)[warm_up:]
