"""The assignment that best keeps the chain's shape (Parag et al., section 3.2)."""

import numpy as np

from cender.core.types import Array
from cender.geometry.assignment import match_by_gain
from cender.tracking.chain.candidates import Candidates, ConfidenceMap
from cender.tracking.chain.motion import Chain, Sightings
from cender.tracking.chain.settings import (
    ChainSettings,
    HungarianSettings,
    PaperSettings,
    TripletSettings,
)

MAX_OPTIONS = 8  # candidates for each neuron
MAX_COST = 100.0  # keeps products of scores above the smallest float
MIN_LINK_LENGTH = 1e-6  # µm


def link_costs(chain: Chain, options: Array, settings: TripletSettings) -> Array:
    """(N - 1, K, K): how much each pair of neighbours' (N, K) options changes their link.

    These are the terms of Eq 2 over the variances of Eq 3, but relative to each link's length.
    """
    old = np.diff(chain.predicted if chain.settings.stiffness else chain.points)[:, None, None]
    new = options[1:, None, :] - options[:-1, :, None]
    errors = settings.jitter**2 + chain.uncertainty(settings) ** 2
    length = np.maximum(np.abs(old), MIN_LINK_LENGTH)
    slack = (errors[:-1] + errors[1:])[:, None, None] / length**2
    costs = (np.abs(new) / length - 1) ** 2 / (settings.sigma_r**2 + slack)
    costs += np.angle(new * old.conj()) ** 2 / (settings.sigma_theta**2 + slack)
    if settings.sigma_rest:
        rest_length = np.maximum(chain.lengths, MIN_LINK_LENGTH)[:, None, None]
        variance = (settings.sigma_rest * rest_length) ** 2 + 2 * settings.jitter**2
        costs += (np.abs(new) - rest_length) ** 2 / variance
    return np.where(new == 0, np.inf, costs)


def tensor_product(links: Array, alpha: Array) -> Array:
    """(N, K): the tensor of Eq 3 times the indicators of each triplet's other two neurons.

    This is the gradient of Eq 4. A triplet's score is the product of its two links' (N - 1, K, K)
    scores, so the tensor is never built.
    """
    from_before = (alpha[:-1, None] @ links)[:, 0]  # for neurons 1 to N - 1
    from_after = (links @ alpha[1:, :, None])[..., 0]  # for neurons 0 to N - 2
    if len(links) == 1:
        return np.vstack([from_after, from_before])
    product = np.zeros(alpha.shape)
    product[1:-1] = from_before[:-1] * from_after[1:]
    product[2:] += ((alpha[1:-1] * from_before[:-1])[:, None] @ links[1:])[:, 0]
    product[:-2] += (links[:-1] @ (alpha[1:-1] * from_after[1:])[..., None])[..., 0]
    return product


def power_method(links: Array, weights: Array, iterations: int) -> Array:
    """(N, K) relaxed indicators that maximize Eq 4, by the higher-order power method.

    A triplet's score is also multiplied by the `weights` of its options. It has one neuron from
    each of three sets: every third neuron, starting at the first, second or third. So Eq 4 is a
    trilinear form in the sets' indicators, and each is replaced in turn by the tensor's product
    with the other two, scaled to length 1 for each neuron.
    """
    alpha = np.full(weights.shape, weights.shape[1] ** -0.5)
    for _ in range(iterations):
        for first in range(min(3, len(alpha))):
            part = (weights * tensor_product(links, weights * alpha))[first::3]
            part /= part.max(axis=1, keepdims=True)
            alpha[first::3] = part / np.sqrt((part**2).sum(axis=1, keepdims=True))
    return alpha


def _take_best(options: Array, alpha: Array) -> Sightings:
    """The last of each neuron's options is to stay unseen."""
    best = np.arange(len(alpha)), alpha.argmax(axis=1)
    is_seen = best[1] < alpha.shape[1] - 1
    return Sightings(options[best], is_seen * alpha[best] / alpha.sum(axis=1))


