"""Selecting the volumes that the report lists, and those that it has an image of."""

from collections.abc import Collection
from math import prod

import numpy as np
import pandas as pd

from cender.core.types import Recording

MAX_LISTED = 8
TIME_BINS = 100  # listed volumes are more than the recording's length / TIME_BINS apart
IMAGE_COUNT_RANGE = (30, 300)  # of the images that are spread evenly over a recording
VOXEL_BUDGET = 750_000_000  # about a second's reading
VOLUMES_PER_IMAGE = 50  # a long recording took so long to analyse that it can afford more


def select_worst(by_volume: pd.DataFrame, skipped: Collection[int]) -> list[int]:
    """Select the worst volumes, spaced so that one bad stretch cannot fill the list."""
    remaining, gap = by_volume["quality"].drop([*skipped]), len(by_volume) // TIME_BINS
    worst: list[int] = []
    while len(remaining) and len(worst) < MAX_LISTED:
        worst.append(int(remaining.idxmin()))
        remaining = remaining[abs(remaining.index - worst[-1]) > gap]
    return worst


def select_to_label(to_label: pd.DataFrame | None) -> dict[int, list[str]]:
    """Select the best-ranked volumes to label, each with all of its reasons."""
    if to_label is None:
        return {}
    reasons: dict[int, list[str]] = {}
    for row in to_label.sort_values("rank", kind="stable").itertuples():
        reasons.setdefault(int(row.t), []).append(str(row.reason))
    return dict([*reasons.items()][:MAX_LISTED])


def sort_typical_first(by_volume: pd.DataFrame, skipped: Collection[int]) -> list[int]:
    """Sort volumes from the median neuron count outwards, so that the first is representative."""
    counts = by_volume["neurons"].drop([*skipped])
    counts = counts[counts > 0] if counts.any() else counts
    return (counts - counts.median()).abs().sort_values(kind="stable").index.tolist()


def select_for_images(
    recording: Recording, listed: Collection[int], skipped: Collection[int]
) -> list[int]:
    affordable = max(VOXEL_BUDGET // prod(recording.shape[2:]), len(recording) // VOLUMES_PER_IMAGE)
    step = -(-len(recording) // int(np.clip(affordable, *IMAGE_COUNT_RANGE)))
    return sorted({*range(0, len(recording), step), *listed} - {*skipped})
