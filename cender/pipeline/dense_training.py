"""From labelled volumes to a trained default detector."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from cender.config import Config
from cender.core.progress import progress
from cender.core.types import Array, Points, Recording
from cender.detection.dense.cutout import cut_out
from cender.detection.dense.data import TrainingVolume
from cender.detection.dense.module import DenseDetector, train_dense
from cender.detection.dense.network import UNIT_SIZE
from cender.detection.dense.settings import DenseSettings
from cender.detection.extents import measure_sizes
from cender.pipeline.labelled_volumes import drawn_regions, labelled_area, require_labels_on_nuclei
from cender.store.model import shipped_detector
from cender.traces.intensities import is_on_peak
from cender.training.fit import TrainingContext

MIN_LABELS_ON_NUCLEI = 0.7
MIN_STEPS_FROM_SCRATCH = 2000
MIN_LABELLED = 0.4  # of the nuclei that the shipped weights find, for labels to count as complete
FULLY_LABELLED = 0.8
PARTLY_LABELLED_WEIGHT = 0.15
HIDDEN_DISTANCE = 5.0  # µm from a missed nucleus to one that hides it

log = logging.getLogger(__name__)


class LabelledExample(NamedTuple):
    example: TrainingVolume
    marked: float  # labels for each nucleus that the shipped weights find
    plausible: Array  # whether each label is where a nucleus could be


def build_example(
    recording: Recording, t: int, labels: Points, shipped: DenseDetector, config: Config
) -> LabelledExample:
    """What the labels leave out, sizes or whole nuclei, the shipped weights supply."""
    volume, hull = labelled_area(recording, t, labels, config)
    cutout, z_step = cut_out(volume, recording.voxel_size, hull), recording.voxel_size.z
    sizes, seen = np.tile(UNIT_SIZE, (len(labels), 1)), shipped.nuclei(cutout)
    if len(seen.weights):
        gaps, nearest = KDTree(seen.positions).query(labels.positions)
        sizes = np.where(gaps[:, None] < 2, seen.sizes[nearest], np.median(seen.sizes, axis=0))
    drawn = drawn_regions(labels, t, z_step)
    boxed, renumbered = np.unique(drawn.neuron, return_inverse=True)
    known = 2 if len(volume) > 1 else 1  # a single plane shows no depth
    sizes[boxed, :known] = measure_sizes(replace(drawn, neuron=renumbered), len(boxed), z_step)[
        :, :known
    ]
    # A click on the first or last slice may be a little beyond it.
    positions = labels.positions.copy()
    positions[:, 2] = positions[:, 2].clip(0, (len(volume) - 1) * z_step)
    cutout = replace(cutout, image=cutout.image.astype(np.float16))
    marked, stated = len(labels) / max(len(seen.weights), 1), shipped.settings.training.labels
    plausible = is_on_peak(volume, recording.voxel_size, positions)
    if stated == "all" or (stated == "auto" and marked >= MIN_LABELLED):
        return LabelledExample(TrainingVolume(cutout, positions, sizes), marked, plausible)
    # The nuclei that are missed are often those without a peak of their own.
    plausible |= KDTree(seen.positions).query(positions)[0] < HIDDEN_DISTANCE
    others = seen[KDTree(positions).query(seen.positions)[0] > 2]
    positions, sizes = np.vstack([positions, others.positions]), np.vstack([sizes, others.sizes])
    return LabelledExample(
        TrainingVolume(cutout, positions, sizes, PARTLY_LABELLED_WEIGHT), marked, plausible
    )


def _warn_of_unlabelled_nuclei(lessons: Sequence[LabelledExample]) -> None:
    shares = np.array([lesson.marked for lesson in lessons])
    if few := (shares < MIN_LABELLED).sum():
        log.warning(
            "In %d volume(s), few of the nuclei are labelled, so the rest are not learned as "
            "background. If they are no neurons, add detector.training.labels=all.",
            few,
        )
    if len(doubtful := shares[(shares >= MIN_LABELLED) & (shares < FULLY_LABELLED)]):
        log.warning(
            "In %d volume(s), only about %.0f%% of the nuclei are labelled, and the rest are "
            "learned as background. If they are neurons, add detector.training.labels=some.",
            len(doubtful),
            100 * doubtful.mean(),
        )


def learn_dense(
    recording: Recording,
    labels: dict[int, Points],
    count: int,
    settings: DenseSettings,
    config: Config,
    workspace: TrainingContext,
) -> DenseDetector:
    shipped, schedule = shipped_detector("dense").dense(settings), settings.training
    volumes = progress(labels.items(), "Cutting out the animal")
    lessons = [build_example(recording, t, points, shipped, config) for t, points in volumes]
    share = np.concatenate([lesson.plausible for lesson in lessons]).mean()
    require_labels_on_nuclei(share, MIN_LABELS_ON_NUCLEI)
    if schedule.labels == "auto":
        _warn_of_unlabelled_nuclei(lessons)
    examples = [lesson.example for lesson in lessons]
    # Only complete labels can score an epoch.
    training = examples[:count] + [e for e in examples[count:] if e.background_weight < 1]
    validation = [e for e in examples[count:] if e.background_weight == 1]
    if examples[count:] and not validation:
        log.warning("Partly labelled volumes cannot validate the detector; its last epoch is kept.")
    start = (
        shipped if schedule.pretrained and shipped.settings.channels == settings.channels else None
    )
    if start is None and schedule.epochs * schedule.steps < MIN_STEPS_FROM_SCRATCH:
        log.warning(
            "The detector starts from random weights, and needs a longer training than this, such "
            "as detector.training.steps=1000 detector.training.rate=0.005."
        )
    return train_dense(training, validation, settings, workspace, start)
