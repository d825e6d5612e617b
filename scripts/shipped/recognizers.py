"""The default recognizer, and the published one."""

import numpy as np

from cender.config import Config, load_config
from cender.core.types import Points
from cender.detection.rehearsal import FIRST_SEED
from cender.simulation.worm import SimulatedWorm
from cender.tracking.recognizer.module import Recognizer, train_recognizer
from cender.tracking.recognizer.settings import RecognizerSettings
from cender.training.fit import TrainingContext

ANIMALS, POSTURES = 48, 12


def simulate_postures(seed: int, count: int, config: Config) -> list[Points]:
    worm = SimulatedWorm(config.simulation, 1, seed)
    return [worm.truth(t) for t in range(0, 17 * count, 17)]


def build_recognizer(context: TrainingContext) -> Recognizer:
    """Every nucleus of every animal is a class, so that the embedding suits new animals."""
    schedule = {"copies": 6000, "epochs": 4, "batch_size": 512, "learning_rate": 0.003}
    config = load_config({"tracker.training": schedule})
    volumes = []
    for animal in range(ANIMALS):
        rng = np.random.default_rng([FIRST_SEED + animal, 2])
        # Real data sets show anything from half of the nuclei to all, and at different sizes.
        simulation = config.simulation.model_copy(update={"nuclei": (80, 188)})
        varied = config.model_copy(update={"simulation": simulation})
        scale = np.exp(rng.normal(0.05, [0.12, 0.12, 0.25]))[[0, 0, 2]]
        for points in simulate_postures(FIRST_SEED + animal, POSTURES, varied):
            volumes.append(Points(points.positions * scale, points.ids + 200 * animal))
    return train_recognizer(volumes, [], RecognizerSettings(**dict(config.tracker)), context)


def build_paper_recognizer(context: TrainingContext) -> Recognizer:
    """As in the paper's tests across animals: 130 volumes of one animal, and 20 for validation."""
    tracker = {"frame": "neuron_axes", "density_from": "centres", "training.epochs": 150}
    config = load_config({"preset": "paper", **{f"tracker.{k}": v for k, v in tracker.items()}})
    volumes = simulate_postures(FIRST_SEED, 150, config)
    return train_recognizer(
        volumes[:130], volumes[130:], RecognizerSettings(**dict(config.tracker)), context
    )
