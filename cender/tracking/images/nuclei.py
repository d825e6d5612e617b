"""Finding the nuclei in the mean image, and deciding which of them get an id.

The tracks that persist show what a nucleus looks like under this microscope. They set the limits of
brightness and size for the spots that the detector missed, and for the tracks that come and go.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from cender.core.types import UNKNOWN, Array
from cender.geometry.gaussians import fit_mixture
from cender.geometry.peak_heights import fit_peaks
from cender.geometry.subvolume import Subvolume
from cender.tracking.images.averaging import Mean
from cender.tracking.images.template import Template

BACKGROUND_WIDTH = 7.0  # µm; light that is spread wider is haze
STIFFNESS, TETHER = 0.15, 1.0  # with which a nucleus keeps the typical shape, and its place
MIN_PEAK = 0.01  # of the median peak: where the fit of an invisible nucleus starts
SAME_NUCLEUS, NEW_NUCLEUS = 1.5, 2.0  # µm within which two centres are one, and beyond which two
AXIS_WEIGHTS = np.array([1, 1, 0.7])  # for those distances, since the image is blurred along z
DIMMEST_SHARE = 0.5  # of a dim persistent nucleus's brightness, that any other must have
SMOOTHING = 0.55  # of a nucleus's size, before the image's curvature is measured
FAINTEST_BULGE = 0.3  # of a faint persistent nucleus's
MIN_SPOT_SNR = 6.0
MAX_SPOTS = 400  # that are added to the tracks
SIZE_LEEWAY, FLICKER_LEEWAY = (0.8, 1.15), 2.0  # beyond the persistent nuclei's
ONE_SPOT = 2.4  # µm within which two tracks on one spot are its two halves
PERSISTENT_SHARE = 0.8  # of the volumes that the steadiest tracks are in
CREDIBLE_PRESENCE = 0.4  # a track that is in this share of the volumes stays, however dim
SMEAR_REACH = 4.0  # standard deviations of a nucleus's straying, over which the mean spreads it
MAX_GAP = 12.0  # µm from the nearest persistent nucleus


def _widths(nuclei: Template) -> Array:
    return np.linalg.det(nuclei.covariances[:, :2, :2]) ** 0.25


@dataclass(frozen=True)
class IdTrust:
    """How much each id is to be believed."""

    presence: Mapping[int, float]  # the share of the volumes in which the tracker gave it
    protected: Collection[int]  # a person's or a model's, so not to be dropped for being dim
    preferred: Collection[int]  # these stay on the nucleus that a person gave them to

    def is_persistent(self, ids: Array) -> Array:
        shares = self.share(ids)
        return shares >= PERSISTENT_SHARE * np.percentile(shares[ids != UNKNOWN], 80)

    def is_protected(self, ids: Array) -> Array:
        return np.isin(ids, list(self.protected))

    def is_preferred(self, ids: Array) -> Array:
        return np.isin(ids, list(self.preferred))

    def rank(self, ids: Array) -> Array:
        return self.share(ids) + (ids != UNKNOWN) + self.is_preferred(ids)

    def share(self, ids: Array) -> Array:
        return np.array([self.presence.get(id, 0.0) for id in ids.tolist()])


@dataclass(frozen=True)
class Limits:
    """What a nucleus of this recording may look like."""

    dimmest: float
    widths: Array  # the least and the most
    flicker: float
    places: Array  # of the persistent nuclei

    @classmethod
    def learn(cls, persistent: Template) -> Self:
        dimmest = DIMMEST_SHARE * np.percentile(persistent.peaks, 5)
        widths = np.percentile(_widths(persistent), [2, 98]) * SIZE_LEEWAY
        flicker = FLICKER_LEEWAY * np.percentile(persistent.flicker, 95)
        return cls(float(dimmest), widths, float(flicker), persistent.positions)

    def admit(self, spots: Template) -> Array:
        widths, gaps = _widths(spots), KDTree(self.places).query(spots.positions)[0]
        sized = (widths >= self.widths[0]) & (widths <= self.widths[1])
        lit = (spots.peaks >= self.dimmest) & (spots.flicker <= self.flicker)
        return lit & sized & (gaps <= MAX_GAP)


def fit_to_mean(mean: Mean, nuclei: Template, sigmas: Array) -> Template:
    """Fit each nucleus's centre, shape and brightness."""
    view, typical = mean.view, np.tile(np.diag(sigmas**2), (len(nuclei), 1, 1))
    heights = fit_peaks(view, nuclei.mixture, BACKGROUND_WIDTH)
    peaks = np.maximum(heights.peaks, MIN_PEAK * (np.median(np.abs(heights.peaks)) or 1))
    fitted = fit_mixture(
        (view.image - heights.background) * mean.covered,
        view.voxel,
        view.within(replace(nuclei.mixture, peaks=peaks)),
        iterations=5,
        stiffness=STIFFNESS,
        typical_shape=typical,
        saturated=~mean.covered,
        tether=TETHER,
    )
    means = (fitted.means + view.origin) * [1, 1, len(view.image) > 1]
    return nuclei.with_mixture(replace(fitted, means=means))


def _distances_to(known: Array, points: Array) -> Array:
    return KDTree(known * AXIS_WEIGHTS).query(points * AXIS_WEIGHTS)[0]


