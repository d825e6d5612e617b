"""The affine map from the reference channel to the activity channel (Fig 7C), as 3 rows of 4."""

from collections.abc import Iterator, Sequence
from itertools import product

import cv2
import numpy as np
from scipy.spatial import KDTree

from cender.core.types import Array
from cender.geometry.affine import apply_affine, fit_affine_robustly

MAX_VOTERS = 250  # in each volume and channel
MAX_Z_SHIFT = 4.5  # µm
ROTATIONS = (0, -2, 2, -4, 4, -6, 6, -8, 8)  # degrees
MIN_GAIN = 1.25  # by which a mirrored or rotated map must outscore a simpler one
MIN_MATCHES = 4  # nuclei in a typical volume
CHANCE_MATCHES = 13  # that the best of all maps may find in a volume by luck
MATCH_RADIUS = 1.0  # µm

CentrePairs = Sequence[tuple[Array, Array]]
"""For each of some volumes, (N, 3) centres in the reference channel and (M, 3) in the other."""


def match_centres(clouds: CentrePairs, transform: Array, radius: float) -> tuple[Array, Array]:
    firsts, seconds = [], []
    for reference, activity in clouds:
        distances, nearest = KDTree(activity).query(apply_affine(transform, reference))
        firsts.append(reference[distances < radius])
        seconds.append(activity[nearest[distances < radius]])
    return np.vstack(firsts), np.vstack(seconds)


def _list_orientations() -> Iterator[Array]:
    """Yield rotations and mirrors, simplest first. An image splitter often mirrors a channel."""
    for (x, y), degrees in product([(1, 1), (-1, 1), (1, -1), (-1, -1)], ROTATIONS):
        cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
        yield np.array([[x * cos, -y * sin, 0], [x * sin, y * cos, 0], [0, 0, 1]])


def _vote_for_map(clouds: CentrePairs) -> Array | None:
    """Find a rough map: each pair of spots votes for its shift, and the true pairs agree."""
    pairs = []
    for reference, activity in clouds:
        reference, activity = reference[:MAX_VOTERS], activity[:MAX_VOTERS]
        first, second = np.nonzero(np.abs(reference[:, 2:] - activity[:, 2]) < MAX_Z_SHIFT)
        pairs.append((reference[first], activity[second]))
    sources, targets = map(np.vstack, zip(*pairs, strict=True))
    best, best_score = None, 0.0
    for linear in _list_orientations() if len(sources) else ():
        shifts = targets - sources @ linear.T
        x, y = np.rint(shifts[:, 0]).astype(int), np.rint(shifts[:, 1]).astype(int)
        left, top, width, height = x.min() - 8, y.min() - 8, np.ptp(x) + 17, np.ptp(y) + 17
        votes = np.bincount((y - top) * width + x - left, minlength=width * height)
        votes = votes.reshape(height, width).astype(np.float32)
        # Chance pairs make a broad hill, whose height says nothing.
        sharp = cv2.GaussianBlur(votes, (0, 0), 1) - cv2.GaussianBlur(votes, (0, 0), 3)
        if sharp.max() > MIN_GAIN * best_score:
            row, column = np.unravel_index(sharp.argmax(), sharp.shape)
            agreeing = np.hypot(x - left - column, y - top - row) < 1.5
            if agreeing.any():
                best_score = sharp.max()
                best = np.column_stack([linear, np.median(shifts[agreeing], axis=0)])
    return best


def estimate_map(clouds: CentrePairs) -> Array | None:
    """Estimate the map that aligns the centres, or return None if none clearly beats chance."""
    if (start := _vote_for_map(clouds)) is None:
        return None
    transform = start
    for radius in MATCH_RADIUS * np.array([2, 2, 1.5, 1.5, 1, 1]):
        pairs = match_centres(clouds, transform, radius)
        if len(pairs[0]) < MIN_MATCHES * len(clouds):
            return None
        transform = fit_affine_robustly(*pairs, start)

    def count_matches(x: float, y: float) -> int:
        moved = transform + np.outer([x, y, 0], [0, 0, 0, 1])
        return len(match_centres(clouds, moved, MATCH_RADIUS)[0])

    chance = np.median([count_matches(x, y) for x, y in product((-4, 3), (-3, 4))])
    spots = sum(max(map(len, cloud)) for cloud in clouds)
    # In a still animal, the same few coincidences come back in every volume.
    threshold = 3 * chance + min(CHANCE_MATCHES * len(clouds), 0.6 * spots)
    return transform if count_matches(0, 0) > threshold else None
