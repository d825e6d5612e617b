"""The compact multi-field detector."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from cender.config import Config, load_config
from cender.core.progress import progress
from cender.core.types import Array, Recording
from cender.detection.labelled import LabelledVolumes
from cender.detection.multifield.data import LabelledAnchors, label_anchors, stack_anchors
from cender.detection.multifield.module import MultiFieldDetector, train_multifield
from cender.detection.multifield.settings import MultiFieldSettings
from cender.simulation.settings import SimulationSettings
from cender.simulation.worm import SimulatedWorm
from cender.training.fit import TrainingContext
from shipped import FIRST_SEED

ANIMALS, VALIDATION_ANIMALS = 480, 24


def draw_microscope(defaults: SimulationSettings, rng: np.random.Generator) -> SimulationSettings:
    def around(value: float, low: float, high: float) -> float:
        return value * np.exp(rng.uniform(np.log(low), np.log(high)))

    pixel = around(0.3, 0.7, 1.9)
    camera = defaults.camera.model_copy(
        update={"read_noise": around(defaults.camera.read_noise, 0.3, 1.5)}
    )
    return defaults.model_copy(
        update={
            "voxel_size": (pixel, pixel, rng.uniform(0.9, 2.0)),
            "nuclei": (70, 188) if rng.random() < 0.3 else defaults.nuclei,
            "nucleus_sigma": around(defaults.nucleus_sigma, 0.75, 1.3),
            "brightness": around(defaults.brightness, 0.5, 5),
            "brightness_range": around(defaults.brightness_range, 0.5, 2),
            "motion": rng.uniform(0.2, 1.2),
            "blur": (around(defaults.blur[0], 0.5, 1.5), around(defaults.blur[1], 0.6, 1.6)),
            "haze": around(defaults.haze, 0.3, 2.5),
            "granules": int(rng.integers(120)),
            "camera": camera,
        }
    )


def band_pass(recording: Recording, rng: np.random.Generator) -> Recording:
    """Filter a recording as some labs store theirs: smoothed, less its background, in 8 bits."""
    fine, coarse, floor = rng.uniform(0.2, 0.6), rng.uniform(1.5, 5), rng.uniform(0, 0.03)
    per_micrometre = np.array([0, 1, 1]) / recording.voxel_size.x

    def read(t: int, channel: int) -> Array:
        volume = recording.read(t, channel).astype(np.float32)
        smooth, background = (
            ndimage.gaussian_filter(volume, s * per_micrometre) for s in (fine, coarse)
        )
        passed = smooth - background
        return (255 * (passed / passed.max() - floor)).clip(0, 255).astype(np.uint8)

    return replace(recording, read=read)


def simulate_example(seed: int, settings: MultiFieldSettings, config: Config) -> LabelledAnchors:
    rng = np.random.default_rng([seed, 1])
    worm = SimulatedWorm(draw_microscope(config.simulation, rng), 1, seed)
    recording = band_pass(worm.recording, rng) if rng.random() < 0.25 else worm.recording
    labelled = LabelledVolumes(recording, 0, config.head, {0: worm.truth(0)}, 1)
    return label_anchors(labelled, 0, settings)


def build_multifield(context: TrainingContext) -> MultiFieldDetector:
    schedule = {"epochs": 6, "first_period": 2, "batch_size": 256, "weight_decay": 5e-5}
    config = load_config(
        {"detector": "multifield", "detector.training": schedule, "head.method": "blob"}
    )
    settings = config.detector
    assert isinstance(settings, MultiFieldSettings)
    seeds = FIRST_SEED + np.arange(VALIDATION_ANIMALS + ANIMALS)
    volumes = [
        simulate_example(int(seed), settings, config) for seed in progress(seeds, "Simulating")
    ]
    validation, training = volumes[:VALIDATION_ANIMALS], volumes[VALIDATION_ANIMALS:]
    examples = stack_anchors(training, validation, settings.training)
    return train_multifield(examples, settings, config.merge, context)
