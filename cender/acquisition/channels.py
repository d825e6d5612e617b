"""Checks of the channels: which is which, and whether two of them share each frame."""

import re
from collections.abc import Sequence

import numpy as np

from cender.acquisition.sample import RUN_LENGTH, Miniature, Sample, correlate_shifted
from cender.core.results import Finding
from cender.core.types import Array
from cender.io.recordings.slices import SPLITS, split_frames

# Matched against a name in lower case. An indicator outranks a marker, and that a colour.
INDICATOR = re.compile(r"camp|geco|cameleon|calcium|activity")
MARKER = re.compile(r"rfp|cherry|scarlet|tomato|neptune|kate|ruby|dsred|cyofp|reference|marker")
GREEN = re.compile(r"gfp|fitc|green|(?<!\d)(4[789]\d|5[0-3]\d)(?!\d)")
RED = re.compile(r"tritc|(?<![a-z])red(?![a-z])|(?<!\d)(5[5-9]\d|6[0-4]\d)(?!\d)")

SPLIT_VOLUMES = 3
MIN_SPLIT_LIKENESS = 0.55  # between the halves of a frame; an animal's own symmetry reaches 0.3
MIN_SPLIT_BINS = 150  # with a spot, in each half; one nucleus matches any other
SPOTS_FOLLOWED = 60  # in each run of volumes
MAX_CHANGE = 0.25  # of a logarithm in both channels, beyond which a spot has been mistaken
MIN_CHANGES, MIN_SIGNIFICANCE = 30, 3.5  # standard errors
MIN_GROWTH, MIN_GROWTH_RATIO = 0.002, 4.0  # of the reference's own variance, and to the other's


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


def _measure_own_variances(reference: Array, activity: Array, lag: int) -> Array:
    """(2, N) each channel's squared change over `lag` volumes, less what the other one shares."""
    first, second = (np.log(series[lag:] / series[:-lag]) for series in (reference, activity))
    own = np.stack([first * (first - second), second * (second - first)])
    usable = np.fmin(abs(first), abs(second)) < MAX_CHANGE
    usable &= np.isfinite(own).all(axis=0)
    return np.where(usable, own.clip(-1, 1), 0).sum(axis=1) / usable.sum(axis=0).clip(1)


def is_reference_active(reference: Array, activity: Array, lag: int) -> bool:
    """Whether the (T, N) brightness of the reference changes as activity does, and it alone.

    Motion changes both channels, and noise changes as much in one volume as in `lag`. Only activity
    gives a channel a variance of its own that grows with time.
    """
    growth = _measure_own_variances(reference, activity, lag)
    growth -= _measure_own_variances(reference, activity, 1)
    if (growth := growth[:, growth.any(axis=0)]).shape[1] < 3:
        return False
    of_reference, of_activity = growth.mean(axis=1)
    error = (growth[0] - growth[1]).std(ddof=1) / np.sqrt(growth.shape[1])
    least = max(MIN_GROWTH, MIN_GROWTH_RATIO * of_activity, of_activity + MIN_SIGNIFICANCE * error)
    return bool(of_reference > least)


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
    near = (places[:, None] + steps).clip(0, np.array(small.spots.shape) - 1)
    heights = small.spots[tuple(near.transpose(2, 0, 1))]
    best = heights.max(axis=1)
    brightness = np.where(best > small.threshold, best + small.threshold, np.nan)
    return near[np.arange(len(near)), heights.argmax(axis=1)], brightness


def _follow_spots(sample: Sample, run: range, channels: tuple[int, int]) -> Array | None:
    """Return the (2, T, N) brightness of some bright spots through consecutive volumes."""
    if (start := sample.get(run[0], channels[0])) is None:
        return None
    places = np.argwhere(start.spots > np.percentile(start.spots[start.spots > 0], 70))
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
    runs = (run for run in sample.runs if len(run) == RUN_LENGTH)
    followed = [
        s for run in runs if (s := _follow_spots(sample, run, (reference, activity))) is not None
    ]
    if not followed or (series := np.concatenate(followed, axis=2)).shape[2] < MIN_CHANGES:
        return None
    swapped = is_reference_active(series[0], series[1], RUN_LENGTH - 1)
    return describe_swap(reference, activity) if swapped else None
