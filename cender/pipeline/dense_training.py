"""From labelled volumes to a trained default detector."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from cender.core.progress import progress
from cender.core.types import Array, Points, Recording
from cender.detection.dense.cutout import cut_out
from cender.detection.dense.module import DenseDetector, train_dense
from cender.detection.dense.network import UNIT_SIZE
from cender.detection.dense.patches import Example
from cender.detection.dense.settings import DenseSettings
from cender.detection.extents import sizes_of
from cender.pipeline.config import Config
from cender.pipeline.labelled_volumes import drawn_regions, labelled_area, require_labels_on_nuclei
from cender.pipeline.models import shipped_detector
from cender.traces.intensities import brighter_than_around
from cender.training.fit import Workspace

LEAST_LABELS_ON_LIGHT = 0.7
FEWEST_STEPS_FROM_SCRATCH = 2000
LEAST_MARKED = 0.4  # of the nuclei that the shipped weights find, for labels to count as complete
USUALLY_MARKED = 0.8
PARTLY_LABELLED_TRUST = 0.15
BESIDE = 5.0  # µm from a missed nucleus to one that hides it

log = logging.getLogger(__name__)


class DenseLesson(NamedTuple):
    example: Example
    marked: float  # labels for each nucleus that the shipped weights find
    plausible: Array  # whether each label is where a nucleus could be


def dense_lesson(
    recording: Recording, t: int, labels: Points, shipped: DenseDetector, config: Config
) -> DenseLesson:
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
    sizes[boxed, :known] = sizes_of(replace(drawn, neuron=renumbered), len(boxed), z_step)[
        :, :known
    ]
    # A click on the first or last slice may be a little beyond it.
    positions = labels.positions.copy()
    positions[:, 2] = positions[:, 2].clip(0, (len(volume) - 1) * z_step)
    cutout = replace(cutout, image=cutout.image.astype(np.float16))
    marked, stated = len(labels) / max(len(seen.weights), 1), shipped.settings.training.labels
    plausible = brighter_than_around(volume, recording.voxel_size, positions)
    if stated == "all" or (stated == "auto" and marked >= LEAST_MARKED):
        return DenseLesson(Example(cutout, positions, sizes), marked, plausible)
    # The nuclei that are missed are often those without a peak of their own.
    plausible |= KDTree(seen.positions).query(positions)[0] < BESIDE
    others = seen[KDTree(positions).query(seen.positions)[0] > 2]
    positions, sizes = np.vstack([positions, others.positions]), np.vstack([sizes, others.sizes])
    return DenseLesson(Example(cutout, positions, sizes, PARTLY_LABELLED_TRUST), marked, plausible)


def _warn_of_unlabelled_nuclei(lessons: Sequence[DenseLesson]) -> None:
    shares = np.array([lesson.marked for lesson in lessons])
    if few := (shares < LEAST_MARKED).sum():
        log.warning(
            "In %d volume(s), few of the nuclei are labelled, so the rest are not learned as "
            "background. If they are no neurons, add detector.training.labels=all.",
            few,
        )
    if len(doubtful := shares[(shares >= LEAST_MARKED) & (shares < USUALLY_MARKED)]):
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
    workspace: Workspace,
) -> DenseDetector:
    shipped, schedule = shipped_detector("dense").dense(settings), settings.training
    volumes = progress(labels.items(), "Cutting out the animal")
    lessons = [dense_lesson(recording, t, points, shipped, config) for t, points in volumes]
    share = np.concatenate([lesson.plausible for lesson in lessons]).mean()
    require_labels_on_nuclei(share, LEAST_LABELS_ON_LIGHT)
    if schedule.labels == "auto":
        _warn_of_unlabelled_nuclei(lessons)
    examples = [lesson.example for lesson in lessons]
    # Only complete labels can score an epoch.
    training = examples[:count] + [e for e in examples[count:] if e.background_trust < 1]
    validation = [e for e in examples[count:] if e.background_trust == 1]
    if examples[count:] and not validation:
        log.warning("Partly labelled volumes cannot validate the detector; its last epoch is kept.")
    start = (
        shipped if schedule.pretrained and shipped.settings.channels == settings.channels else None
    )
    if start is None and schedule.epochs * schedule.steps < FEWEST_STEPS_FROM_SCRATCH:
        log.warning(
            "The detector starts from random weights, and needs a longer training than this, such "
            "as detector.training.steps=1000 detector.training.rate=0.005."
        )
    return train_dense(training, validation, settings, workspace, start)
