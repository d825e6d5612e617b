"""Rebuild the shipped weights from simulated animals alone (about 40 minutes on two cores).

python scripts/build_checkpoints.py            # all of them, into checkpoints/
python scripts/build_checkpoints.py detector   # one part
"""

import argparse
import tempfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import ndimage

from cender.core.progress import progress
from cender.core.resources import CHECKPOINTS
from cender.core.types import Array, Points, Recording
from cender.detection.anchors import Anchors
from cender.detection.module import Detector, train_detector
from cender.identity.module import Recognizer
from cender.identity.training import train_recognizer
from cender.io.manifests import MODEL, read_manifest, write_manifest
from cender.pipeline.config import Config, load_config
from cender.pipeline.learning import detector_example
from cender.pipeline.models import save_part
from cender.simulation.settings import SimulationSettings
from cender.simulation.worm import SimulatedWorm
from cender.training.devices import resolve_device
from cender.training.fit import Workspace

# Tests, the demo and the benchmarks use small seeds, so these animals are never scored.
FIRST_SEED = 1_000_000
DETECTOR_ANIMALS, VALIDATION_ANIMALS = 480, 24
RECOGNIZER_ANIMALS, POSTURES = 48, 12


def random_microscope(usual: SimulationSettings, rng: np.random.Generator) -> SimulationSettings:
    def around(value: float, low: float, high: float) -> float:
        return value * np.exp(rng.uniform(np.log(low), np.log(high)))

    pixel = around(0.3, 0.7, 1.9)
    camera = usual.camera.model_copy(
        update={"read_noise": around(usual.camera.read_noise, 0.3, 1.5)}
    )
    return usual.model_copy(
        update={
            "voxel_size": (pixel, pixel, rng.uniform(0.9, 2.0)),
            "nuclei": (70, 188) if rng.random() < 0.3 else usual.nuclei,
            "nucleus_sigma": around(usual.nucleus_sigma, 0.75, 1.3),
            "brightness": around(usual.brightness, 0.5, 5),
            "brightness_range": around(usual.brightness_range, 0.5, 2),
            "motion": rng.uniform(0.2, 1.2),
            "blur": (around(usual.blur[0], 0.5, 1.5), around(usual.blur[1], 0.6, 1.6)),
            "haze": around(usual.haze, 0.3, 2.5),
            "granules": int(rng.integers(120)),
            "camera": camera,
        }
    )


def band_passed(recording: Recording, rng: np.random.Generator) -> Recording:
    """As some labs store recordings: smoothed, less its local background, in 8 bits."""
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


def detector_volume(seed: int, config: Config) -> tuple[Anchors, Points]:
    rng = np.random.default_rng([seed, 1])
    worm = SimulatedWorm(random_microscope(config.simulation, rng), 1, seed)
    recording = band_passed(worm.recording, rng) if rng.random() < 0.25 else worm.recording
    return detector_example(recording, 0, worm.truth(0), config)


def build_detector(workspace: Workspace) -> Detector:
    schedule = {"epochs": 6, "first_period": 2, "batch_size": 256, "weight_decay": 5e-5}
    config = load_config({"detector.training": schedule})
    seeds = FIRST_SEED + np.arange(VALIDATION_ANIMALS + DETECTOR_ANIMALS)
    volumes = [detector_volume(int(seed), config) for seed in progress(seeds, "Simulating")]
    validation, training = volumes[:VALIDATION_ANIMALS], volumes[VALIDATION_ANIMALS:]
    return train_detector(training, validation, config.detector, workspace)


def postures(seed: int, count: int, config: Config) -> list[Points]:
    worm = SimulatedWorm(config.simulation, 1, seed)
    return [worm.truth(t) for t in range(0, 17 * count, 17)]


def build_recognizer(workspace: Workspace) -> Recognizer:
    """Every nucleus of every animal is a class, so that the embedding suits new animals."""
    schedule = {"copies": 6000, "epochs": 4, "batch_size": 512, "learning_rate": 0.003}
    config = load_config({"tracker.training": schedule})
    volumes = []
    for animal in range(RECOGNIZER_ANIMALS):
        rng = np.random.default_rng([FIRST_SEED + animal, 2])
        # Real data sets show anything from half of the nuclei to all, and at different sizes.
        simulation = config.simulation.model_copy(update={"nuclei": (80, 188)})
        own = config.model_copy(update={"simulation": simulation})
        scale = np.exp(rng.normal(0.05, [0.12, 0.12, 0.25]))[[0, 0, 2]]
        for points in postures(FIRST_SEED + animal, POSTURES, own):
            volumes.append(Points(points.positions * scale, points.ids + 200 * animal))
    return train_recognizer(volumes, [], config.tracker, workspace)


def build_paper_recognizer(workspace: Workspace) -> Recognizer:
    """As in the paper's tests across animals: 130 volumes of one animal, and 20 for validation."""
    tracker = {"frame": "neuron_axes", "density_from": "centres", "training.epochs": 150}
    config = load_config({"preset": "paper", **{f"tracker.{k}": v for k, v in tracker.items()}})
    volumes = postures(FIRST_SEED, 150, config)
    return train_recognizer(volumes[:130], volumes[130:], config.tracker, workspace)


PARTS: dict[str, tuple[str, Callable[[Workspace], Detector | Recognizer]]] = {
    "detector": ("default", build_detector),
    "recognizer": ("default", build_recognizer),
    "paper-recognizer": ("paper", build_paper_recognizer),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS), help=", ".join(PARTS))
    parser.add_argument("--out", type=Path, default=CHECKPOINTS)
    arguments = parser.parse_args()
    for part in arguments.parts:
        preset, build = PARTS[part]
        with tempfile.TemporaryDirectory() as scratch:
            module = build(Workspace(Path(scratch), Path(scratch), resolve_device("auto"), seed=0))
        folder = arguments.out / preset
        folder.mkdir(parents=True, exist_ok=True)
        others = read_manifest(folder / MODEL) if (folder / MODEL).exists() else {}
        others.pop("cender_version", None)
        write_manifest(folder / MODEL, others | {"preset": preset} | save_part(module, folder))


if __name__ == "__main__":
    main()
