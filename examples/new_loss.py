"""Train the recognizer with a new backbone and a new loss, which new_loss.yaml names.

python examples/new_loss.py [points.csv]
"""

import sys
from pathlib import Path

import pandas as pd
from torch import Tensor, nn
from torch.nn import functional

import cender

OUT = "out/new_loss"


class GatedBackbone(nn.Module):
    """From (neurons, in_features) to (neurons, d). cender fills in `in_features`."""

    def __init__(self, in_features: int, width: int, d: int) -> None:
        super().__init__()
        self.layers = nn.Sequential(
            nn.BatchNorm1d(in_features),
            nn.Linear(in_features, 2 * width),
            nn.GLU(),
            nn.Linear(width, d),
        )

    def forward(self, features: Tensor) -> Tensor:
        return self.layers(features)


class FocalLoss(nn.Module):
    """Cross-entropy that gives less weight to the neurons that are already easy."""

    def __init__(self, scale: float, focus: float) -> None:
        super().__init__()
        self.scale, self.focus = scale, focus

    def forward(self, cosines: Tensor, classes: Tensor) -> Tensor:
        entropy = functional.cross_entropy(self.scale * cosines, classes, reduction="none")
        return ((1 - (-entropy).exp()) ** self.focus * entropy).mean()


if __name__ == "__main__":
    config = Path(__file__).with_suffix(".yaml")
    if len(sys.argv) > 1:
        table = sys.argv[1]
    else:  # a small simulated worm, with ids in every volume
        table = cender.simulate(out=f"{OUT}/worm", volumes=12, voxel_size=(1, 1, 2)) / "labels.csv"

    model = cender.train(table, config=config, out=f"{OUT}/model", overwrite=True)
    # The model says that it needs GatedBackbone, and the config allows cender to import it.
    tracked = cender.track(pd.read_csv(table).drop(columns="id"), model=model, config=config)
    scores = cender.evaluate(tracked, labels=table, model=model, config=config)
    print(f"Top-1 on volumes that were held out: {scores['top1']:.3f}")
