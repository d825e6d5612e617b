"""The last stage of the default detector's training: its judge alone, on whole volumes.

Training patches hold few granules, and come with the true size of a typical nucleus. Here the judge
sees the gut in its real proportions, and an estimated typical nucleus, as it does in use. Left to
that, it would reject the small nuclei of real heads too. So in most of each batch, which is of
random microscopes, it is held to the verdicts that it gave before.
"""

from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from cender.core.progress import progress
from cender.detection.dense.data import Patch, keep_in_view, make_example, vote_targets
from cender.detection.dense.module import DenseDetector
from cender.detection.dense.votes import cast_votes, typical_nucleus
from cender.detection.labelled import LabelledVolume

STEPS, LEARNING_RATE = 2500, 0.003
TAUGHT_ROWS, HELD_ROWS = 160, 1890  # in each batch


@torch.no_grad()
def _collect_samples(detector: DenseDetector, scene: LabelledVolume) -> tuple[Tensor, ...]:
    """Return each voting cell's evidence, its log odds before judging, and its true share."""
    cutout = (example := make_example(scene)).cutout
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


def refit_judge(
    detector: DenseDetector, plain: Iterable[LabelledVolume], varied: Iterable[LabelledVolume]
) -> None:
    judge, generator = detector.network.judge, torch.Generator().manual_seed(0)
    taught, held = (
        [*map(torch.cat, zip(*(_collect_samples(detector, s) for s in scenes), strict=True))]
        for scenes in (plain, varied)
    )
    held[2] = (held[1] + judge(held[0])[:, 0]).sigmoid().detach()
    evidence, log_odds, present = map(torch.cat, zip(taught, held, strict=True))
    first_held = len(taught[0])
    optimizer = torch.optim.Muon(
        judge.parameters(),
        LEARNING_RATE,
        weight_decay=0.01,
        momentum=0.9,
        adjust_lr_fn="match_rms_adamw",
    )
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, STEPS)
    for _ in progress(range(STEPS), "Training the judge", "step"):
        taught_rows = torch.randint(first_held, (TAUGHT_ROWS,), generator=generator)
        held_rows = torch.randint(first_held, len(present), (HELD_ROWS,), generator=generator)
        rows = torch.cat([taught_rows, held_rows])
        judged = log_odds[rows] + judge(evidence[rows])[:, 0]
        optimizer.zero_grad()
        functional.binary_cross_entropy_with_logits(judged, present[rows]).backward()
        optimizer.step()
        schedule.step()
