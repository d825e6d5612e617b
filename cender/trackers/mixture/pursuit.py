"""The mixture going through the volumes: each fit starts from the last, and keeps its sizes."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cender.core.types import UNKNOWN, Array, Points
from cender.detection.classical.mixture import COLUMNS, ROWS, Mixture, fit_mixture
from cender.traces.bodies import Bodies
from cender.traces.measuring import Measurements
from cender.traces.patches import Patches
from cender.traces.refining import completed
from cender.trackers.mixture.arrangement import LEARNING_RATE, Arrangement
from cender.trackers.mixture.corrections import corrected, leap
from cender.trackers.mixture.light import mapped, measured
from cender.trackers.mixture.scaling import Scaling, scaling
from cender.trackers.mixture.settings import MixtureSettings
from cender.trackers.mixture.shifts import shifts
from cender.trackers.mixture.view import View
from cender.trackers.protocol import Followed, Optics

MARGIN = 4.0  # around the nuclei, in their widths (standard deviations)
FIRST_FITS = 5
FIRST_TETHER = 0.02  # keeps a mark on a dim nucleus from sliding onto a bright one
LEAST_CONTRAST = 4.0  # standard errors by which the peak of a nucleus that is seen is above 0
LEAST_SEEN = 0.25  # of the nuclei seen last; a volume with fewer is dark or spoilt
FAINTEST = 0.02  # of the median peak: where the fit of an invisible nucleus starts
DIMMED = 4.0  # a nucleus that is this much dimmer than usual would go for a neighbour's light
FADED = 0.1  # of its usual peak: so little may be only the misfit of its neighbours
DOUBTFUL = 2.0  # widths from where it was expected, at which a nucleus's confidence is a half


def _positive(peaks: Array) -> Array:
    return np.maximum(peaks, FAINTEST * (np.median(np.abs(peaks)) or 1))


class Pursuit:
    """Bright spots beside the marks are fitted too, without an id, or they would attract them."""

    def __init__(self, settings: MixtureSettings, optics: Optics, volume: Array, marks: Points):
        self._settings, self._optics, self._last = settings, optics, volume
        self._axes = np.array(volume.shape[::-1]) > 1  # nothing moves along z in a single plane
        sigmas = optics.calibration.sigmas
        spots = completed(volume, optics.voxel, Bodies.alike(marks.positions, sigmas)).centres
        self._ids = np.pad(marks.ids, (0, len(spots) - len(marks)), constant_values=UNKNOWN)
        usual = np.tile(np.diag(sigmas**2), (len(spots), 1, 1))
        nuclei = Mixture(np.ones(len(spots)), spots * self._axes, usual)
        view = self._view(volume, spots)
        for _ in range(FIRST_FITS):
            nuclei = self._sized(view, nuclei, usual)
        self._nuclei, self._first = nuclei, nuclei.covariances
        self._arrangement = Arrangement.of(nuclei.means)
        self._scaling, self._seen = self._scaled(volume, view, nuclei)
        self._confidence = np.ones(len(spots))

    def _view(self, volume: Array, places: Array, farther: float = 0) -> View:
        margin = MARGIN * self._optics.calibration.sigmas.max() + farther
        return View.around(volume, self._optics.voxel, places, margin, self._settings.pixel)

    def _fitted(self, view: View, start: Mixture, background: Array, **how: Any) -> Mixture:
        image, iterations = view.image - background, self._settings.iterations
        found = fit_mixture(image, view.voxel, view.within(start), iterations, **how)
        return replace(found, means=(found.means + view.origin) * self._axes)

    def _sized(self, view: View, start: Mixture, usual: Array) -> Mixture:
        fit = scaling(view, start, self._settings.background_width)
        start, stiffness = replace(start, peaks=_positive(fit.peaks)), self._settings.stiffness
        return self._fitted(
            view, start, fit.background, stiffness=stiffness, usual_shape=usual, tether=FIRST_TETHER
        )

    def _refitted(self, view: View, start: Mixture) -> Mixture:
        """The peaks of `start` are the usual ones, and the whole volume may be brighter or not."""
        settings = self._settings
        fit = scaling(view, start, settings.background_width)
        peaks = _positive(fit.peaks)
        if settings.steadiness:
            peaks = np.minimum(start.peaks * np.median(peaks / start.peaks), DIMMED * peaks)
        return self._fitted(
            view,
            replace(start, peaks=peaks),
            fit.background,
            keep_sizes=True,
            stiffness=settings.stiffness,
            usual_shape=self._first,
            tether=settings.tether,
            steadiness=settings.steadiness,
        )

    def _scaled(self, volume: Array, view: View, nuclei: Mixture) -> tuple[Scaling, Array]:
        """The peaks, and whether each stands out from the noise."""
        fit, voxel = scaling(view, nuclei, self._settings.background_width), self._optics.voxel
        noise = Patches.around(volume, voxel, nuclei.means, 3 * np.array(voxel)).noise
        return fit, fit.peaks > LEAST_CONTRAST * noise * fit.errors

    def _expected(self, volume: Array, marks: Points) -> tuple[Mixture, View]:
        settings, nuclei = self._settings, self._nuclei
        if (moves := leap(nuclei.means, self._ids, marks)) is None:
            farthest = settings.alignment.max_shift + settings.local_shift
            before, after = (self._view(it, nuclei.means, farthest) for it in (self._last, volume))
            moves = shifts(before, after, nuclei.means, settings)
        places = (nuclei.means + moves) * self._axes
        view, moved = self._view(volume, places), replace(nuclei, means=places)
        if not (settings.recall and self._seen.any()):
            return moved, view
        rough = self._refitted(view, moved)
        places = self._arrangement.expected(rough.means, self._seen, settings.recall)
        return replace(nuclei, means=places * self._axes), view

    def advance(self, volume: Array, marks: Points) -> None:
        expected, view = self._expected(volume, marks)
        if len(marks):
            places, self._ids = corrected(expected.means, self._ids, marks)
            expected = replace(expected, means=places * self._axes)
            view = self._view(volume, places)
        nuclei = self._refitted(view, expected)
        self._scaling, seen = self._scaled(volume, view, nuclei)
        if not len(marks) and seen.sum() <= LEAST_SEEN * self._seen.sum():
            self._scaling = self._scaled(volume, view, self._nuclei)[0]
            self._confidence = np.zeros(len(seen))
            return
        strayed = np.linalg.norm((nuclei.means - expected.means) / nuclei.sigmas, axis=1)
        usual = expected.peaks + LEARNING_RATE * seen * (self._scaling.peaks - expected.peaks)
        changes = self._scaling.peaks / expected.peaks
        seen &= changes > FADED * np.median(changes)
        self._confidence = seen / (1 + (strayed / DOUBTFUL) ** 4)
        self._nuclei, self._seen, self._last = replace(nuclei, peaks=usual), seen, volume
        self._confidence[np.isin(self._ids, marks.ids)] = 1
        if len(marks):
            self._arrangement = Arrangement.of(nuclei.means)
        else:
            self._arrangement = self._arrangement.updated(nuclei.means, seen)

    def _light(self, images: Sequence[Array], rows: Array) -> list[Measurements]:
        optics, nuclei = self._optics, self._nuclei
        light = [measured(images[0], nuclei, self._scaling, rows, optics)]
        for volume in images[1:]:
            assert optics.calibration.transform is not None
            nuclei = mapped(nuclei, optics.calibration.transform)
            fit = scaling(self._view(volume, nuclei.means), nuclei, self._settings.background_width)
            light.append(measured(volume, nuclei, fit, rows, optics))
        return light

    def followed(self, images: Sequence[Array], measuring: bool) -> Followed:
        """A nucleus that the edge cuts may have its centre up to a voxel beyond the outermost."""
        voxel, nuclei = self._optics.voxel, self._nuclei
        size, indices = np.array(images[0].shape[::-1]), nuclei.means / voxel
        inside = ((indices >= -1) & (indices <= size)).all(axis=1)
        rows = np.flatnonzero(inside & (self._ids != UNKNOWN))
        positions = indices[rows].clip(0, size - 1) * voxel
        ellipsoids = np.column_stack([self._scaling.peaks, nuclei.covariances[:, ROWS, COLUMNS]])
        points = Points(positions, self._ids[rows], ellipsoids=ellipsoids[rows])
        light = self._light(images, rows) if measuring and len(rows) else ()
        return Followed(points, self._confidence[rows], light=light)
