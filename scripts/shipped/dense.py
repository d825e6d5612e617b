"""The default detector."""

import torch

from cender.config import load_config
from cender.detection.dense.data import RandomPatches, make_example
from cender.detection.dense.module import DenseDetector
from cender.detection.dense.settings import DenseSettings
from cender.training.data import Examples
from cender.training.fit import TrainingContext, fit
from shipped.judge import refit_judge
from shipped.scenes import PLAIN, VARIED, calibrate_on_scenes, load_scenes

SCHEDULE = {"epochs": 30, "steps": 1000, "rate": 0.004}


def build_dense(context: TrainingContext) -> DenseDetector:
    settings = load_config({"detector.training": SCHEDULE}).detector
    assert isinstance(settings, DenseSettings)
    training = [make_example(scene) for scene in load_scenes([*VARIED, *PLAIN], context)]
    schedule = settings.training
    patches = RandomPatches(training, schedule.steps * schedule.patches)
    torch.manual_seed(context.seed)
    detector = DenseDetector.from_settings(settings)
    fit(detector, Examples(patches, schedule.patches), schedule.epochs, context)
    refit_judge(detector, training)
    calibrate_on_scenes(detector, context)
    return detector
