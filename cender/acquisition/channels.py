"""Checks of the channels: which is which, and whether two of them share each frame."""

import re
from collections.abc import Sequence

import numpy as np

from cender.acquisition.sample import Miniature, Sample, correlate_shifted
from cender.core.results import Finding
from cender.core.types import Array
from cender.io.recordings.slices import SPLITS, split_frames

# Matched against a name in lower case. An indicator outranks a marker, and that a colour.
INDICATOR = re.compile(r"camp|geco|cameleon|calcium|activity")
MARKER = re.compile(r"rfp|cherry|scarlet|tomato|neptune|kate|ruby|dsred|cyofp|reference|marker")
GREEN = re.compile(r"gfp|fitc|green|(?<!\d)(4[789]\d|5[0-3]\d)(?!\d)")
RED = re.compile(r"tritc|(?<![a-z])red(?![a-z])|(?<!\d)(5[5-9]\d|6[0-4]\d)(?!\d)")

SPLIT_VOLUMES = 3
MIN_SPLIT_LIKENESS = 0.6  # between the halves of a frame; an animal's own symmetry reaches 0.3
MIN_SPLIT_BINS = 150  # with a spot, in each half; one nucleus matches any other
SPOTS_FOLLOWED, FOLLOWED_VOLUMES, MIN_VOLUMES = 80, 8, 4  # in each of two runs
# The change in the steadier channel beyond which a spot has been mistaken for another, and the
# share of the spots that must stay under it.
MAX_CHANGE, MIN_USABLE_SHARE = 0.15, 0.5
MIN_SPOTS = 30
MIN_RATIO, MIN_SIGNIFICANCE = 1.25, 3.5  # between the channels' changes, and in standard errors
MIN_GROWTH = 1.3  # of the reference's own variance, from one volume to several


def _rate_name(name: str) -> int:
    """Return from -3, for the name of a calcium indicator, to 2, for that of a red marker."""
    name = name.lower()
    if INDICATOR.search(name):
        return -3
    return 2 if MARKER.search(name) else bool(RED.search(name)) - bool(GREEN.search(name))


def choose_by_names(names: Sequence[str]) -> tuple[int, int] | None:
    """Return the reference and the activity channel, if the names leave no doubt."""
    rates = [_rate_name(name) for name in names]
    if len(rates) < 2 or rates.count(min(rates)) > 1 or rates.count(max(rates)) > 1:
        return None
    # Beside a named indicator, any other fluorescence is the reference; but not bright field.
    named = max(rates) > 0 > min(rates) or (min(rates) == -3 and max(rates) == -1)
    return (rates.index(max(rates)), rates.index(min(rates))) if named else None


def is_indicator(name: str) -> bool:
    """Colours alone do not settle the channels, since there are red indicators too."""
    return bool(INDICATOR.search(name.lower()))


def check_split_view(sample: Sample, channel: int) -> Finding | None:
    chosen, likeness = sample.spread(SPLIT_VOLUMES, channel).values(), dict[str, float]()
    if sample.recording.channels > 1 or not chosen or min(sample.recording.shape[3:]) < 16:
        return None
    for layout in SPLITS:
        pairs = [[split_frames(small.pattern, layout, half) for half in (0, 1)] for small in chosen]
        scores = [
            correlate_shifted(*pair).max() * (min(map(np.count_nonzero, pair)) >= MIN_SPLIT_BINS)
            for pair in pairs
        ]
        likeness[layout] = float(np.median(scores))
    layout = max(likeness, key=likeness.__getitem__)
    if likeness[layout] < MIN_SPLIT_LIKENESS:
        return None
    halves = "left and right" if layout.startswith("left") else "top and bottom"
    return Finding(
        "split view",
        f"The {halves} halves of each frame show the same nuclei (correlation "
        f"{likeness[layout]:.2f}), as from an image splitter. Add reading.split={layout} to read "
        f"them as two channels; the {halves.split()[0]} half is then channel 0.",
        {"reading.split": layout},
    )


def _measure_changes(series: Array, lags: range) -> Array:
    """(2, N) how much the logarithm of each spot's brightness changes in so many volumes."""
    changes = np.concatenate([np.log(series[:, lag:] / series[:, :-lag]) for lag in lags], axis=1)
    changes = np.ma.masked_array(changes, [~np.isfinite(changes).all(axis=0)] * 2)
    if changes.shape[2] >= MIN_SPOTS:  # what all spots share is the light's, or bleaching
        changes -= np.ma.median(changes, axis=2, keepdims=True)
    return np.ma.median(np.abs(changes), axis=1).filled(np.nan)


