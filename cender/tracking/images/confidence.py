"""The chance that each located nucleus is the one that its id stands for."""

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from scipy.stats import chi2

from cender.core.types import Array
from cender.tracking.images.locating import LocatedNuclei
from cender.tracking.images.template import Template

MIN_SEEN_SNR = 2.5  # standard errors of its brightness
MAX_SEEN_DEVIATION = 2.5  # standard deviations from its usual brightness
REGION = 10.0  # µm over which nuclei are misplaced together
WHOLE_VOLUME_WEIGHT = 3.0  # as many nuclei as this
AGREEMENT_RANGE = (0.3, 0.7)  # over which a region goes from lost to found
BASE_ODDS = 0.002  # of an error, for a nucleus in its place that is too dim to tell
WRONG_DISTANCE = 2.5  # µm from the nucleus, at which an id is no longer on it
CROWDING_RANGE = (0.3, 0.6)  # of the usual distance, over which two nuclei can be told apart


def _brightness_deviation(located: LocatedNuclei, template: Template) -> tuple[Array, Array]:
    spread = np.hypot(template.flicker, located.brightness_error)
    return (located.brightness - 1) / spread, spread


def is_seen(located: LocatedNuclei, template: Template) -> Array:
    """Whether the volume plainly shows each nucleus, and about as bright as it should be."""
    clear = located.brightness > MIN_SEEN_SNR * located.brightness_error
    usual = abs(_brightness_deviation(located, template)[0]) < MAX_SEEN_DEVIATION
    return clear & usual & located.in_view


def measure_agreement(located: LocatedNuclei, template: Template) -> float:
    """Return how many nuclei are seen, out of those that usually are."""
    usual = template.visibility @ located.in_view
    return float(is_seen(located, template).sum() / max(usual, 1))


def _agreement_nearby(located: LocatedNuclei, template: Template) -> Array:
    squares = cdist(template.positions, template.positions, "sqeuclidean")
    weights = np.exp(-squares / (2 * REGION**2)) * located.in_view
    overall = WHOLE_VOLUME_WEIGHT * measure_agreement(located, template)
    seen, usual = weights @ is_seen(located, template), weights @ template.visibility
    return (seen + overall) / (usual + WHOLE_VOLUME_WEIGHT)


def _student(deviation: Array, spread: Array) -> Array:
    return (1 + deviation**2 / 4) ** -2.5 / spread


def _odds_from_brightness(located: LocatedNuclei, template: Template) -> Array:
    """Return how much likelier this brightness is for the background or another nucleus."""
    dark, any_other = (np.hypot(spread, located.brightness_error) for spread in (0.2, 1.0))
    wrong = _student(located.brightness / dark, dark)
    wrong += _student((located.brightness - 1) / any_other, any_other)
    return wrong / 2 / _student(*_brightness_deviation(located, template))


def _separation(located: LocatedNuclei, template: Template) -> Array:
    """Return from 0, for a nucleus that lies on another, to 1."""
    tree = KDTree(located.positions)
    gaps, nearest = (part[:, 1] for part in tree.query(located.positions, 2))
    usual = np.linalg.norm(template.positions - template.positions[nearest], axis=1)
    return np.interp(gaps / usual.clip(1e-3, 2 * WRONG_DISTANCE), CROWDING_RANGE, [0.4, 1])


def measure_surprise(located: LocatedNuclei, template: Template) -> Array:
    """Return the squared standard deviations from where its neighbours put each nucleus."""
    warp = located.warp
    return warp.surprise(warp.expected + located.offsets, template.wandering + located.errors)


def estimate_confidence(located: LocatedNuclei, template: Template) -> Array:
    expected = located.warp.uncertainty + template.wandering
    surprise = measure_surprise(located, template)
    odds = BASE_ODDS * _odds_from_brightness(located, template) * (1 + surprise / 6) ** 2
    variance = (1 / (1 / expected + 1 / located.errors)).mean(axis=1)
    near = chi2.cdf(WRONG_DISTANCE**2 / variance, 3)
    found = np.interp(_agreement_nearby(located, template), AGREEMENT_RANGE, [0, 1])
    return found * near * _separation(located, template) / (1 + odds)
