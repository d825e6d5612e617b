"""The recognizer's training examples, from labelled volumes and perturbed copies of them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from cender.core.errors import CenderError
from cender.core.progress import progress
from cender.core.types import UNKNOWN, Array, Points
from cender.geometry.midline import bend, roll, straighten
from cender.tracking.recognizer.features import features_in_frame, to_body_frame, volume_features
from cender.tracking.recognizer.settings import RecognizerSettings
from cender.training.data import Examples, Rows, VolumeBatch

AFFINE_JITTER = 0.04  # standard deviation of the entries of a linear map
ROLL = 0.12  # radians
BUMPS, BUMP_HEIGHT, BUMP_WIDTH = 6, 1.5, 18.0  # local warps: their number, and sizes in µm
CURVATURE = 0.007  # per µm
NOISE = 0.5  # µm
MAX_MISSED, MAX_SPURIOUS = 0.16, 0.06  # shares of the neurons


@dataclass(frozen=True)
class FeatureVolume(VolumeBatch):
    """One volume for the recognizer to identify."""

    points: Points  # with the true ids, if there are any
    features: Array  # (headings, N, features)
    t: int | str | None = None


def perturb_volume(points: Points, rng: np.random.Generator) -> Points:
    """Return a warped copy without regions, with some neurons dropped and spurious ones added."""
    body = roll(straighten(points.positions), rng.normal(0, ROLL))
    jitter = rng.normal(0, AFFINE_JITTER, (3, 3)) * [[1, 0.5, 0.5], [1] * 3, [1] * 3]
    body = body @ (np.eye(3) + jitter)
    centres = body[rng.integers(len(body), size=BUMPS)]
    reach = np.exp(-cdist(body, centres, "sqeuclidean") / (2 * BUMP_WIDTH**2))
    body += reach @ rng.normal(0, BUMP_HEIGHT, (BUMPS, 3)) + rng.normal(0, NOISE, body.shape)
    body = _bend_randomly(body, rng)

    kept = rng.random(len(body)) >= rng.uniform(0, MAX_MISSED)
    kept[rng.integers(len(body))] = True
    beside = body[rng.random(len(body)) < rng.uniform(0, MAX_SPURIOUS)]
    spurious = beside + rng.normal(0, 1, beside.shape) * rng.choice([2.5, 8], (len(beside), 1))
    ids = np.concatenate([points.ids[kept], np.full(len(spurious), UNKNOWN)])
    return Points(np.vstack([body[kept], spurious]), ids)


def _bend_randomly(body: Array, rng: np.random.Generator) -> Array:
    arc = np.linspace(body[:, 0].min() - 1, body[:, 0].max() + 1, 48)
    even, uneven = rng.normal(0, CURVATURE, 2)
    return bend(body, arc, even * arc + uneven * arc**2 / np.ptp(arc))


class _HeadingChooser:
    """Chooses the heading of each volume that agrees with the volumes seen before."""

    def __init__(self, ids: Array, layout: Array | None) -> None:
        self._sums, self._counts = np.zeros((len(ids) + 1, 2)), np.zeros(len(ids) + 1)
        if layout is not None:
            self._sums[:-1], self._counts[:-1] = layout[:, [1, 0]], 1

    def choose(self, views: list[Array], classes: Array) -> Array:
        planar = [view[: len(classes), :2] for view in views]
        typical = self._sums[classes] / np.maximum(self._counts[classes, None], 1)
        best = int(np.argmax([(view * typical).sum() for view in planar]))
        labelled = classes < len(self._counts) - 1
        self._sums[classes[labelled]] += planar[best][labelled]
        self._counts[classes[labelled]] += 1
        return views[best]


def adapt_design(settings: RecognizerSettings, volumes: Sequence[Points]) -> RecognizerSettings:
    """Return the design that these volumes can really teach, so that a model records the truth."""
    if settings.uses_head_axes and not any(points.axes for points in volumes):
        settings = settings.model_copy(update={"frame": "neuron_axes"})
    if settings.training.copies or not all(points.regions for points in volumes):
        settings = settings.model_copy(update={"density_from": "centres", "knn_from": "centres"})
    return settings


def learnable_ids(volumes: Sequence[Points], min_presence: float) -> Array:
    ids, counts = np.unique(np.concatenate([v.ids for v in volumes]), return_counts=True)
    ids = ids[(ids != UNKNOWN) & (counts >= min_presence * len(volumes))]
    if not len(ids):
        raise CenderError("No id is in enough volumes; lower tracker.training.min_presence.")
    return ids


def build_examples(
    volumes: Sequence[Points],
    validation: Sequence[Points],
    ids: Array,
    settings: RecognizerSettings,
    seed: int,
    layout: Array | None = None,
) -> Examples:
    """Return the features and class of every neuron in the volumes and their perturbed copies."""
    order = np.argsort(ids)
    rng, heading = np.random.default_rng(seed), _HeadingChooser(ids, layout)
    volumes = sorted(volumes, key=lambda points: -points.labels)
    features, classes = [], []
    for index in progress(range(len(volumes) + settings.training.copies), "Computing features"):
        points = volumes[index % len(volumes)]
        if index >= len(volumes):
            points = perturb_volume(points, rng)
        learnable = np.isin(points.ids, ids)
        ranks = np.searchsorted(ids, points.ids, sorter=order)
        classes.append(np.where(learnable, order.take(ranks, mode="clip"), len(ids)))
        view = heading.choose(to_body_frame(points, settings), classes[-1])
        features.append(features_in_frame(points, view, settings))
    rows = Rows(np.vstack(features), np.concatenate(classes))
    scored = [FeatureVolume(points, volume_features(points, settings)) for points in validation]
    return Examples(rows, settings.training.batch_size, scored)
