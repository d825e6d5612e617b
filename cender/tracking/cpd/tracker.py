"""tracker=cpd: one template volume drifts onto each of the others, and hands on its identities."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from cender.core.progress import progress
from cender.core.types import UNKNOWN, Array
from cender.geometry.assignment import match_by_gain, match_probabilities
from cender.geometry.coherent_drift import register_by_drift
from cender.geometry.midline import HALF_TURN, straighten
from cender.tracking.base import Identities, Tracker, TrackingInput
from cender.tracking.cpd.settings import CpdSettings
from cender.tracking.sampling import sample_evenly

TEMPLATE_CANDIDATES = 8  # volumes
MIN_ERROR = 0.3  # µm
LOG_ODDS = 3.0  # of a match that is exact


def _chamfer_distance(distances: Array) -> float:
    return float(distances.min(axis=0).mean() + distances.min(axis=1).mean())


@dataclass
class CpdTracker(Tracker):
    settings: CpdSettings

    def _distances(self, template: Array, cloud: Array) -> Array:
        """Return (N, M) distances from the cloud to the drifted template, in the better heading."""
        parameters = self.settings.width, self.settings.stiffness, self.settings.clutter
        headings = [cloud, cloud * HALF_TURN] if self.settings.straighten else [cloud]
        options = [cdist(view, register_by_drift(template, view, *parameters)) for view in headings]
        return min(options, key=_chamfer_distance)

    def _choose_template(self, input: TrackingInput, clouds: Sequence[Array]) -> Array:
        if self.settings.template is not None:
            return clouds[list(input.volumes).index(input.template_key(self.settings.template))]
        if max(labels := [points.labels for points in input.volumes.values()]):
            return clouds[labels.index(max(labels))]
        sample = [clouds[index] for index in sample_evenly(clouds, TEMPLATE_CANDIDATES)]
        totals = [sum(_chamfer_distance(self._distances(a, b)) for b in sample) for a in sample]
        return sample[totals.index(min(totals))]

    def _match(self, distances: Array) -> Identities:
        rows, columns = match_by_gain(self.settings.match_radius - distances)
        error = max(float(np.median(distances.min(axis=1))), MIN_ERROR)
        probabilities = match_probabilities(LOG_ODDS - 2 * np.log1p((distances / error) ** 2))
        answer = Identities.given(np.full(len(distances), UNKNOWN))
        answer.ids[rows], answer.confidence[rows] = columns, probabilities[rows, columns]
        return answer

    def identify(self, input: TrackingInput) -> list[Identities]:
        clouds = [points.positions for points in input.volumes.values()]
        if self.settings.straighten:
            clouds = [straighten(cloud) for cloud in clouds]
        template = self._choose_template(input, clouds)
        return [self._match(self._distances(template, c)) for c in progress(clouds, "Drifting")]
