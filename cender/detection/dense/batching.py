"""The dense detector on a GPU, where cutouts of different sizes share one pass of the network.

A GPU picks its kernels, and so its rounding, by a pass's shape. That shape is therefore set by
the cutout and the batch size alone: sides are padded to a coarse multiple, only cutouts of one
padded size go together, and slots that are left over stay blank.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Executor, Future
from dataclasses import dataclass
from functools import partial
from itertools import islice

import numpy as np
import torch

from cender.core.errors import VolumeError
from cender.core.types import Array, VoxelSize
from cender.detection.base import Detection, select_animal
from cender.detection.calibration import Calibration
from cender.detection.dense.cutout import SIDE_MULTIPLE, Cutout, cut_out
from cender.detection.dense.network import (
    CELL,
    Cells,
    DenseNetwork,
    as_tensor,
    build_views,
    decode_cells,
)
from cender.detection.dense.votes import Votes, cast_votes, votes_to_neurons
from cender.head.search import fill_padding, find_search_areas
from cender.head.settings import HeadSettings
from cender.training.devices import computing_in, inference, shared_batcher

PADDED_MULTIPLE = 16 * SIDE_MULTIPLE  # pixels; a head is one to two of these each way


def _padded_shape(cutout: Cutout) -> tuple[int, ...]:
    """Return the numbers of stacks, slices, and rows and columns of cells after padding."""
    stacks, slices, *sides = cutout.stacks.shape
    rows, columns = (-(-side // PADDED_MULTIPLE) * PADDED_MULTIPLE // CELL for side in sides)
    return stacks, slices, rows, columns


@torch.no_grad()
def forward_batch(
    network: DenseNetwork, precision: str, cutouts: Sequence[Cutout], slots: int
) -> list[Cells]:
    """Run up to `slots` cutouts of one padded shape. Each gets the cells that it would alone."""
    device = next(network.parameters()).device
    stacks, slices, rows, columns = _padded_shape(cutouts[0])
    with computing_in(precision, device) as dtype:
        inputs = [
            build_views(as_tensor(c.stacks, device), as_tensor([c.z_step] * stacks, device), dtype)
            for c in cutouts
        ]
        planes, channels = inputs[0][0].shape[:2]
        padded = inputs[0][0].new_zeros(slots * planes, rows, columns, channels).permute(0, 3, 1, 2)
        outside = torch.ones_like(padded[:, :1], dtype=torch.bool)
        windows = [
            np.s_[slot * planes : (slot + 1) * planes, :, : views.shape[2], : views.shape[3]]
            for slot, (views, _) in enumerate(inputs)
        ]
        for window, (views, _) in zip(windows, inputs, strict=True):
            padded[window], outside[window] = views, False
        output, features = network.forward_maps(padded, slices, outside)
    return [
        decode_cells(output[window], features[window], pixels)
        for window, (_, pixels) in zip(windows, inputs, strict=True)
    ]


@dataclass(frozen=True)
class _CutVolume:
    t: int
    volume: Array
    cutouts: list[Cutout]
    error: VolumeError | None = None


@dataclass(frozen=True)
class BatchedDetection:
    """Threads of the `pool` cut out one batch while the caller's thread runs the one before."""

    network: DenseNetwork
    precision: str
    calibration: Calibration
    threshold: float
    voxel: VoxelSize
    head: HeadSettings
    batch_size: int
    pool: Executor

    def detect(self, volumes: Iterable[tuple[int, Array]]) -> Iterator[Detection]:
        remaining = iter(volumes)
        batch = self._submit(remaining)
        while batch:
            next_batch = self._submit(remaining)
            cut = [future.result() for future in batch]
            votes = iter(self._vote([cutout for item in cut for cutout in item.cutouts]))
            by_volume = [list(islice(votes, len(item.cutouts))) for item in cut]
            yield from self.pool.map(self._select, cut, by_volume)
            batch = next_batch

    def _submit(self, volumes: Iterator[tuple[int, Array]]) -> list[Future[_CutVolume]]:
        return [self.pool.submit(self._cut_out, *v) for v in islice(volumes, self.batch_size)]

    def _cut_out(self, t: int, volume: Array) -> _CutVolume:
        try:
            volume = fill_padding(volume)
            hulls = find_search_areas(volume, self.voxel, self.head)
            return _CutVolume(t, volume, [cut_out(volume, self.voxel, hull) for hull in hulls])
        except VolumeError as error:
            return _CutVolume(t, volume, [], error.with_traceback(None))

    def _vote(self, cutouts: Sequence[Cutout]) -> list[Votes]:
        by_shape, votes = defaultdict(list), dict[int, Votes]()
        for index, cutout in enumerate(cutouts):
            by_shape[_padded_shape(cutout)].append(index)

        def run_pass(indices: list[int], slots: slice) -> None:
            chosen = [cutouts[index] for index in indices[slots]]
            cells = forward_batch(self.network, self.precision, chosen, slots.stop - slots.start)
            for index, cutout, cutout_cells in zip(indices[slots], chosen, cells, strict=True):
                votes[index] = cast_votes(self.network, cutout, cutout_cells)

        device = next(self.network.parameters()).device
        batcher = shared_batcher(device, "volume", self.batch_size)
        with inference(device):
            for indices in by_shape.values():
                batcher.map(len(indices), partial(run_pass, indices))
        return [votes[index] for index in range(len(cutouts))]

    def _select(self, item: _CutVolume, votes: list[Votes]) -> Detection:
        rule = self.calibration, self.threshold
        areas = (votes_to_neurons(area, *rule, item.volume, self.voxel) for area in votes)
        try:
            return item.t, item.error or select_animal(areas, item.volume, self.voxel, self.head)
        except VolumeError as error:
            return item.t, error.with_traceback(None)
