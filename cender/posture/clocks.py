"""Putting two cameras on one timeline, by flashes of light that both saw."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.stats import median_abs_deviation

from cender.core.errors import CenderError
from cender.core.types import Array

BASELINE_IMAGES = 101  # the window of the running median of brightness
MIN_RISE, MIN_DEVIATIONS = 0.1, 8.0  # of a flash: as a share of that median, and in its noise
FLASH_TOLERANCE = 0.15  # seconds
MAX_DRIFT = 0.002  # seconds per second between two clocks
MIN_SPAN = 20.0  # seconds between flashes; over less, a frame's length would pass for drift


class Clock(NamedTuple):
    """Converts the behaviour camera's seconds to the recording's."""

    delay: float
    speed: float = 1.0
    flashes: int = 0

    def __call__(self, seconds: Array) -> Array:
        return self.delay + self.speed * seconds


def background_level(images: Array) -> Array:
    """Return the median of (..., Y, X) images. A flash raises it, but an animal does not."""
    return np.median(images[..., ::4, ::4], axis=(-2, -1))


def find_flashes(seconds: Array, brightness: Array) -> Array:
    """Return the middle of each flash. Both arrays are (T, Z); each slice has its own baseline."""
    baseline = ndimage.median_filter(brightness, (BASELINE_IMAGES, 1), mode="reflect")
    rise = brightness - baseline
    noise = median_abs_deviation(rise, axis=None, scale="normal")
    lit = np.sort(seconds[rise > np.maximum(MIN_RISE * np.abs(baseline), MIN_DEVIATIONS * noise)])
    flashes = np.split(lit, np.flatnonzero(np.diff(lit) > 2 * FLASH_TOLERANCE) + 1)
    return np.array([(flash[0] + flash[-1]) / 2 for flash in flashes if len(flash)])


def _pair_flashes(behaviour: Array, recording: Array) -> frozenset[tuple[int, int]]:
    """Pair the flashes that coincide. Both cameras' times count from one flash that they share."""
    since = behaviour[:, None]
    near = np.abs(since - recording) < FLASH_TOLERANCE + MAX_DRIFT * np.abs(since)
    return frozenset((row, column) for row, column in np.argwhere(near).tolist())


def fit_clock(behaviour: Array, recording: Array) -> Clock:
    """Fit a clock to the times of the flashes that each camera saw. Either may have missed some."""
    counts = (
        f"The behaviour movie shows {len(behaviour)} flash(es) and the recording {len(recording)}"
    )
    fix = "give unbend.delay= in place of unbend.flashes"
    if not len(behaviour) or not len(recording):
        raise CenderError(f"{counts}; both must show one, or else {fix}.")
    pairings = {_pair_flashes(behaviour - a, recording - b) for a in behaviour for b in recording}
    best, *others = sorted(pairings, key=len, reverse=True)
    if others and len(others[0]) == len(best):
        raise CenderError(
            f"{counts}, and their spacing does not pair them; check the rates, or {fix}."
        )
    rows, columns = np.array(sorted(best)).T
    source, target = behaviour[rows], recording[columns]
    speed = np.polyfit(source - source[0], target, 1)[0] if np.ptp(source) > MIN_SPAN else 1.0
    return Clock(float(np.mean(target - speed * source)), float(speed), len(best))


def interpolate_centrelines(
    centrelines: Array, seconds: Array, moments: Array, longest_gap: float
) -> Array:
    """Interpolate (T, N) centrelines from `seconds` to `moments`; NaN within a longer gap."""
    step = np.median(np.diff(seconds))
    after = np.searchsorted(seconds, moments).clip(1, len(seconds) - 1)
    start, gap = seconds[after - 1], seconds[after] - seconds[after - 1]
    share = ((moments - start) / gap).clip(0, 1)[..., None]
    lines = (1 - share) * centrelines[after - 1] + share * centrelines[after]
    nearest = np.minimum(np.abs(moments - start), np.abs(moments - seconds[after]))
    bridged = (moments >= seconds[0]) & (moments <= seconds[-1]) & (gap - step <= longest_gap)
    return np.where((bridged | (nearest <= step))[..., None], lines, np.nan)
