"""A researcher's own classes, for configs to name."""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from pytorch_lightning import Callback
from pytorch_lightning.loggers import Logger
from scipy import ndimage

from cender import nn


class Witness(Callback):
    def __init__(self, file):
        self.file = Path(file)

    def on_train_end(self, trainer, module):
        (optimizer,) = trainer.optimizers
        classes = type(module), type(trainer.datamodule), type(module.loss), type(optimizer)
        with self.file.open("a") as notes:
            print(*(kind.__name__ for kind in classes), trainer.current_epoch, file=notes)


class KeyLogger(Logger):
    name, version = "keys", 0

    def __init__(self, save_dir):
        self.file, self.keys = Path(save_dir) / "keys.json", set()

    def log_hyperparams(self, params):
        pass

    def log_metrics(self, metrics, step=None):
        self.keys |= set(metrics)
        self.file.parent.mkdir(exist_ok=True)
        self.file.write_text(json.dumps(sorted(self.keys)))


class LearnedScale(torch.nn.Module):
    """A loss with a weight of its own."""

    def __init__(self):
        super().__init__()
        self.scale = torch.nn.Parameter(torch.tensor(16.0))

    def forward(self, cosines, classes):
        return torch.nn.functional.cross_entropy(self.scale * cosines, classes)


def convolutions(in_channels, dimensions=2):
    layer = torch.nn.Conv2d if dimensions == 2 else torch.nn.Conv3d
    return torch.nn.Sequential(
        layer(in_channels, 16, 3, padding=1),
        torch.nn.GELU(),
        layer(16, 16, 3, padding=1),
        torch.nn.GELU(),
    )


@dataclass(frozen=True)
class Peaks(nn.Detector):
    level: float
    in_voxels: bool = False

    def find(self, volume, voxel, hull):
        smooth = ndimage.gaussian_filter(volume.astype(float), (0, 1, 1))
        peaks = np.argwhere((smooth == ndimage.maximum_filter(smooth, 5)) & (smooth > self.level))
        return peaks[:, ::-1] * (1 if self.in_voxels else np.array(voxel))


class Nearest(nn.Tracker):
    def __init__(self, first_id=0, fault=None):
        self.first_id, self.fault = first_id, fault

    def identify(self, input):
        volumes = [points.positions for points in input.volumes.values()]
        ids = [np.linalg.norm(v[:, None] - volumes[0], axis=2).argmin(axis=1) for v in volumes]
        answers = [nn.Identities(i + self.first_id, np.full(len(i), 0.75)) for i in ids]
        first = answers[0]
        answers[0] = {
            None: first,
            "repeated": nn.Identities(first.ids // 2, first.confidence),
            "short": nn.Identities(first.ids[1:], first.confidence[1:]),
            "percent": nn.Identities(first.ids, 100 * first.confidence),
            "array": first.ids,
        }[self.fault]
        return answers