def _measure_curvature(view: Subvolume, sigmas: Array) -> Array:
    """Return (3, Z, Y, X): how sharply the light falls along z, y and x, at a nucleus's scale."""
    scales = (sigmas / view.voxel)[::-1]
    smooth = ndimage.gaussian_filter(view.image, SMOOTHING * scales, mode="nearest")
    return np.stack(
        [
            ndimage.correlate1d(smooth, scale**2 * np.array([-1, 2, -1]), axis, mode="nearest")
            for axis, scale in enumerate(scales)
        ]
    )


def find_spots(mean: Mean, sigmas: Array, persistent: Array) -> Array:
    """Return the places that bulge along every axis, nearly as much as the `persistent` nuclei do.

    A bulge need not be a peak, so a nucleus on the flank of a brighter one is found too.
    """
    curvature = _measure_curvature(mean.view, sigmas)
    bulge = curvature.sum(axis=0)
    noise = 1.4826 * np.median(np.abs(bulge[mean.covered][::7]))
    faint = np.percentile(bulge[mean.index(persistent)], 10)
    # The edge of the view makes a step in the mean, which is no nucleus.
    inside = ndimage.minimum_filter(mean.covered, (1, 3, 3))
    spots = inside & (bulge > max(FAINTEST_BULGE * faint, MIN_SPOT_SNR * noise))
    spots &= (bulge == ndimage.maximum_filter(bulge, 3)) & (curvature.min(axis=0) >= 0)
    order = np.argsort(-bulge[spots], kind="stable")[:MAX_SPOTS]
    return np.argwhere(spots)[order, ::-1] * mean.view.voxel + mean.view.origin


def add_spots(nuclei: Template, spots: Array, sigmas: Array) -> Template:
    """Add the spots that are no known nucleus, without ids."""
    spots = spots[_distances_to(nuclei.positions, spots) > NEW_NUCLEUS]
    leaders = find_duplicates(spots, -np.arange(len(spots)), NEW_NUCLEUS)
    spots, jitter = spots[np.unique(leaders)], 2 * float(np.median(nuclei.jitter))
    return nuclei + Template.draft(np.full(len(spots), UNKNOWN), spots, sigmas, jitter)


def find_smears(nuclei: Template) -> Array:
    """Whether each spot without an id lies where a nucleus with one strays to."""
    known = nuclei[nuclei.ids != UNKNOWN]
    gaps = cdist(nuclei.positions * AXIS_WEIGHTS, known.positions * AXIS_WEIGHTS)
    return (nuclei.ids == UNKNOWN) & (gaps < SMEAR_REACH * known.jitter).any(axis=1)


def find_duplicates(positions: Array, priority: Array, radius: float) -> Array:
    """Return, for each nucleus, the row of the one that stands for it: its own, or a rival's."""
    leaders, tree = np.arange(len(positions)), KDTree(positions * AXIS_WEIGHTS)
    settled = np.zeros(len(positions), bool)
    for row in np.argsort(-priority, kind="stable"):
        if not settled[row]:
            near = np.array(tree.query_ball_point(tree.data[row], radius))
            leaders[near[~settled[near]]], settled[near] = row, True
    return leaders


def _merge_halves(nuclei: Template, spots: Array, trust: IdTrust) -> Template:
    """Join two tracks that lie on either side of one spot, unless both persist.

    A detector now and then finds a long nucleus twice.
    """
    if not len(spots):
        return nuclei
    gaps, nearest = KDTree(spots * AXIS_WEIGHTS).query(nuclei.positions * AXIS_WEIGHTS)
    rank, steady = trust.rank(nuclei.ids), trust.is_persistent(nuclei.ids)
    protected = trust.is_protected(nuclei.ids)
    positions, kept = nuclei.positions.copy(), np.ones(len(nuclei), bool)
    for pair in sorted(KDTree(positions).query_pairs(ONE_SPOT)):
        rows = np.array(sorted(pair, key=rank.__getitem__))
        on_one = nearest[rows[0]] == nearest[rows[1]] and (gaps[rows] < SAME_NUCLEUS).all()
        if on_one and kept[rows].all() and not steady[rows].all() and not protected[rows[0]]:
            kept[rows[0]], positions[rows[1]] = False, spots[nearest[rows[1]]]
    return replace(nuclei, positions=positions)[kept]


def _drop_duplicates(nuclei: Template, trust: IdTrust, is_last: bool = False) -> Template:
    """Two labelled nuclei that are often detected as one start close, and part only slowly."""
    leaders = find_duplicates(nuclei.positions, trust.rank(nuclei.ids), SAME_NUCLEUS)
    spared = trust.is_protected(nuclei.ids) & (not is_last)
    return nuclei[(leaders == np.arange(len(nuclei))) | spared]


def revise_nuclei(
    mean: Mean, nuclei: Template, trust: IdTrust, sigmas: Array, is_last: bool = False
) -> Template:
    """Fit the nuclei to the mean. Add those that it alone shows, and drop those that it lacks."""
    spots = find_spots(mean, sigmas, nuclei.positions[trust.is_persistent(nuclei.ids)])
    nuclei = _merge_halves(_drop_duplicates(nuclei, trust), spots, trust)
    nuclei = fit_to_mean(mean, add_spots(nuclei, spots, sigmas), sigmas)
    persistent = trust.is_persistent(nuclei.ids)
    # The more often a nucleus was detected, the less of it the mean has to show.
    doubt = 1 - trust.share(nuclei.ids) / CREDIBLE_PRESENCE
    bright = nuclei.peaks >= doubt * Limits.learn(nuclei[persistent]).dimmest
    nuclei = nuclei[bright | persistent | trust.is_protected(nuclei.ids)]
    return fit_to_mean(mean, _drop_duplicates(nuclei, trust, is_last), sigmas)
