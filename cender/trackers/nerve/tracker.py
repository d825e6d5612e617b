"""tracker=nerve: identities without labels, and without using the order of the volumes."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cender.core.types import UNKNOWN, Points
from cender.identity.assignment import Identities
from cender.identity.template import usual_size
from cender.trackers.nerve.clouds import cloud_of, facing_one_way
from cender.trackers.nerve.clusters import clustered
from cender.trackers.nerve.correction import corrected
from cender.trackers.nerve.settings import NerveSettings
from cender.trackers.nerve.vectors import registration_vectors
from cender.trackers.sampling import spread_over

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class NerveTracker:
    settings: NerveSettings

    def identify(self, volumes: Sequence[Points], rng: np.random.Generator) -> list[Identities]:
        settings = self.settings
        clouds = [cloud_of(points, settings) for points in volumes]
        if settings.straighten:
            clouds = facing_one_way(clouds, settings)
        references = [clouds[index] for index in spread_over(clouds, settings.references)]
        answers = clustered(registration_vectors(clouds, references, settings), settings)
        if np.median([(it.ids != UNKNOWN).sum() for it in answers]) < usual_size(volumes) / 2:
            log.warning(
                "Most neurons join no cluster. Check that the volumes show one animal, in µm; or "
                "lower tracker.min_presence."
            )
        return corrected(volumes, answers, settings.match_radius) if settings.correct else answers
