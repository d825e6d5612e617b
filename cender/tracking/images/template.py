"""The animal's nuclei in one average posture, and how the tracks of points give a first draft."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from cender.core.edits import SAME_NUCLEUS_UM
from cender.core.types import Array
from cender.geometry.gaussians import COLUMNS, ROWS, Mixture
from cender.geometry.midline import align_long_axis
from cender.geometry.warp import WarpFitter, turn

DETECTION_ERROR = 0.15  # µm
FIRST_JITTER = 0.6  # µm, until the recording has shown its own
JITTER_RANGE = (0.2, 2.0)  # µm
FIRST_FLICKER = 0.4
PRIOR_VOLUMES = 4.0  # that it takes for a nucleus's own jitter to outweigh the typical one
CHI_SQUARE_MEDIAN = 2.37  # with three degrees of freedom
OFF_TRACK = 5.0  # times its jitter, beyond which a label is not on a track
MIN_LANDMARKS = 3  # neurons that it takes to place the others


@dataclass(frozen=True)
class Template:
    """Each row is a nucleus. Those without an id are fitted too, lest their light draw others."""

    ids: Array  # (M,) or UNKNOWN
    positions: Array  # (M, 3) in the mean image
    covariances: Array  # (M, 3, 3) of its light
    peaks: Array  # (M,) its brightness above the background
    jitter: Array  # (M,) µm by which it strays from where its neighbours put it, along each axis
    flicker: Array  # (M,) the share by which its brightness varies, beyond the whole volume's
    visibility: Array  # (M,) the share of the volumes in which it is plainly seen

    def __len__(self) -> int:
        return len(self.ids)

    def __getitem__(self, rows: Array) -> Self:
        return type(self)(*(getattr(self, field.name)[rows] for field in fields(self)))

    def __add__(self, other: Self) -> Self:
        pairs = ((getattr(self, f.name), getattr(other, f.name)) for f in fields(self))
        return type(self)(*map(np.concatenate, pairs))

    @classmethod
    def draft(cls, ids: Array, positions: Array, sigmas: Array, jitter: Array | float) -> Self:
        """Return nuclei of one size, whose look is not yet known."""
        ones, shapes = np.ones(len(ids)), np.tile(np.diag(sigmas**2), (len(ids), 1, 1))
        return cls(ids, positions, shapes, ones, jitter * ones, FIRST_FLICKER * ones, 0 * ones)

    @cached_property
    def fitter(self) -> WarpFitter:
        return WarpFitter(self.positions)

    @property
    def wandering(self) -> Array:
        """(M, 3) the variance of each nucleus's own movement."""
        return np.repeat(self.jitter[:, None] ** 2, 3, axis=1)

    @property
    def mixture(self) -> Mixture:
        return Mixture(self.peaks, self.positions, self.covariances)

    def with_mixture(self, mixture: Mixture) -> Self:
        shapes = mixture.covariances
        return replace(self, positions=mixture.means, covariances=shapes, peaks=mixture.peaks)

    def to_table(self) -> pd.DataFrame:
        shapes = self.covariances[:, ROWS, COLUMNS]
        rest = self.peaks, self.jitter, self.flicker, self.visibility
        numbers = np.column_stack([self.positions, shapes, *rest])
        return pd.DataFrame(numbers).rename(columns=str).assign(id=self.ids)

    @classmethod
    def from_table(cls, table: pd.DataFrame) -> Self:
        positions, shapes, rest = np.hsplit(table.drop(columns="id").to_numpy(float), [3, 9])
        covariances = np.empty((len(table), 3, 3))
        covariances[:, ROWS, COLUMNS] = covariances[:, COLUMNS, ROWS] = shapes
        return cls(table["id"].to_numpy(np.int64), positions, covariances, *rest.T)


def median_or_nan(values: Array) -> Array:
    """Return the median along the first axis, without NaNs; NaN where there is nothing else."""
    return np.ma.median(np.ma.masked_invalid(values), axis=0).filled(np.nan)


