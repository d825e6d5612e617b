"""Checks of the scan in depth: its direction, and planes that were taken on the way back."""

import cv2
import numpy as np

from cender.acquisition.sample import Miniature, Sample, correlate_planes
from cender.core.results import Finding
from cender.core.types import Array
from cender.io.settings import ReadingSettings

MIN_SLICES = 5
MIN_PAIRS = 3  # of consecutive volumes
MIN_FLIPPED_SHARE, MIN_FLIP = 0.8, 0.2  # of those pairs, and in the median pair
VOLUMES = 6  # that are searched for repeated planes
MIN_CONTENT = 0.3  # of the fullest slice's; a plane that shows less does no harm
# Correlation with a far plane, less that with the least alike plane between the two. Nuclei that
# lie above one another reach about 0.25.
MIN_REPEAT = 0.5
MIN_SPOT_BINS = 40  # in a plane; with fewer, one nucleus above another would be a repeat


def _map_depths(small: Miniature) -> Array:
    """(Y, X) how far above or below the animal's middle its nuclei are."""
    pattern = small.pattern
    depths = np.tensordot(np.arange(len(pattern), dtype=np.float32), pattern, 1)
    weights = pattern.sum(axis=0)
    return cv2.GaussianBlur(depths - weights * (depths.sum() / weights.sum()), (0, 0), 1)


def _compare_directions(first: Miniature, second: Miniature, flow: Array) -> float:
    """Return over 0 if two volumes are the same way up, and under 0 if one is upside down."""
    moved = cv2.remap(_map_depths(second), flow[..., 0], flow[..., 1], cv2.INTER_LINEAR)
    by_nuclei = correlate_planes(_map_depths(first)[None], moved[None])[0, 0]
    # The slices' contents say less, but need no registration, which fast crawling defeats.
    one, other = (small.content / small.content.mean() for small in (first, second))
    same, flipped = (np.linalg.norm(one - profile) for profile in (other, other[::-1]))
    return float(by_nuclei + 0.5 * (flipped - same) / (flipped + same + 0.1))


def check_direction(sample: Sample, channel: int, reading: ReadingSettings) -> Finding | None:
    if sample.recording.shape[2] < MIN_SLICES:
        return None
    scores = [
        _compare_directions(first, second, flow)
        for t in sample.times
        if t + 1 in sample.times
        and (first := sample.get(t, channel))
        and (second := sample.get(t + 1, channel))
        and (flow := sample.register_next(t, channel)) is not None
    ]
    flipped = sum(score < 0 for score in scores)
    if flipped < max(MIN_PAIRS, MIN_FLIPPED_SHARE * len(scores)) or np.median(scores) > -MIN_FLIP:
        return None
    evidence = f"Every other volume is upside down ({flipped} of the {len(scores)} pairs compared)"
    if reading.reversed != "none":
        cause = f"although reading.reversed={reading.reversed} is given. Use reading.reversed=none."
        return Finding("scan direction", f"{evidence}, {cause}", {"reading.reversed": "none"})
    return Finding(
        "scan direction",
        f"{evidence}, as from a scan that goes back and forth, so many ids will be wrong. Add "
        "reading.reversed=odd, or reading.reversed=even if the first volume is the reversed one.",
        {"reading.reversed": "odd"},
    )


def _measure_repeats(likeness: Array) -> Array:
    """(Z, Z) for each plane and each later one: how much more alike they are than those between."""
    repeats = np.zeros_like(likeness)
    for later in range(2, len(likeness)):
        valley = np.minimum.accumulate(likeness[later, :later][::-1])[::-1]
        repeats[: later - 1, later] = likeness[later, : later - 1] - valley[1:].clip(0)
    return repeats


def _count_returning(likeness: Array, count: int) -> int:
    """Add to the last `count` planes those that are more like earlier ones than their neighbour."""
    while count and (z := len(likeness) - count - 1) > len(likeness) / 2:
        if likeness[z, : z - 1].max() < max(likeness[z, z - 1] + 0.02, MIN_REPEAT):
            break
        count += 1
    return count


def _find_outer_planes(likeness: Array, earlier: Array, later: Array) -> tuple[int, int]:
    """Return how few planes to drop, at the start and at the end, so that none is repeated."""
    slices = len(likeness)
    options = [
        (first, slices - int(later[earlier >= first].min(initial=slices)))
        for first in range(slices)
    ]
    first, last = min(options, key=sum)
    kept = likeness[first:, first:]
    last = _count_returning(kept, last)
    return _count_returning(likeness[: slices - last, : slices - last][::-1, ::-1], first), last


def check_flyback(sample: Sample, channel: int, reading: ReadingSettings) -> Finding | None:
    """Find planes that show again what planes far from them have shown."""
    chosen, slices = list(sample.spread(VOLUMES, channel).values()), sample.recording.shape[2]
    if slices < MIN_SLICES or not chosen:
        return None
    likeness = np.median([correlate_planes(*[small.pattern] * 2) for small in chosen], axis=0)
    content = np.median([small.content for small in chosen], axis=0)
    area = np.median([np.count_nonzero(small.spots, axis=(1, 2)) for small in chosen], axis=0)
    shown = (content > MIN_CONTENT * content.max()) & (area >= MIN_SPOT_BINS)
    repeats = _measure_repeats(likeness) * np.outer(shown, shown)
    earlier, later = np.nonzero(repeats > MIN_REPEAT)
    if not len(later):
        return None
    dropped = reading.drop_first + reading.drop_last
    repeating = np.unique(later)
    lags = repeating - (likeness * (repeats > MIN_REPEAT))[:, repeating].argmax(axis=0)
    period = int(np.median(lags))
    if len(lags) >= MIN_SLICES and np.mean(lags == period) > 0.6 and 2 * period <= slices + dropped:
        return Finding(
            "slices",
            f"The same nuclei come back every {period} slices, so each of these volumes holds "
            f"several scans. Give reading.slices={period}.",
            {"reading.slices": period},
        )
    first, last = _find_outer_planes(likeness * np.outer(shown, shown), earlier, later)
    ends = {"first": (first, reading.drop_first), "last": (last, reading.drop_last)}
    cure = {f"reading.drop_{end}": new + old for end, (new, old) in ends.items() if new}
    where = " and ".join(f"the {end} {new}" for end, (new, _) in ends.items() if new)
    return Finding(
        "fly-back",
        f"Of each volume's {slices} slices, {where} show the nuclei of other slices again, as "
        "when the objective flies back. These would be counted twice. Add "
        f"{' '.join(f'{key}={value}' for key, value in cure.items())}.",
        cure,
    )
