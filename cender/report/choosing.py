"""The volumes that the report points out, and those that it has an image of."""

from collections.abc import Collection
from math import prod

import numpy as np
import pandas as pd

from cender.core.types import Recording

LISTED = 8
STRETCHES = 100  # volumes nearer than a recording's length over this count as one trouble
IMAGES = (30, 300)  # the fewest and the most that are spread over a recording
VOXELS_READ = 750_000_000  # about a second's reading
VOLUMES_PER_IMAGE = 50  # a long recording took so long to analyse that it can afford more


def worst_volumes(by_volume: pd.DataFrame, skipped: Collection[int]) -> list[int]:
    """Each stands for those around it, or one bad stretch would fill the list."""
    left, reach = by_volume["quality"].drop([*skipped]), len(by_volume) // STRETCHES
    worst: list[int] = []
    while len(left) and len(worst) < LISTED:
        worst.append(int(left.idxmin()))
        left = left[abs(left.index - worst[-1]) > reach]
    return worst


def volumes_to_label(to_label: pd.DataFrame | None) -> dict[int, list[str]]:
    """The first of each reason in turn, each with all of its reasons."""
    if to_label is None:
        return {}
    reasons: dict[int, list[str]] = {}
    for row in to_label.sort_values("rank", kind="stable").itertuples():
        reasons.setdefault(int(row.t), []).append(str(row.reason))
    return dict([*reasons.items()][:LISTED])


def typical_first(by_volume: pd.DataFrame, skipped: Collection[int]) -> list[int]:
    """From median fullness outwards, so that a picture of the first does not flatter the run."""
    counts = by_volume["neurons"].drop([*skipped])
    counts = counts[counts > 0] if counts.any() else counts
    return (counts - counts.median()).abs().sort_values(kind="stable").index.tolist()


def volumes_with_images(
    recording: Recording, listed: Collection[int], skipped: Collection[int]
) -> list[int]:
    affordable = max(VOXELS_READ // prod(recording.shape[2:]), len(recording) // VOLUMES_PER_IMAGE)
    step = -(-len(recording) // int(np.clip(affordable, *IMAGES)))
    return sorted({*range(0, len(recording), step), *listed} - {*skipped})
