"""Cutouts of different sizes in one pass of the network, each as if it were alone.

A GPU picks its kernels, and so its rounding, by a pass's shape. That shape is therefore set by
the cutout and the batch size alone: sides are padded to a coarse multiple, only cutouts of one
padded size go together, and slots that are left over stay blank.
"""

from collections import defaultdict
from collections.abc import Sequence
from functools import partial

import numpy as np
import torch

from cender.detection.dense.cutout import SIDE_MULTIPLE, Cutout
from cender.detection.dense.module import DenseDetector
from cender.detection.dense.network import CELL, Cells, build_views, decode_cells
from cender.detection.dense.votes import Votes
from cender.training.devices import AdaptiveBatcher

PADDED_MULTIPLE = 16 * SIDE_MULTIPLE  # pixels; a head is one to two of these each way


def _padded_shape(cutout: Cutout) -> tuple[int, ...]:
    """Stacks, slices, and rows and columns of cells."""
    stacks, slices, *sides = cutout.stacks.shape
    return (
        stacks,
        slices,
        *(-(-side // PADDED_MULTIPLE) * PADDED_MULTIPLE // CELL for side in sides),
    )


@torch.no_grad()
def forward_batch(detector: DenseDetector, cutouts: Sequence[Cutout], slots: int) -> list[Cells]:
    """For at most `slots` cutouts of one padded shape."""
    stacks, slices, rows, columns = _padded_shape(cutouts[0])
    with detector.precision() as dtype:
        seen = [
            build_views(detector.tensor(c.stacks), detector.tensor([c.z_step] * stacks), dtype)
            for c in cutouts
        ]
        planes, channels = seen[0][0].shape[:2]
        padded = seen[0][0].new_zeros(slots * planes, rows, columns, channels).permute(0, 3, 1, 2)
        outside = torch.ones_like(padded[:, :1], dtype=torch.bool)
        places = [
            np.s_[slot * planes : (slot + 1) * planes, :, : views.shape[2], : views.shape[3]]
            for slot, (views, _) in enumerate(seen)
        ]
        for place, (views, _) in zip(places, seen, strict=True):
            padded[place], outside[place] = views, False
        output, features = detector.network.maps(padded, slices, outside)
    return [
        decode_cells(output[place], features[place], pixels)
        for place, (_, pixels) in zip(places, seen, strict=True)
    ]


def vote_in_batches(
    detector: DenseDetector, cutouts: Sequence[Cutout], passes: AdaptiveBatcher
) -> list[Votes]:
    alike, votes = defaultdict(list), dict[int, Votes]()
    for index, cutout in enumerate(cutouts):
        alike[_padded_shape(cutout)].append(index)

    def vote(indices: list[int], slots: slice) -> None:
        chosen = [cutouts[index] for index in indices[slots]]
        cells = forward_batch(detector, chosen, slots.stop - slots.start)
        votes.update(zip(indices[slots], map(detector.votes, chosen, cells), strict=True))

    for indices in alike.values():
        passes.map(len(indices), partial(vote, indices))
    return [votes[index] for index in range(len(cutouts))]
