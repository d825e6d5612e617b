"""The default detector."""

from dataclasses import replace

import numpy as np

from cender.config import load_config
from cender.core.progress import progress
from cender.detection.dense.cutout import cut_out
from cender.detection.dense.data import TrainingVolume
from cender.detection.dense.module import DenseDetector, draw_examples, train_dense
from cender.detection.dense.network import UNIT_SIZE
from cender.detection.dense.settings import DenseSettings
from cender.detection.extents import measure_sizes
from cender.geometry.hulls import grow_hull
from cender.simulation.randomization import SimulatedVolume, sample_plane, sample_volume
from cender.simulation.settings import SimulationSettings
from cender.simulation.worm import SimulatedWorm
from cender.training.fit import TrainingContext
from shipped import FIRST_SEED
from shipped.judge import refit_judge

VALIDATION_SEEDS = range(FIRST_SEED, FIRST_SEED + 40)
VARIED_SEEDS = range(FIRST_SEED + 100, FIRST_SEED + 2200)
PLAIN_SEEDS = range(FIRST_SEED + 2200, FIRST_SEED + 2600)
SCHEDULE = {"epochs": 27, "steps": 1000, "rate": 0.004}


def simulate_plain_scene(defaults: SimulationSettings, seed: int) -> SimulatedVolume:
    """Simulate a whole head and the start of its gut, under nearly the default microscope."""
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
    return SimulatedVolume(worm.recording.read(0, 0), worm.recording.voxel_size, worm.truth(0), {})


def make_example(scene: SimulatedVolume, seed: int) -> TrainingVolume:
    """Cut out the head with a random margin, which takes in some of the clutter."""
    truth, (slices, rows, columns) = scene.truth, scene.volume.shape
    middle = np.array([[columns, rows]]) * scene.voxel.x / 2
    wider = len(truth) < 10 or scene.traits.get("second animal", False)
    margin = np.random.default_rng([seed, 3]).uniform(5, 25) + 15 * wider
    hull = grow_hull(truth.positions[:, :2] if len(truth) else middle, margin)
    cutout = cut_out(scene.volume, scene.voxel, hull)
    assert truth.regions is not None
    sizes = measure_sizes(truth.regions, len(truth), scene.voxel.z if slices > 1 else UNIT_SIZE[1])
    return TrainingVolume(
        replace(cutout, image=cutout.image.astype(np.float16)), truth.positions, sizes
    )


def make_varied_examples(defaults: SimulationSettings, seeds: range) -> list[TrainingVolume]:
    examples = []
    for seed in progress(seeds, "Simulating"):
        scene = sample_volume(defaults, seed)
        examples += [make_example(scene, seed), make_example(sample_plane(scene, seed), seed)]
    return examples


def build_dense(context: TrainingContext) -> DenseDetector:
    config = load_config({"detector.training": SCHEDULE})
    defaults, settings = config.simulation, config.detector
    assert isinstance(settings, DenseSettings)
    training = make_varied_examples(defaults, VARIED_SEEDS)
    training += [
        make_example(simulate_plain_scene(defaults, s), s)
        for s in progress(PLAIN_SEEDS, "Simulating")
    ]
    detector = train_dense(draw_examples(training, [], settings.training), settings, context)
    refit_judge(detector, training)
    f1 = detector.measure_f1(make_varied_examples(defaults, VALIDATION_SEEDS))
    detector.scores = {"f1_centres": f1}
    return detector