def is_reference_active(series: Array, lag: int) -> bool:
    """Whether the first channel changes as activity does, in a (2, T, N) brightness of spots.

    Motion changes both channels, and noise changes as much in one volume as in `lag`. Only activity
    makes one channel change more than the other, and more so over a longer time.
    """
    soon, late = (
        _measure_changes(series, lags) for lags in (range(1, 2), range(max(lag // 2, 2), lag + 1))
    )
    usable = (
        np.isfinite(soon).all(axis=0) & (late.min(axis=0) < MAX_CHANGE) & (late > 0).all(axis=0)
    )
    if usable.sum() < max(3, MIN_USABLE_SHARE * np.isfinite(late[0]).sum()):
        return False
    ratios = np.log(late[0, usable] / late[1, usable])
    least = max(np.log(MIN_RATIO), MIN_SIGNIFICANCE * ratios.std(ddof=1) / np.sqrt(len(ratios)))
    first, last = (np.subtract(*np.median(each[:, usable], axis=1) ** 2) for each in (soon, late))
    return bool(ratios.mean() > least and last > MIN_GROWTH * first)


def describe_swap(reference: int, activity: int) -> Finding:
    return Finding(
        "channel order",
        f"The nuclei's brightness changes over time in channel {reference}, which is taken as the "
        f"reference, and is steady in channel {activity}. If the activity is in channel "
        f"{reference}, every trace is upside down; give channels.reference={activity} "
        f"channels.activity={reference}.",
        {"channels.reference": activity, "channels.activity": reference},
    )


def _find_nearest_peaks(small: Miniature, places: Array) -> tuple[Array, Array]:
    """Return the highest bin next to each (z, row, column), and its brightness or NaN."""
    steps = np.indices((3, 3, 3)).reshape(3, -1).T - 1
    near = (places[:, None] + steps).clip(0, np.array(small.shape) - 1)
    heights = small.spots[tuple(near.transpose(2, 0, 1))]
    best = heights.max(axis=1)
    brightness = np.where(best > small.threshold, best + small.threshold, np.nan)
    return near[np.arange(len(near)), heights.argmax(axis=1)], brightness


def _follow_spots(sample: Sample, run: range, channels: tuple[int, int]) -> Array | None:
    """Return the (2, T, N) brightness of some bright spots through consecutive volumes."""
    if (start := sample.get(run[0], channels[0])) is None:
        return None
    places = np.argwhere(start.spots > np.percentile(start.heights, 70))
    peaks, brightness = _find_nearest_peaks(start, places)
    at_peak = (peaks == places).all(axis=1)
    places, series = places[at_peak][np.argsort(-brightness[at_peak])[:SPOTS_FOLLOWED]], []
    for t in run:
        first, second = (sample.get(t, channel) for channel in channels)
        if first is None or second is None:
            return None
        places, brightness = _find_nearest_peaks(first, _find_nearest_peaks(first, places)[0])
        series.append([brightness, _find_nearest_peaks(second, places)[1]])
        if t + 1 in run and (flow := sample.register_next(t, channels[0])) is not None:
            moved = np.rint(flow[places[:, 1], places[:, 2], ::-1]).astype(int)
            places = np.column_stack([places[:, 0], moved])
    return np.array(series).swapaxes(0, 1)


def check_order(sample: Sample, reference: int, activity: int) -> Finding | None:
    """A few volumes show only strong activity, so the finished traces are tested again."""
    length = min(FOLLOWED_VOLUMES, len(sample.recording))
    starts = {min(run.start, len(sample.recording) - length) for run in sample.runs[::2]}
    runs = (
        _follow_spots(sample, range(t, t + length), (reference, activity)) for t in sorted(starts)
    )
    if length < MIN_VOLUMES or not (followed := [run for run in runs if run is not None]):
        return None
    series = np.concatenate(followed, axis=2)
    swapped = series.shape[2] >= MIN_SPOTS and is_reference_active(series, length - 1)
    return describe_swap(reference, activity) if swapped else None
