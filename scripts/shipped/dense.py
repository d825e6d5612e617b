"""The default detector."""

import io
import subprocess

import torch

from cender.config import load_config
from cender.core.paths import CHECKPOINTS
from cender.detection.dense.data import RandomPatches, make_example
from cender.detection.dense.module import DenseDetector
from cender.detection.dense.settings import DenseSettings
from cender.training.data import Examples
from cender.training.fit import TrainingContext, fit
from shipped.judge import refit_judge
from shipped.scenes import PLAIN, VARIED, calibrate_on_scenes, load_scenes

# The weights of release 0.6.0, which saw simulations alone. Starting there saves hours of a CPU.
START = "2afbce0:checkpoints/default/detector.pt"
SCHEDULE = {"epochs": 6, "steps": 1000, "rate": 0.003}
# Real images give more doubtful marks than simulated ones. In steps of 0.05, this is the strictest
# threshold that keeps 96% of the plain nuclei in the restrained head's first 35 volumes.
THRESHOLD = 0.55


def load_start() -> dict[str, torch.Tensor]:
    stored = subprocess.check_output(["git", "show", START], cwd=CHECKPOINTS)
    return torch.load(io.BytesIO(stored), weights_only=True)


def build_dense(context: TrainingContext) -> DenseDetector:
    settings = load_config({"detector.training": SCHEDULE}).detector
    assert isinstance(settings, DenseSettings)
    detector, schedule = DenseDetector.from_settings(settings), settings.training
    detector.load_state_dict(load_start())
    training = [make_example(scene) for scene in load_scenes([*VARIED, *PLAIN], context)]
    patches = RandomPatches(training, schedule.steps * schedule.patches)
    fit(detector, Examples(patches, schedule.patches), schedule.epochs, context)
    refit_judge(detector, load_scenes(PLAIN[:200], context), load_scenes(VARIED[:400], context))
    calibrate_on_scenes(detector, context)
    detector.scores = {"threshold": THRESHOLD}
    return detector
