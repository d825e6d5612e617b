"""tracker=nerve: identities without labels, and without using the order of the volumes."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from cender.core.types import UNKNOWN, Points
from cender.geometry.assignment import match_by_gain
from cender.tracking.base import Identities, Tracker, TrackingInput
from cender.tracking.consensus import Tracks, find_consensus
from cender.tracking.nerve.clusters import cluster_vectors
from cender.tracking.nerve.settings import NerveSettings
from cender.tracking.nerve.vectors import align_headings, build_cloud, register_to_references
from cender.tracking.sampling import sample_evenly, typical_size

log = logging.getLogger(__name__)


def correct_by_consensus(
    volumes: Sequence[Points], answers: Sequence[Identities], radius: float
) -> list[Identities]:
    """Move each missing or misplaced id to a free neuron where the other volumes expect it."""
    shape = len(volumes), max(int(answer.ids.max()) for answer in answers) + 1
    if not shape[1]:
        return list(answers)
    tracks = Tracks(np.full((*shape, 3), np.nan), np.full(shape, np.nan))
    for t, (points, answer) in enumerate(zip(volumes, answers, strict=True)):
        rows = answer.ids != UNKNOWN
        tracks.positions[t, answer.ids[rows]] = points.positions[rows]
        tracks.confidence[t, answer.ids[rows]] = answer.confidence[rows]
    consensus, results = find_consensus(tracks, np.zeros(shape, bool)), []
    for t, (points, answer) in enumerate(zip(volumes, answers, strict=True)):
        wrong = np.isin(answer.ids, np.flatnonzero(consensus.outliers[t])) | (answer.ids == UNKNOWN)
        ids = np.where(wrong, UNKNOWN, answer.ids)
        confidence = np.where(wrong, np.nan, answer.confidence)
        placed = np.flatnonzero(~np.isnan(consensus.spread[t]))
        free, wanted = np.flatnonzero(wrong), np.setdiff1d(placed, ids)
        nearness = 1 - cdist(points.positions[free], consensus.positions[t, wanted]) / radius
        rows, columns = match_by_gain(nearness)
        ids[free[rows]], confidence[free[rows]] = wanted[columns], nearness[rows, columns]
        results.append(Identities(ids, confidence))
    return results


@dataclass
class NerveTracker(Tracker):
    settings: NerveSettings

    def identify(self, input: TrackingInput) -> list[Identities]:
        settings, volumes = self.settings, list(input.volumes.values())
        clouds = [build_cloud(points, settings) for points in volumes]
        if settings.straighten:
            clouds = align_headings(clouds, settings)
        references = [clouds[index] for index in sample_evenly(clouds, settings.references)]
        answers = cluster_vectors(register_to_references(clouds, references, settings), settings)
        if np.median([(a.ids != UNKNOWN).sum() for a in answers]) < typical_size(volumes) / 2:
            log.warning(
                "Most neurons join no cluster. Check that the volumes show one animal, in µm; or "
                "lower tracker.min_presence."
            )
        if settings.correct:
            return correct_by_consensus(volumes, answers, settings.match_radius)
        return answers
