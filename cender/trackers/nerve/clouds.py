"""Each volume as a Gaussian mixture (Eq 1), straightened and with all heads pointing one way."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cender.core.progress import progress
from cender.core.threads import in_order
from cender.core.types import Array, Points
from cender.geometry.midline import HALF_TURN, straighten
from cender.geometry.mixture_registration import Cloud, registered
from cender.trackers.nerve.settings import NerveSettings
from cender.trackers.sampling import spread_over

COMPASS = 8  # volumes by which the heading of each is judged
MASS_RANGE, SIZE_RANGE = (0.25, 4.0), (0.67, 1.5)  # of the volume's median
VARIANCES = [1, 4, 6]  # the columns of xx, yy and zz in an ellipsoid


def _relative(values: Array, limits: tuple[float, float]) -> Array:
    """To the volume's median, so that bleaching makes no difference. What is unknown is 1."""
    known = np.isfinite(values) & (values > 0)
    median = np.median(values[known]) if known.any() else 1.0
    return np.where(known, values / median, 1).clip(*limits)


def _widths(points: Points) -> Array:
    """From the ellipsoids, or else from the boxes; NaN if there are neither."""
    widths = np.full(len(points), np.nan)
    if points.ellipsoids is not None:
        widths = np.sqrt(points.ellipsoids[:, VARIANCES].clip(0).mean(axis=1))
    if np.isnan(widths).all() and points.regions:
        sides = points.regions.boxes[:, 2:] - points.regions.boxes[:, :2]
        np.fmax.at(widths, points.regions.neuron, sides.mean(axis=1))
    return widths


def cloud_of(points: Points, settings: NerveSettings) -> Cloud:
    positions, masses = points.positions, np.ones(len(points))
    positions = straighten(positions) if settings.straighten else positions - positions.mean(axis=0)
    if not settings.weighted:
        return Cloud(positions, masses, masses)
    if points.ellipsoids is not None:
        masses = _relative(points.ellipsoids[:, 0], MASS_RANGE)
    return Cloud(positions, masses, _relative(_widths(points), SIZE_RANGE))


def _turned(cloud: Cloud) -> Cloud:
    return replace(cloud, positions=cloud.positions * HALF_TURN)


def facing_one_way(clouds: Sequence[Cloud], settings: NerveSettings) -> list[Cloud]:
    """Straightening leaves open which end is the nose."""

    def preference(cloud: Cloud, others: Sequence[Cloud]) -> Array:
        how = others, settings.scales, settings.steps, settings.stiffness
        return registered(cloud, *how).likeness - registered(_turned(cloud), *how).likeness

    compass = [clouds[index] for index in spread_over(clouds, COMPASS)]
    agreement = np.array([preference(cloud, compass) for cloud in compass])
    np.fill_diagonal(agreement, 0)
    signs = np.linalg.eigh(agreement + agreement.T)[1][:, -1]
    compass = [
        _turned(it) if sign * signs[0] < 0 else it for it, sign in zip(compass, signs, strict=True)
    ]
    judged = in_order(preference, ((cloud, compass) for cloud in clouds), len(clouds))
    votes = progress(judged, "Finding headings", total=len(clouds))
    return [it if vote.sum() >= 0 else _turned(it) for it, vote in zip(clouds, votes, strict=True)]
