"""Telling gut granules from nuclei.

Granules are smaller than nuclei, and their own fluorescence is greener. Neither limit is fixed:
both are learned from the recording, and only where its spots fall into two such groups.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree
from scipy.special import expit, logit, softmax

from cender.acquisition.sample import Sample
from cender.core.types import Array, VoxelSize
from cender.geometry.affine import IDENTITY, apply_affine
from cender.geometry.fitting import interpolate_peak
from cender.traces.channel_map import estimate_map
from cender.traces.patches import Patches
from cender.traces.peaks import TYPICAL_SIGMAS, find_peaks

RADII = np.array([2.0, 2.0, 0.0])  # µm of the patch in which a spot is measured
WINDOW = 1.3  # µm; pixels further out count less, since they may show a neighbour
WIDTH_STEP = 1.25
WIDTHS = 0.3 * WIDTH_STEP ** np.arange(10)  # µm; standard deviations that are tried
VOLUMES, MAX_SPOTS = 4, 400  # that are learned from, and in each
MIN_WIDTH = 0.33  # µm; anything narrower is noise
MAX_PIXEL = 0.65  # µm; coarser pixels show a granule as wide as a nucleus
# The pairs below are for the logarithms of a spot's width and of its colour.
MIN_SPREAD = np.array([0.12, 0.12])  # of a group
MAX_GRANULE_SPREAD = np.array([0.4, 0.3])  # they share one pigment, and have no activity
MIN_DIFFERENCE = np.log([1.15, 1.8])  # between granules and nuclei
MAX_GRANULE_WIDTH, MAX_NUCLEUS_WIDTH = 0.85, 1.6  # µm
MIN_GRANULES, MIN_NUCLEI = 8, 2  # in a volume
MIN_TOGETHER = 0.6  # share of a granule's neighbours that are granules, since they fill the gut
NEIGHBOURS, NEIGHBOUR_RANGE = 6, 15.0  # µm
LONE_CHANCE = 0.01  # that a spot far from others is a granule; an active neuron can be as green
TAILS = 6  # degrees of freedom of a group's t distribution


def _fit_spots(volume: Array, voxel: VoxelSize, centres: Array) -> tuple[Array, Array, Array]:
    """Fit a Gaussian of each of WIDTHS on a flat background, in the slice nearest each centre.

    Return the (N, K) heights, the same in standard errors, and the centres after a mean shift.
    """
    patches = Patches.around(
        volume, voxel, centres, np.maximum(RADII, [1.6, 1.6, 0] * np.array(voxel))
    )
    x, y, _ = (grid[:, 0] for grid in patches.grids())
    values = patches.values[:, 0]
    excess = (values - np.median(values, axis=(1, 2), keepdims=True)).clip(0)
    shift_x = shift_y = np.zeros((len(values), 1, 1))
    for _ in range(3):
        pull = excess * np.exp(-((x - shift_x) ** 2 + (y - shift_y) ** 2) / (2 * 0.6**2)) + 1e-30
        pull /= pull.sum(axis=(1, 2), keepdims=True)
        shift_x, shift_y = ((pull * u).sum(axis=(1, 2), keepdims=True) for u in (x, y))
    squares = ((x - shift_x) ** 2 + (y - shift_y) ** 2).reshape(len(values), 1, -1)
    weights = np.exp(-squares / (2 * WINDOW**2))
    shapes = np.exp(-squares / (2 * WIDTHS[:, None] ** 2))
    shapes -= (shapes * weights).sum(axis=2, keepdims=True) / weights.sum(axis=2, keepdims=True)
    products = (shapes * weights * values.reshape(len(values), 1, -1)).sum(axis=2)
    lengths = (shapes**2 * weights).sum(axis=2).clip(1e-12)
    moved = centres + np.column_stack([shift_x.ravel(), shift_y.ravel(), np.zeros(len(values))])
    return products / lengths, products / np.sqrt(lengths), moved


def describe_spots(
    reference: Array, activity: Array, voxel: VoxelSize, centres: Array, transform: Array
) -> Array:
    """Return (N, 2) logarithms of each spot's width in µm, and of its activity / reference.

    That ratio is NaN for a spot that the activity channel does not have in view.
    """
    if not len(centres):
        return np.empty((0, 2))
    heights, fits, centres = _fit_spots(reference, voxel, centres)
    mapped = apply_affine(transform, centres)
    other_heights, _, _ = _fit_spots(activity, voxel, mapped)
    rows, best = np.arange(len(centres)), fits[:, 1:-1].argmax(axis=1) + 1
    between = interpolate_peak(*(fits[rows, best + step] for step in (-1, 0, 1))).clip(-1, 1)
    pair = np.column_stack([other_heights[rows, best], heights[rows, best]])
    pair = pair.clip(1e-2 * np.abs(np.median(pair, axis=0)) + 1e-30)
    place = mapped / voxel + 0.5
    shown = ((place >= 0) & (place <= activity.shape[::-1])).all(axis=1)
    colours = np.where(shown, pair[:, 0] / pair[:, 1], np.nan)
    return np.log(np.column_stack([WIDTHS[best] * WIDTH_STEP**between, colours]))


@dataclass(frozen=True)
class SpotGroups:
    """Granules, then nuclei, as two distributions of what `describe_spots` gives."""

    means: Array  # (2, 2)
    spreads: Array  # (2, 2)

    def log_densities(self, features: Array) -> Array:
        squares = np.nansum(((features[:, None] - self.means) / self.spreads) ** 2, axis=2)
        scales = np.isfinite(features) @ np.log(self.spreads).T
        return -(TAILS + 2) / 2 * np.log1p(squares / TAILS) - scales

    @property
    def are_granules_and_nuclei(self) -> bool:
        granule, nucleus = self.means
        apart = (nucleus - granule) * [1, -1] >= MIN_DIFFERENCE
        sized = np.exp(self.means[:, 0]) <= [MAX_GRANULE_WIDTH, MAX_NUCLEUS_WIDTH]
        return bool((apart & sized & (self.spreads[0] <= MAX_GRANULE_SPREAD)).all())


def _fit_groups(features: Array, start: Array) -> tuple[SpotGroups, float]:
    """Fit by expectation-maximisation, from a guess of which spots are granules."""
    shares = np.column_stack([start, ~start]).astype(float)
    weights = shares
    for _ in range(25):
        means = weights.T @ features / weights.sum(axis=0).clip(1e-9)[:, None]
        squares = (features[:, None] - means) ** 2
        variances = (
            np.einsum("ng,ngf->gf", weights, squares) / shares.sum(axis=0).clip(1e-9)[:, None]
        )
        groups = SpotGroups(means, np.maximum(np.sqrt(variances), MIN_SPREAD))
        densities = groups.log_densities(features) + np.log(shares.mean(axis=0).clip(1e-9))
        shares = softmax(densities, axis=1)
        weights = shares * (TAILS + 2) / (TAILS + (squares / groups.spreads**2).sum(axis=2))
    return groups, float(np.logaddexp(*densities.T).sum())


def _average_neighbours(centres: Array, values: Array) -> Array:
    """Average the values near each centre, drawn towards LONE_CHANCE where there are few."""
    ranks = range(2, NEIGHBOURS + 2)
    _, near = KDTree(centres).query(centres, ranks, distance_upper_bound=NEIGHBOUR_RANGE)
    return (np.append(values, 0)[near].sum(axis=1) + LONE_CHANCE) / (
        (near < len(centres)).sum(axis=1) + 1
    )


@dataclass(frozen=True)
class GranuleFilter:
    groups: SpotGroups
    channel: int  # of the activity
    transform: Array  # (3, 4) from the reference channel to that one

    def classify(self, features: Array, centres: Array) -> Array:
        """Whether each spot is a granule. A doubtful one is taken for what its neighbours are."""
        if not len(centres):
            return np.zeros(0, bool)
        odds = np.subtract(*self.groups.log_densities(features).T)
        chances = expit(odds + logit(LONE_CHANCE))
        for _ in range(3):
            chances = expit(odds + logit(_average_neighbours(centres, chances)))
        return chances > 0.5

    def find(self, reference: Array, activity: Array, voxel: VoxelSize, centres: Array) -> Array:
        features = describe_spots(reference, activity, voxel, centres, self.transform)
        return self.classify(features, centres)


@dataclass(frozen=True)
class Survey:
    """The spots of a few volumes, in the whole view."""

    nuclei: list[Array]  # (N, 3) for each volume; all of its spots if there is no filter
    granules: float = 0  # in a typical volume
    filter: GranuleFilter | None = None


def _find_spots(volume: Array, voxel: VoxelSize) -> Array:
    return find_peaks(volume, voxel, 0.8 * TYPICAL_SIGMAS)[:MAX_SPOTS]


def _learn_groups(features: Array) -> SpotGroups | None:
    features = features[(features[:, 0] > np.log(MIN_WIDTH)) & np.isfinite(features[:, 1])]
    if len(features) < MIN_GRANULES + MIN_NUCLEI:
        return None
    greener_and_smaller = features @ [-2, 1]
    starts = greener_and_smaller[:, None] > np.percentile(greener_and_smaller, [8, 30, 60, 90])
    groups, _ = max((_fit_groups(features, start) for start in starts.T), key=lambda fit: fit[1])
    return groups if groups.are_granules_and_nuclei else None


def survey_spots(
    sample: Sample, reference: int, activity: int | None, transform: Array | None
) -> Survey:
    """Without a `transform` between the channels, it is estimated."""
    voxel = sample.recording.voxel_size
    channels = [reference] if activity is None else [reference, activity]
    if max(voxel[:2]) > MAX_PIXEL:
        return Survey([])
    read = ([sample.read(t, c) for c in channels] for t in sample.spread(VOLUMES, reference))
    pairs = [[v for v in volumes if v is not None] for volumes in read]
    pairs = [pair for pair in pairs if len(pair) == len(channels)]
    spots = [_find_spots(pair[0], voxel) for pair in pairs]
    if activity is None or not pairs or min(map(len, spots)) < MIN_GRANULES + MIN_NUCLEI:
        return Survey(spots)
    if transform is None:
        others = [_find_spots(pair[1], voxel) for pair in pairs]
        found = (
            estimate_map(list(zip(spots, others, strict=True))) if all(map(len, others)) else None
        )
        transform = IDENTITY if found is None else found
    features = [
        describe_spots(pair[0], pair[1], voxel, s, transform)
        for pair, s in zip(pairs, spots, strict=True)
    ]
    if (groups := _learn_groups(np.vstack(features))) is None:
        return Survey(spots)
    filter = GranuleFilter(groups, activity, transform)
    granular = [filter.classify(*each) for each in zip(features, spots, strict=True)]
    together = [_average_neighbours(s, g)[g] for s, g in zip(spots, granular, strict=True)]
    granules, nuclei = np.median([[g.sum(), (~g).sum()] for g in granular], axis=0)
    if (
        granules < MIN_GRANULES
        or nuclei < MIN_NUCLEI
        or np.concatenate(together).mean() < MIN_TOGETHER
    ):
        return Survey(spots)
    return Survey([s[~g] for s, g in zip(spots, granular, strict=True)], float(granules), filter)
