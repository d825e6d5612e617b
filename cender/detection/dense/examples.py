"""From the user's labelled volumes to the dense detector's training and validation sets."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from cender.core.types import Array, Points, VoxelSize
from cender.detection.dense.cutout import Cutout
from cender.detection.dense.data import TrainingVolume
from cender.detection.dense.network import UNIT_SIZE
from cender.detection.dense.votes import Votes
from cender.detection.extents import measure_sizes
from cender.detection.labelled import drawn_regions, require_labels_on_nuclei
from cender.traces.intensities import is_on_peak

MIN_LABELS_ON_NUCLEI = 0.7  # with a smaller fraction, the labels do not fit the recording
MIN_LABELLED = 0.4  # a volume with a smaller `labelled_fraction` counts as partly labelled
FULLY_LABELLED = 0.8  # a smaller fraction than this brings a warning
PARTLY_LABELLED_WEIGHT = 0.15  # of the background, which may hold unlabelled nuclei
HIDDEN_DISTANCE = 5.0  # µm from a missed nucleus to one that hides it

log = logging.getLogger(__name__)


class LabelledExample(NamedTuple):
    volume: TrainingVolume
    labelled_fraction: float  # labels for each nucleus that the shipped weights find
    plausible: Array  # whether each label is where a nucleus could be


def build_example(
    t: int, labels: Points, volume: Array, voxel: VoxelSize, cutout: Cutout, found: Votes, mode: str
) -> LabelledExample:
    """Build one volume's example. `mode` is the setting `detector.training.labels`.

    Any sizes or nuclei that the labels lack are taken from what the shipped weights `found`.
    """
    sizes = np.tile(UNIT_SIZE, (len(labels), 1))
    if len(found.weights):
        gaps, nearest = KDTree(found.positions).query(labels.positions)
        sizes = np.where(gaps[:, None] < 2, found.sizes[nearest], np.median(found.sizes, axis=0))
    drawn = drawn_regions(labels, t, voxel.z)
    boxed, renumbered = np.unique(drawn.neuron, return_inverse=True)
    drawn_sizes = measure_sizes(replace(drawn, neuron=renumbered), len(boxed), voxel.z)
    columns = 2 if len(volume) > 1 else 1  # a single plane shows no depth
    sizes[boxed, :columns] = drawn_sizes[:, :columns]
    # A click on the first or last slice may be a little beyond it.
    positions = labels.positions.copy()
    positions[:, 2] = positions[:, 2].clip(0, (len(volume) - 1) * voxel.z)
    cutout = replace(cutout, image=cutout.image.astype(np.float16))

    fraction = len(labels) / max(len(found.weights), 1)
    plausible = is_on_peak(volume, voxel, positions)
    if mode == "all" or (mode == "auto" and fraction >= MIN_LABELLED):
        return LabelledExample(TrainingVolume(cutout, positions, sizes), fraction, plausible)
    # The nuclei that are missed are often those without a peak of their own.
    plausible |= KDTree(found.positions).query(positions)[0] < HIDDEN_DISTANCE
    others = found[KDTree(positions).query(found.positions)[0] > 2]
    positions, sizes = np.vstack([positions, others.positions]), np.vstack([sizes, others.sizes])
    partly_labelled = TrainingVolume(cutout, positions, sizes, PARTLY_LABELLED_WEIGHT)
    return LabelledExample(partly_labelled, fraction, plausible)


def _warn_of_unlabelled_nuclei(examples: Sequence[LabelledExample]) -> None:
    fractions = np.array([example.labelled_fraction for example in examples])
    if few := (fractions < MIN_LABELLED).sum():
        log.warning(
            "In %d volume(s), few of the nuclei are labelled, so the rest are not learned as "
            "background. If they are no neurons, add detector.training.labels=all.",
            few,
        )
    if len(incomplete := fractions[(fractions >= MIN_LABELLED) & (fractions < FULLY_LABELLED)]):
        log.warning(
            "In %d volume(s), only about %.0f%% of the nuclei are labelled, and the rest are "
            "learned as background. If they are neurons, add detector.training.labels=some.",
            len(incomplete),
            100 * incomplete.mean(),
        )


def split_examples(
    examples: Sequence[LabelledExample], training_count: int, mode: str
) -> tuple[list[TrainingVolume], list[TrainingVolume]]:
    """Check the labels, and return the training and the validation volumes."""
    plausible = np.concatenate([example.plausible for example in examples])
    require_labels_on_nuclei(plausible.mean(), MIN_LABELS_ON_NUCLEI)
    if mode == "auto":
        _warn_of_unlabelled_nuclei(examples)
    volumes = [example.volume for example in examples]
    held_out = volumes[training_count:]
    # Only complete labels can score an epoch.
    validation = [volume for volume in held_out if volume.background_weight == 1]
    if held_out and not validation:
        log.warning("Partly labelled volumes cannot validate the detector; its last epoch is kept.")
    return volumes[:training_count] + [v for v in held_out if v.background_weight < 1], validation
