"""The multi-field detector's training data: anchors, their true boxes, and flips of both."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cender.core.errors import CenderError
from cender.core.progress import progress
from cender.core.types import Array, Points, Regions
from cender.detection.labelled import LabelledVolume
from cender.detection.multifield.anchors import DEPTH, Anchors, anchor_targets, build_anchors
from cender.detection.multifield.crop import Crop, crop_head, find_peaks
from cender.detection.multifield.settings import MultiFieldDesign, MultiFieldSettings
from cender.detection.rehearsal import REHEARSED_SHARE, plan_rehearsal
from cender.geometry.boxes import SLICE_TOLERANCE
from cender.training.data import Rows, VolumeBatch, draw_generator

MAX_ZOOM = 0.15  # as a logarithm
EPOCH = 3000  # anchors for one volume; it grows with the square root of their number
ANCHORS_PER_VOLUME = 1000  # that are kept of a rehearsed one


@dataclass(frozen=True)
class LabelledAnchors(VolumeBatch):
    anchors: Anchors  # of one volume
    truth: Points  # its true neurons, with their regions in the slices that have anchors
    z_step: float  # between those slices


def _keep_in_slabs(regions: Regions, crop: Crop) -> Regions:
    """Keep the boxes in the slabs' middles. A neuron that has none there gives its nearest."""
    index = np.rint((regions.z - crop.top) / crop.z_step).clip(0, len(crop.image) - 1)
    middles = crop.top + index * crop.z_step
    gaps = np.abs(regions.z - middles)
    by_gap = np.argsort(gaps, kind="stable")
    nearest = by_gap[np.unique(regions.neuron[by_gap], return_index=True)[1]]
    kept = np.union1d(nearest, np.flatnonzero(gaps < SLICE_TOLERANCE))
    return replace(regions, z=middles)[kept]


def label_anchors(
    labelled: LabelledVolume, design: MultiFieldDesign, most: int | None = None
) -> LabelledAnchors:
    """Return a volume's anchors, or those of the `most` peaks drawn at random, and its labels."""
    crop = crop_head(labelled.volume, labelled.voxel, labelled.hull, design)
    peaks = find_peaks(crop, design.peaks)
    peaks = peaks[np.sort(np.random.default_rng(0).permutation(len(peaks))[:most])]
    anchors = build_anchors(peaks, crop, design)
    anchors = replace(anchors, fields=anchors.fields.astype(np.float16))
    regions = _keep_in_slabs(labelled.truth.regions or Regions.empty(), crop)
    return LabelledAnchors(anchors, replace(labelled.truth, regions=regions), crop.z_step)


def make_rows(
    labelled: LabelledVolume, settings: MultiFieldSettings, most: int | None = None
) -> tuple[Array, Array]:
    """Return fields and targets. Where nuclei may be unlabelled, fewer of the misses are kept."""
    example = label_anchors(labelled, settings, most)
    targets = anchor_targets(anchors := example.anchors, example.truth, settings.training)
    kept = np.random.default_rng(0).random(len(targets)) < labelled.background_weight
    kept |= targets.any(axis=1)
    return anchors.fields[kept], targets[kept]


def stack_rows(
    volumes: Sequence[LabelledVolume], settings: MultiFieldSettings, most: int | None = None
) -> list[Array]:
    rows = [make_rows(v, settings, most) for v in progress(volumes, "Cutting out anchors")]
    fields, targets = map(np.concatenate, zip(*rows, strict=True))
    if len(targets) < 2:
        raise CenderError("The labelled volumes have no peaks; lower detector.peaks.level.")
    return [fields, targets]


def zoom_at_random(labelled: LabelledVolume, rng: np.random.Generator) -> LabelledVolume:
    return labelled.zoom(*np.exp(rng.uniform(-MAX_ZOOM, MAX_ZOOM, 2)))


class RehearsedRows(Rows):
    """An epoch of anchors that are drawn anew each time, a third of them from simulated volumes."""

    def __init__(self, volumes: Sequence[LabelledVolume], settings: MultiFieldSettings) -> None:
        count, rng = round(EPOCH * len(volumes) ** 0.5), np.random.default_rng(0)
        scenes, copies = plan_rehearsal(
            volumes, settings.training.epochs * count / ANCHORS_PER_VOLUME
        )
        own = stack_rows([*volumes, *(zoom_at_random(copy, rng) for copy in copies)], settings)
        simulated = stack_rows(scenes, settings, ANCHORS_PER_VOLUME)
        self._own, self._count = len(own[0]), min(len(own[0]), count)
        super().__init__(*map(np.concatenate, zip(own, simulated, strict=True)))

    def __len__(self) -> int:
        return self._count

    def __getitems__(self, rows: list[int]) -> Any:
        rng, count = draw_generator(), len(rows)
        simulated = rng.integers(self._own, len(self.arrays[0]), count)
        own = rng.integers(self._own, size=count)
        return self[np.where(rng.random(count) < REHEARSED_SHARE, simulated, own)]


def flip_depths(fields: Tensor, targets: Tensor, order: Sequence[int]) -> tuple[Tensor, Tensor]:
    """Turn anchors upside down, given their design's `upside_down` order of channels."""
    signs = torch.where(torch.arange(targets.shape[1], device=targets.device) == DEPTH, -1, 1)
    return fields[:, order], targets * signs


def flip_fields(
    fields: Tensor, targets: Tensor, x: bool, y: bool, swap: bool
) -> tuple[Tensor, Tensor]:
    """Apply one of the eight flips and quarter turns to fields and their targets alike."""
    targets = targets * targets.new_tensor([1, -1 if x else 1, -1 if y else 1, 1, 1, 1])
    fields = fields.flip([axis for axis, wanted in ((3, x), (2, y)) if wanted])
    return (fields.transpose(2, 3), targets[:, [0, 2, 1, 4, 3, 5]]) if swap else (fields, targets)
