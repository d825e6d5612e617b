"""Matching one volume to the identities: the network proposes, and the shape model corrects."""

from dataclasses import dataclass

import numpy as np
from scipy.special import log_softmax, logit

from cender.core.types import UNKNOWN, Array
from cender.geometry.assignment import match_by_gain, match_probabilities
from cender.tracking.shape.gaussian import log_density, outlier_weight, squared_distances
from cender.tracking.shape.identities import ABSENT, EmbeddedVolume, IdentityModel, find_columns

COSINE_SCALE = 24.0  # turns cosines into logits
NETWORK_WEIGHT = 0.5  # of the network's log probability, beside the shape model's
LOG_CLUTTER = -10.0  # density of detections that are no identity, per µm³
LOG_CHANCE = -9.0  # a density that a neuron reaches by luck alone
# The noise is widened at first, so that the network's mistakes can still be undone.
WIDENING = (3.0, 1.5, 1.0)
FORBIDDEN = -1e3  # log odds
# By the number of identities. Real heads reach about 5, and random points under 2; a handful of
# neurons says less of where each one should be.
MIN_TYPICAL_FIT = ((3, 8), (2.0, 4.0))


@dataclass(frozen=True)
class VolumeMatch:
    positions: Array  # (N, 3) straightened, in the model's heading
    embeddings: Array  # (N, d) in that heading
    ids: Array  # (N,) the user's
    rows: Array  # (M,) the neuron that each identity got, or ABSENT
    probability: Array  # (M,) that this neuron is right
    expected: Array  # (M, 3) where the other identities put each one
    covariance: Array  # (M, 3, 3) of the expected position
    fit: float  # mean log-likelihood of the neurons, above chance

    def reliability(self, model: IdentityModel) -> float:
        """From 0, where the volume fits no better than a wrong animal, to 1 for a typical fit."""
        relative = self.fit / max(model.usual_fit, np.interp(len(model), *MIN_TYPICAL_FIT))
        # A handful of neurons fits well somewhere in any head.
        fullness = len(self.positions) / model.shape.presence.sum()
        by_fit = np.interp(relative, [0.25, 0.5, 0.8, 0.9], [0, 0.6, 0.92, 1])
        return float(by_fit * np.interp(fullness, [0.15, 0.45], [0, 1]))


def fixed_id_odds(ids: Array, model: IdentityModel) -> Array:
    """(N, M) log odds to add, so that a neuron with an id takes that identity and no other."""
    odds, columns = np.zeros((len(ids), len(model))), find_columns(ids, model.ids)
    rows = np.flatnonzero(columns != ABSENT)
    odds[ids != UNKNOWN] = odds[:, columns[rows]] = FORBIDDEN
    odds[rows, columns[rows]] = -FORBIDDEN
    return odds


def _match_heading(volume: EmbeddedVolume, heading: int, model: IdentityModel) -> VolumeMatch:
    shape, identities = model.shape, np.arange(len(model))
    positions, embeddings = volume.positions(heading), volume.embeddings[heading]
    network = log_softmax(COSINE_SCALE * (embeddings @ model.vectors.T), axis=1).astype(float)
    given_odds = fixed_id_odds(volume.ids, model)
    presence = logit(shape.presence.clip(0.02, 0.98))
    prior = NETWORK_WEIGHT * network.clip(-20) + presence - LOG_CLUTTER + given_odds

    probability = match_probabilities(network + 3 + given_odds, rounds=4)
    inlier_weight = np.full(probability.shape, 1 / WIDENING[0])
    for widening in WIDENING:
        best = probability.argmax(axis=0), identities
        weights = np.where(probability[best] > 0.3, probability[best] * inlier_weight[best], 0)
        expected, uncertainty = shape.predict(positions[best[0]], weights / widening)
        covariances = uncertainty + widening * shape.noise
        distances = squared_distances(positions, expected, covariances)
        likelihood = log_density(distances, covariances)
        inlier_weight = outlier_weight(distances).clip(max=1)
        probability = match_probabilities(likelihood + prior, rounds=8)

    pairs = match_by_gain(probability - 0.05)
    rows, chances = np.full(len(model), ABSENT), np.zeros(len(model))
    rows[pairs[1]], chances[pairs[1]] = pairs[0], probability[pairs]
    fit = float((likelihood[pairs] - LOG_CHANCE).clip(0).sum() / len(positions))
    covariance = uncertainty.astype("f4")
    return VolumeMatch(positions, embeddings, volume.ids, rows, chances, expected, covariance, fit)


def match_volume(volume: EmbeddedVolume, model: IdentityModel) -> VolumeMatch:
    """Match in the heading that the network prefers, unless it fits poorly and the other better."""
    heading = int((volume.embeddings @ model.vectors.T).max(axis=2).sum(axis=1).argmax())
    match = _match_heading(volume, heading, model)
    if match.reliability(model) > 0.9:
        return match
    return max(match, _match_heading(volume, 1 - heading, model), key=lambda m: m.fit)
