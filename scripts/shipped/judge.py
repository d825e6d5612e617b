"""The last stage of the default detector's training: its judge alone, on whole volumes.

Training patches hold few granules, and come with the true size of a typical nucleus. Here the judge
sees clutter in its real proportions, and an estimated typical nucleus, as it does in use.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from cender.core.progress import progress
from cender.detection.dense.data import Patch, TrainingVolume, keep_in_view, vote_targets
from cender.detection.dense.module import DenseDetector
from cender.detection.dense.votes import cast_votes, typical_nucleus

STEPS, BATCH_SIZE, LEARNING_RATE = 16_000, 4096, 0.003


@torch.no_grad()
def _collect_samples(
    detector: DenseDetector, example: TrainingVolume
) -> tuple[Tensor, Tensor, Tensor]:
    """Return each voting cell's evidence, its log odds before judging, and its true share."""
    cutout = example.cutout
    cells = detector(cutout.image[None], [cutout.z_step])
    votes, rows = cast_votes(detector.network, cutout, cells), cells.voters()
    brightness = cutout.at(cutout.in_image(votes.positions))
    typical = typical_nucleus(votes.sizes, brightness, votes.weights)
    places, shown = keep_in_view(cutout.in_image(example.positions), cutout.image, cutout.z_step)
    nuclei = places, example.sizes[shown], example.slopes[shown]
    index, shares, *_ = vote_targets([Patch(cutout.image, cutout.z_step, *nuclei, typical)])
    present = torch.tensor(np.bincount(index, shares, len(cells.log_odds)).clip(max=1)).float()
    evidence = cells.evidence(rows, torch.tensor(typical[None]).float())
    return evidence, cells.log_odds[rows], present[rows]


def refit_judge(detector: DenseDetector, examples: Sequence[TrainingVolume]) -> None:
    cases = [_collect_samples(detector, example) for example in progress(examples, "Voting")]
    evidence, log_odds, present = map(torch.cat, zip(*cases, strict=True))
    judge, generator = detector.network.judge, torch.Generator().manual_seed(0)
    optimizer = torch.optim.Muon(
        judge.parameters(),
        LEARNING_RATE,
        weight_decay=0.01,
        momentum=0.9,
        adjust_lr_fn="match_rms_adamw",
    )
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, STEPS)
    for _ in progress(range(STEPS), "Training the judge", "step"):
        rows = torch.randint(len(present), (BATCH_SIZE,), generator=generator)
        judged = log_odds[rows] + judge(evidence[rows])[:, 0]
        optimizer.zero_grad()
        functional.binary_cross_entropy_with_logits(judged, present[rows]).backward()
        optimizer.step()
        schedule.step()
