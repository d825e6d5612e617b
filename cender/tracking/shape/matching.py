"""One volume against the census: the network proposes, and the shape model corrects."""

from dataclasses import dataclass

import numpy as np
from scipy.special import log_softmax, logit

from cender.core.types import UNKNOWN, Array
from cender.geometry.assignment import match_by_gain, match_probabilities
from cender.tracking.shape.gaussian import log_density, outlier_weight, squared_distances
from cender.tracking.shape.identities import ABSENT, EmbeddedVolume, IdentityModel, find_columns

COSINE_SCALE = 24.0  # turns cosines into logits
NETWORK_WEIGHT = 0.5
LOG_CLUTTER = -10.0  # density of detections that are no identity, per µm³
LOG_CHANCE = -9.0  # a density that a neuron reaches by luck alone
# The noise is widened at first, so that the network's mistakes can still be undone.
WIDENING = (3.0, 1.5, 1.0)
FORBIDDEN = -1e3
MIN_TYPICAL_FIT = 4.0  # real recordings reach about 5, and clouds that have no order under 2


@dataclass(frozen=True)
class VolumeMatch:
    positions: Array  # (N, 3) straightened, in the census's heading
    embeddings: Array  # (N, d) in that heading
    ids: Array  # (N,) the user's
    rows: Array  # (M,) the neuron that each identity got, or ABSENT
    probability: Array  # (M,) of that
    expected: Array  # (M, 3) where the other identities put each one
    covariance: Array  # (M, 3, 3) covariance of that
    fit: float  # mean log-likelihood of the neurons, above chance

    def reliability(self, census: IdentityModel) -> float:
        """From 0, where the volume fits no better than a wrong animal, to 1 for a usual fit."""
        relative = self.fit / max(census.usual_fit, MIN_TYPICAL_FIT)
        # A handful of neurons fits well somewhere in any head.
        fullness = len(self.positions) / census.shape.presence.sum()
        by_fit = np.interp(relative, [0.25, 0.5, 0.8, 0.9], [0, 0.6, 0.92, 1])
        return float(by_fit * np.interp(fullness, [0.15, 0.45], [0, 1]))


def fixed_id_odds(ids: Array, census: IdentityModel) -> Array:
    """(N, M) log odds to add, so that a neuron with an id takes that identity and no other."""
    odds, columns = np.zeros((len(ids), len(census))), find_columns(ids, census.ids)
    rows = np.flatnonzero(columns != ABSENT)
    odds[ids != UNKNOWN] = odds[:, columns[rows]] = FORBIDDEN
    odds[rows, columns[rows]] = -FORBIDDEN
    return odds


def _match_heading(cloud: EmbeddedVolume, heading: int, census: IdentityModel) -> VolumeMatch:
    shape, identities = census.shape, np.arange(len(census))
    positions, embeddings = cloud.positions(heading), cloud.embeddings[heading]
    network = log_softmax(COSINE_SCALE * (embeddings @ census.vectors.T), axis=1).astype(float)
    anchors = fixed_id_odds(cloud.ids, census)
    presence = logit(shape.presence.clip(0.02, 0.98))
    prior = NETWORK_WEIGHT * network.clip(-20) + presence - LOG_CLUTTER + anchors

    probability = match_probabilities(network + 3 + anchors, rounds=4)
    reliability = np.full(probability.shape, 1 / WIDENING[0])
    for widening in WIDENING:
        best = probability.argmax(axis=0), identities
        weights = np.where(probability[best] > 0.3, probability[best] * reliability[best], 0)
        expected, doubt = shape.predict(positions[best[0]], weights / widening)
        covariances = doubt + widening * shape.noise
        distances = squared_distances(positions, expected, covariances)
        likelihood = log_density(distances, covariances)
        reliability = outlier_weight(distances).clip(max=1)
        probability = match_probabilities(likelihood + prior, rounds=8)

    pairs = match_by_gain(probability - 0.05)
    rows, sure = np.full(len(census), ABSENT), np.zeros(len(census))
    rows[pairs[1]], sure[pairs[1]] = pairs[0], probability[pairs]
    fit = float((likelihood[pairs] - LOG_CHANCE).clip(0).sum() / len(positions))
    return VolumeMatch(
        positions, embeddings, cloud.ids, rows, sure, expected, doubt.astype("f4"), fit
    )


def match_volume(cloud: EmbeddedVolume, census: IdentityModel) -> VolumeMatch:
    """In the heading that the network prefers, unless the fit is poor and the other is better."""
    heading = int((cloud.embeddings @ census.vectors.T).max(axis=2).sum(axis=1).argmax())
    match = _match_heading(cloud, heading, census)
    if match.reliability(census) > 0.9:
        return match
    return max(match, _match_heading(cloud, 1 - heading, census), key=lambda m: m.fit)