def _choose_options(
    chain: Chain, expected: Array, candidates: Candidates, settings: TripletSettings
) -> Sightings:
    """Give each neuron one of its nearest candidates, or leave it unseen where expected."""
    rows, offsets = candidates.nearest(expected, MAX_OPTIONS)
    uncertainty = chain.uncertainty(settings)[:, None]
    within = np.abs(offsets) <= settings.window + uncertainty
    costs = settings.faint / candidates.contrast[rows]
    if settings.stray:
        costs = costs + np.abs(offsets) ** 2 / (settings.stray**2 + uncertainty**2)
    unseen = ~within.any(axis=1) + (np.exp(-settings.missing) if settings.missing else 0)
    weights = np.column_stack([within * np.exp(-np.minimum(costs, MAX_COST)), unseen])
    options = np.column_stack([candidates.points[rows], expected])
    links = np.exp(-np.minimum(link_costs(chain, options, settings), MAX_COST))
    return _take_best(options, power_method(links, weights, settings.iterations))


def match_by_triplets(
    chain: Chain, expected: Array, candidates: Candidates, settings: TripletSettings
) -> Sightings:
    found = _choose_options(chain, expected, candidates, settings)
    if chain.settings.stiffness and not found.seen.all():
        # The neurons that were found now say where to look for the rest.
        found = _choose_options(chain, chain.interpolate(expected, found), candidates, settings)
    # Links keep only neighbours apart. Of others on one candidate, the most confident has it.
    ranked = np.argsort(-found.confidence, kind="stable")
    first = ranked[np.unique(found.points[ranked], return_index=True)[1]]
    return Sightings(found.points, found.confidence * np.isin(np.arange(len(ranked)), first))


def match_as_published(
    chain: Chain, expected: Array, candidates: Candidates, settings: PaperSettings
) -> Sightings:
    """Eq 2 to 4 as they stand. Lengths change by µm, and two neurons may share a candidate.

    A close pair that shows as one spot then merges for good, but pushes no other neuron aside.
    """
    rows, offsets = candidates.nearest(expected, MAX_OPTIONS)
    reach = settings.window + chain.uncertainty(settings)[:, None]
    within = np.maximum(np.abs(offsets.real), np.abs(offsets.imag)) <= reach
    options = np.column_stack([candidates.points[rows], expected])
    old, new = np.diff(chain.points)[:, None, None], options[1:, None, :] - options[:-1, :, None]
    costs = ((np.abs(new) - np.abs(old)) / settings.sigma_r) ** 2
    costs += (np.angle(new * old.conj()) / settings.sigma_theta) ** 2
    weights = np.column_stack([within, ~within.any(axis=1)]).astype(float)
    alpha = power_method(np.exp(-np.minimum(costs, MAX_COST)), weights, settings.iterations)
    return _take_best(options, alpha)


def match_by_hungarian(
    chain: Chain, expected: Array, candidates: Candidates, settings: HungarianSettings
) -> Sightings:
    """The paper's HM: give the neurons their nearest candidates, one to one."""
    windows = settings.window + chain.uncertainty(settings)[:, None]
    costs = (np.abs(candidates.points - expected[:, None]) / windows) ** 2
    neurons, rows = match_by_gain(1 - costs - settings.faint / candidates.contrast)
    points, confidence = expected.copy(), np.zeros(len(expected))
    points[neurons], confidence[neurons] = candidates.points[rows], 1
    return Sightings(points, confidence)


def match_by_mean_shift(
    chain: Chain, expected: Array, image: ConfidenceMap, settings: ChainSettings
) -> Sightings:
    """The paper's MS: let each neuron climb to a mode, whatever the others do."""
    search = settings.mean_shift
    modes = image.find_modes(expected, search.bandwidth)
    seen = np.abs(modes.points - expected) <= search.window + chain.uncertainty(search)
    seen &= modes.contrast > settings.candidates.min_contrast
    return Sightings(np.where(seen, modes.points, expected), seen.astype(float))
