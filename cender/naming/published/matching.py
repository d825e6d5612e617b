"""Match a cloud to an atlas by one of the paper's three alignments and its greedy assignment."""

from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
from scipy.spatial.distance import cdist

from cender.core.errors import CenderError
from cender.core.types import UNKNOWN, Array
from cender.geometry.coherent_drift import fit_deformable_drift, fit_rigid_drift
from cender.naming.published.clouds import check_positions, make_starts, straighten_along_x
from cender.naming.published.generalized_mean import align_deformably, align_rigidly
from cender.naming.published.settings import (
    DeformableDriftSettings,
    DriftSettings,
    GeneralizedMeanSettings,
    PublishedSettings,
)

Method = Literal["generalized_mean", "rigid_cpd", "deformable_cpd"]
METHODS: tuple[Method, ...] = get_args(Method)
MIN_POINTS = 4
DISTINCT_COLOURS = 2.0  # the squared distance between two indexed colours, as rows of an identity


def assign_greedily(costs: Array) -> Array:
    """Assign the cheapest free pair of (N, K) costs first. Return each point's column, or -1."""
    left, rows = costs.astype(float), np.full(len(costs), UNKNOWN)
    for _ in range(min(costs.shape)):
        point, row = np.unravel_index(left.argmin(), left.shape)
        if np.isinf(left[point, row]):
            break
        rows[point] = row
        left[point, :] = left[:, row] = np.inf
    return rows


@dataclass(frozen=True)
class GreedyMatch:
    rows: Array  # (N,) the atlas row of each point, or -1
    costs: Array  # (N, K) µm after alignment, colour included; inf where colours rule a pair out


def _colour_weights(colour_gaps: Array, width: float) -> Array:
    """Return the δ of Eq. 4, extended to measured colours, with a floor for stray ones."""
    exponent = np.where(colour_gaps < DISTINCT_COLOURS, colour_gaps / (2 * width**2), np.inf)
    return np.exp(-np.minimum(exponent, 60))


def _align_by_mean(
    atlas: Array,
    poses: list[Array],
    colour_gaps: Array,
    options: GeneralizedMeanSettings,
    finalists: int,
) -> Array:
    weights = _colour_weights(colour_gaps, options.colour_width)
    weights /= weights.sum(axis=1, keepdims=True)
    rigid = [align_rigidly(pose, atlas, weights, options) for pose in poses]
    rigid.sort(key=lambda fit: fit[0])
    fits = [align_deformably(pose, atlas, weights, options) for _, pose in rigid[:finalists]]
    return cdist(min(fits, key=lambda fit: fit[0])[1], atlas)


def _align_by_drift(
    atlas: Array, poses: list[Array], colour_gaps: Array, options: DriftSettings, finalists: int
) -> Array:
    affinity = _colour_weights(colour_gaps, options.colour_width)
    unit = np.sqrt(poses[0].var(axis=0).sum())
    pairs = [(pose / unit, atlas / unit) for pose in poses]
    if options.moving == "atlas":
        pairs, affinity = [pair[::-1] for pair in pairs], np.ascontiguousarray(affinity.T)
    mixture = options.clutter, (options.reach / unit) ** 2, affinity
    limit = options.most_scale
    fits = [(fit_rigid_drift(cloud, fixed, limit, *mixture), fixed) for cloud, fixed in pairs]
    if isinstance(options, DeformableDriftSettings):
        width, stiffness = options.width / unit, (unit / options.amplitude) ** 2
        fits = [
            (fit_deformable_drift(rigid.moved, fixed, width, stiffness, *mixture), fixed)
            for rigid, fixed in sorted(fits, key=lambda fit: fit[0].loss)[:finalists]
        ]
    best, fixed = min(fits, key=lambda fit: fit[0].loss)
    distances = cdist(best.moved, fixed) * unit
    return distances.T if options.moving == "atlas" else distances


def _compare_colours(colours: Array | None, atlas: Array | None, shape: tuple[int, int]) -> Array:
    if colours is None or atlas is None:
        return np.zeros(shape)
    channels = colours.shape[1:]
    if len(channels) != 1 or (colours.shape, atlas.shape) != tuple((n, *channels) for n in shape):
        raise CenderError("Give a colour for each neuron, with the same channels as the atlas.")
    if not all(((values >= 0) & (values <= 1)).all() for values in (colours, atlas)):
        raise CenderError("Colours must be from 0 to 1, with none missing; give ranks, or none.")
    return cdist(colours, atlas, "sqeuclidean")


def match(
    method: str,
    atlas_positions: Array,
    positions: Array,
    atlas_colours: Array | None,
    colours: Array | None,
    settings: PublishedSettings,
) -> GreedyMatch:
    """Match (N, 3) positions to the atlas's (K, 3). Colours count if both have them.

    Colours are from 0 to 1. The paper's indexed colours are rows of an identity matrix.
    """
    if method not in METHODS:
        raise CenderError(f"The method {method} is unknown; use {' or '.join(METHODS)}.")
    atlas = check_positions(atlas_positions, "The atlas", MIN_POINTS)
    positions = check_positions(positions, "The animal", MIN_POINTS)
    colour_gaps = _compare_colours(colours, atlas_colours, (len(positions), len(atlas)))
    poses = [positions]
    if settings.rolls:
        atlas, body = straighten_along_x(atlas), straighten_along_x(positions)
        poses = make_starts(atlas, body, settings.rolls)
    options = getattr(settings, method)
    align = _align_by_mean if method == "generalized_mean" else _align_by_drift
    distances = align(atlas, poses, colour_gaps, options, settings.finalists)
    costs = np.sqrt(distances**2 + options.colour_length**2 * colour_gaps)
    costs[colour_gaps >= DISTINCT_COLOURS] = np.inf
    return GreedyMatch(assign_greedily(costs), costs)
