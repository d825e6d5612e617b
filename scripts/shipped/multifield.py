"""The compact multi-field detector."""

import numpy as np
import torch

from cender.config import load_config
from cender.core.paths import atomic_write
from cender.detection.multifield.data import make_rows, zoom_at_random
from cender.detection.multifield.module import MultiFieldDetector
from cender.detection.multifield.settings import MultiFieldSettings
from cender.training.data import Examples, Rows
from cender.training.fit import TrainingContext, fit
from shipped.scenes import PLAIN, VARIED, calibrate_on_scenes, load_scenes

EPOCHS = 10
SCHEDULE = {
    "pretrained": False,
    "epochs": EPOCHS,
    "first_period": EPOCHS,
    "batch_size": 512,
    "learning_rate": 0.15,
    "weight_decay": 5e-5,
}
ANCHORS_PER_STACK, ANCHORS_PER_PLANE = 560, 80


def load_rows(settings: MultiFieldSettings, context: TrainingContext) -> Rows:
    """Return a sample of each scene's anchors. Their fields take 7 GB, and so stay on the disk."""
    context.checkpoints.mkdir(parents=True, exist_ok=True)
    fields_file, targets_file = (context.checkpoints / name for name in ("fields", "targets"))
    if not targets_file.exists():
        rng = np.random.default_rng(context.seed)
        with (
            atomic_write(targets_file) as draft,
            draft.open("wb") as t,
            fields_file.open("wb") as f,
        ):
            for scene in load_scenes([*VARIED, *PLAIN], context):
                most = ANCHORS_PER_STACK if len(scene.volume) > 1 else ANCHORS_PER_PLANE
                fields, targets = make_rows(zoom_at_random(scene, rng), settings, most)
                f.write(fields.tobytes())
                t.write(targets.tobytes())
    shape = -1, settings.channels, settings.field_pixels, settings.field_pixels
    fields = np.memmap(fields_file, np.float16, "r").reshape(shape)
    return Rows(fields, np.fromfile(targets_file, np.float32).reshape(len(fields), -1))


def build_multifield(context: TrainingContext) -> MultiFieldDetector:
    config = load_config({"detector": "multifield", "detector.training": SCHEDULE})
    settings = config.detector
    assert isinstance(settings, MultiFieldSettings)
    examples = Examples(load_rows(settings, context), settings.training.batch_size)
    torch.manual_seed(context.seed)
    detector = MultiFieldDetector.from_settings(settings, merge=config.merge)
    fit(detector, examples, EPOCHS, context)
    calibrate_on_scenes(detector, context)
    return detector
