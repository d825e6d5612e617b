"""The volumes that the report points out, and those that it has an image of."""

from collections.abc import Collection
from math import prod

import numpy as np
import pandas as pd

from cender.core.types import Recording
from cender.identity.suggestions import least_sure

LISTED = 8
IMAGES = (30, 300)  # the fewest and the most that are spread over a recording
VOXELS_READ = 750_000_000  # about a second's reading
VOLUMES_PER_IMAGE = 50  # a long recording took so long to analyse that it can afford more


def worst_volumes(by_volume: pd.DataFrame, skipped: Collection[int]) -> list[int]:
    """Skipped ones have their own list."""
    candidates = np.setdiff1d(by_volume.index, [*skipped]).astype(int)
    return least_sure(by_volume["quality"].to_numpy(), candidates, LISTED)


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
    counts = by_volume["neurons"].drop([*skipped], errors="ignore")
    counts = counts[counts > 0] if counts.any() else counts
    return (counts - counts.median()).abs().sort_values(kind="stable").index.tolist()


def volumes_with_images(
    recording: Recording, listed: Collection[int], skipped: Collection[int]
) -> list[int]:
    affordable = max(VOXELS_READ // prod(recording.shape[2:]), len(recording) // VOLUMES_PER_IMAGE)
    step = -(-len(recording) // int(np.clip(affordable, *IMAGES)))
    return sorted({*range(0, len(recording), step), *listed} - {*skipped})