def estimate_jitter(errors: Array, explained: Array | float) -> Array:
    """Return each nucleus's jitter from its (T, M, 3) errors, less the variance `explained`."""
    squares = (errors**2).sum(axis=2)
    variances = squares / CHI_SQUARE_MEDIAN - np.broadcast_to(explained, errors.shape).mean(axis=2)
    own, counts = median_or_nan(variances).clip(0), np.isfinite(variances).sum(axis=0)
    typical = np.nanmedian(own) if counts.any() else FIRST_JITTER**2
    shrunk = (counts * np.nan_to_num(own) + PRIOR_VOLUMES * typical) / (counts + PRIOR_VOLUMES)
    return np.sqrt(shrunk).clip(*JITTER_RANGE)


def _is_known(points: Array) -> Array:
    return ~np.isnan(points[..., 0])


def _lay_on(points: Array, posture: Array) -> Array:
    """Move one volume's (M, 3) points to where they would be in the posture. Both may have NaNs."""
    shared = _is_known(points) & _is_known(posture)
    if shared.sum() < MIN_LANDMARKS:
        return points * np.nan
    variances = np.full((shared.sum(), 3), FIRST_JITTER**2)
    warp = WarpFitter(points[shared]).fit_robustly(posture[shared], variances)
    return warp(points)


def average_posture(tracks: Array) -> Array:
    """Return the (M, 3) places of (T, M, 3) tracks in their average posture, which lies along x.

    A track is NaN where it lacks a neuron, and its place is NaN if it cannot be related to others.
    """
    posture = tracks[_is_known(tracks).sum(axis=1).argmax()]
    posture = median_or_nan(np.stack([_lay_on(points, posture) for points in tracks]))
    placed = _is_known(posture)
    # That is the posture of one volume. Each volume's whole set of places gives the average one.
    fitter, variances = WarpFitter(posture[placed]), np.full((placed.sum(), 3), FIRST_JITTER**2)
    bends = []
    for points in tracks[:, placed]:
        if _is_known(points).sum() >= MIN_LANDMARKS:
            warp = fitter.fit_robustly(points, variances)
            bends.append(
                turn(warp(fitter.source) - warp.shift * [1, 1, 0], warp.rotation.conjugate())
            )
    average = np.mean(bends, axis=0)
    posture[placed] = align_long_axis(average) + average.mean(axis=0) * [0, 0, 1]
    return median_or_nan(np.stack([_lay_on(points, posture) for points in tracks]))


def draft_template(ids: Array, tracks: Array, labelled: Array, sigmas: Array) -> Template:
    """Return the nuclei of the (T, M, 3) tracks that can be placed, with their jitter.

    An id whose track is far from all its (T, M) `labelled` points is placed by those alone, since
    the tracker has then given it to another nucleus.
    """
    positions = average_posture(tracks)
    placed = _is_known(positions)
    draft = Template.draft(ids[placed], positions[placed], sigmas, FIRST_JITTER)
    usable = _is_known(tracks[:, placed]).sum(axis=1) >= MIN_LANDMARKS
    tracks, labelled = tracks[usable][:, placed], labelled[usable][:, placed]
    errors = tracks - [draft.fitter.fit_robustly(p, draft.wandering).expected for p in tracks]
    draft = replace(draft, jitter=estimate_jitter(errors, DETECTION_ERROR**2))
    far = np.linalg.norm(errors, axis=2) > np.maximum(SAME_NUCLEUS_UM, OFF_TRACK * draft.jitter)
    overruled = labelled.any(axis=0) & (far | ~labelled).all(axis=0)
    if not overruled.any():
        return draft
    tracks = np.where((overruled & ~labelled)[..., None], np.nan, tracks)
    return draft_template(draft.ids, tracks, np.zeros_like(labelled), sigmas)
