"""The simulated animals that both shipped detectors learn from."""

import pickle
from collections.abc import Iterable, Iterator

import numpy as np

from cender.core.paths import atomic_write
from cender.core.progress import progress
from cender.detection.calibration import Marks
from cender.detection.fitting import calibrate, mark_volume
from cender.detection.labelled import LabelledVolume
from cender.detection.module import NetworkDetector
from cender.detection.rehearsal import (
    FIRST_SEED,
    default_simulation,
    label_scene,
    simulate_labelled,
)
from cender.simulation.randomization import SimulatedVolume
from cender.simulation.worm import SimulatedWorm
from cender.training.fit import TrainingContext

VALIDATION, VARIED, PLAIN = range(100), range(100, 2200), range(2200, 2500)


def simulate_plain(number: int) -> LabelledVolume:
    """Simulate a whole head and the start of its gut, under nearly the default microscope."""
    defaults, seed = default_simulation(), FIRST_SEED + number
    rng = np.random.default_rng([seed, 1])
    voxel = np.array(defaults.voxel_size) * np.exp(rng.uniform(-0.15, [0.45, 0.2]))[[0, 0, 1]]
    changes = {
        "voxel_size": tuple(voxel),
        "shape": tuple(np.rint([170, 80, 27] / voxel).astype(int)[::-1].tolist()),
        "heading": rng.normal(0, 10),
        "rate": rng.uniform(2, 8),
        "brightness": defaults.brightness * np.exp(rng.uniform(-0.7, 1)),
        "granules": int(rng.integers(20, 120)),
    }
    worm = SimulatedWorm(defaults.model_copy(update=changes), 1, seed)
    scene = SimulatedVolume(worm.recording.read(0, 0), worm.recording.voxel_size, worm.truth(0), {})
    return label_scene(scene, seed)


def load_scenes(numbers: Iterable[int], context: TrainingContext) -> Iterator[LabelledVolume]:
    """Yield each animal's stack, and its single plane if it has one. Each is simulated once."""
    folder = context.checkpoints.parent / "scenes"
    folder.mkdir(parents=True, exist_ok=True)
    for number in progress(numbers, "Simulating"):
        if not (file := folder / f"{number}.pickle").exists():
            views = [simulate_plain(number)] if number in PLAIN else simulate_labelled(number)
            with atomic_write(file) as draft:
                draft.write_bytes(pickle.dumps(views))
        yield from pickle.loads(file.read_bytes())


def calibrate_on_scenes(detector: NetworkDetector, context: TrainingContext) -> None:
    """Calibrate on stacks alone, which is what recordings are."""
    stacks = (scene for scene in load_scenes(VALIDATION, context) if len(scene.volume) > 1)
    calibrate(detector, Marks.join([mark_volume(detector, stack) for stack in stacks]))
