"""Putting two cameras on one timeline, by flashes of light that both saw."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.stats import median_abs_deviation

from cender.core.errors import CenderError
from cender.core.types import Array

BASELINE_IMAGES = 101  # images over which the usual brightness is taken
MIN_RISE, MIN_DEVIATIONS = 0.1, 8.0  # of a flash: as a share of that, and in its noise
FLASH_TOLERANCE = 0.15  # seconds
MAX_DRIFT = 0.002  # seconds per second between two clocks
MIN_SPAN = 20.0  # seconds between flashes; over less, a frame's length would pass for drift


class Clock(NamedTuple):
    """From the behaviour camera's seconds to the recording's."""

    delay: float
    speed: float = 1.0
    flashes: int = 0

    def __call__(self, seconds: Array) -> Array:
        return self.delay + self.speed * seconds


def background_level(images: Array) -> Array:
    """Of (..., Y, X) images. A flash raises it, where a moving or active animal does not."""
    return np.median(images[..., ::4, ::4], axis=(-2, -1))


def find_flashes(seconds: Array, brightness: Array) -> Array:
    """The middle of each flash. Both arrays are (T, Z): each slice has its own baseline."""
    usual = ndimage.median_filter(brightness, (BASELINE_IMAGES, 1), mode="reflect")
    rise = brightness - usual
    noise = median_abs_deviation(rise, axis=None, scale="normal")
    lit = np.sort(seconds[rise > np.maximum(MIN_RISE * np.abs(usual), MIN_DEVIATIONS * noise)])
    flashes = np.split(lit, np.flatnonzero(np.diff(lit) > 2 * FLASH_TOLERANCE) + 1)
    return np.array([(flash[0] + flash[-1]) / 2 for flash in flashes if len(flash)])


def _pair_flashes(
    behaviour: Array, recording: Array, own: float, other: float
) -> frozenset[tuple[int, int]]:
    """The flashes that coincide if these two do."""
    since = behaviour[:, None] - own
    near = np.abs(since - (recording - other)) < FLASH_TOLERANCE + MAX_DRIFT * np.abs(since)
    return frozenset((row, column) for row, column in np.argwhere(near).tolist())


def fit_clock(behaviour: Array, recording: Array) -> Clock:
    """Given the times of the flashes that each stream shows. Either may have missed some."""
    counts = (
        f"The behaviour movie shows {len(behaviour)} flash(es) and the recording {len(recording)}"
    )
    fix = "give unbend.delay= in place of unbend.flashes"
    if not len(behaviour) or not len(recording):
        raise CenderError(f"{counts}; both must show one, or else {fix}.")
    readings = {
        _pair_flashes(behaviour, recording, own, other) for own in behaviour for other in recording
    }
    best, *others = sorted(readings, key=len, reverse=True)
    if others and len(others[0]) == len(best):
        raise CenderError(
            f"{counts}, and their spacing does not pair them; check the rates, or {fix}."
        )
    rows, columns = np.array(sorted(best)).T
    own, other = behaviour[rows], recording[columns]
    speed = np.polyfit(own - own[0], other, 1)[0] if np.ptp(own) > MIN_SPAN else 1.0
    return Clock(float(np.mean(other - speed * own)), float(speed), len(best))


def interpolate_centrelines(
    centrelines: Array, seconds: Array, moments: Array, longest_gap: float
) -> Array:
    """(..., N) centrelines between the (T, N) that were seen at `seconds`; NaN in a longer gap."""
    step = np.median(np.diff(seconds))
    after = np.searchsorted(seconds, moments).clip(1, len(seconds) - 1)
    start, gap = seconds[after - 1], seconds[after] - seconds[after - 1]
    share = ((moments - start) / gap).clip(0, 1)[..., None]
    lines = (1 - share) * centrelines[after - 1] + share * centrelines[after]
    nearest = np.minimum(np.abs(moments - start), np.abs(moments - seconds[after]))
    bridged = (moments >= seconds[0]) & (moments <= seconds[-1]) & (gap - step <= longest_gap)
    return np.where((bridged | (nearest <= step))[..., None], lines, np.nan)
