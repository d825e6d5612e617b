"""tracker=mixture: follows the nuclei of one volume through the images of a restrained animal."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cender.core.errors import CenderError
from cender.core.types import UNKNOWN, Array, Points
from cender.geometry.gaussians import COLUMNS, ROWS, Mixture, fit_mixture
from cender.geometry.peak_heights import PeakFit, fit_peaks
from cender.geometry.subvolume import Subvolume
from cender.traces.blobs import Blobs
from cender.traces.fitting import fit_with_neighbours
from cender.traces.measuring import Measurements
from cender.traces.patches import Patches
from cender.traces.settings import TraceSettings
from cender.tracking.base import Frame, Identities, Optics, TrackedFrame, Tracker, TrackingInput
from cender.tracking.mixture.measuring import (
    measure_nuclei,
    transform_mixture,
)
from cender.tracking.mixture.motion import (
    LEARNING_RATE,
    NeighbourModel,
    apply_marks,
    estimate_jump,
    estimate_shifts,
)
from cender.tracking.mixture.settings import MixtureSettings

MARGIN = 4.0  # around the nuclei, in their widths (standard deviations)
FIRST_FITS = 5
FIRST_TETHER = 0.02  # keeps a mark on a dim nucleus from sliding onto a bright one
MIN_CONTRAST = 4.0  # standard errors by which the peak of a nucleus that is seen is above 0
MIN_SEEN = 0.25  # of the nuclei seen last; a volume with fewer is dark or spoilt
MIN_PEAK = 0.02  # of the median peak: where the fit of an invisible nucleus starts
MAX_DIMMING = 4.0  # a nucleus that is this much dimmer than usual would go for a neighbour's light
MIN_VISIBLE_PEAK = 0.1  # of its typical peak; less may be only an error in its neighbours' fit
HALF_CONFIDENCE_DISTANCE = 2.0  # widths from the expected centre, at which confidence is a half


def _floor_peaks(peaks: Array) -> Array:
    return np.maximum(peaks, MIN_PEAK * (np.median(np.abs(peaks)) or 1))


class MovingMixture:
    """The nuclei as Gaussians. Unmarked spots nearby are fitted too, lest they attract a mark."""

    def __init__(self, settings: MixtureSettings, optics: Optics, volume: Array, marks: Points):
        self._settings, self._optics, self._last = settings, optics, volume
        self._axes = np.array(volume.shape[::-1]) > 1  # nothing moves along z in a single plane
        sigmas = optics.calibration.sigmas
        marked = Blobs.from_centres(marks.positions, sigmas)
        spots = fit_with_neighbours(volume, optics.voxel, marked).centres
        self._ids = np.pad(marks.ids, (0, len(spots) - len(marks)), constant_values=UNKNOWN)
        shapes = np.tile(np.diag(sigmas**2), (len(spots), 1, 1))
        nuclei = Mixture(np.ones(len(spots)), spots * self._axes, shapes)
        view = self._crop(volume, spots)
        for _ in range(FIRST_FITS):
            nuclei = self._fit_sizes(view, nuclei, shapes)
        self._nuclei, self._first = nuclei, nuclei.covariances
        self._neighbours = NeighbourModel.start(nuclei.means)
        self._peak_fit, self._seen = self._fit_peaks(volume, view, nuclei)
        self._confidence = np.ones(len(spots))

    def _crop(self, volume: Array, centres: Array, farther: float = 0) -> Subvolume:
        margin = MARGIN * self._optics.calibration.sigmas.max() + farther
        return Subvolume.around(volume, self._optics.voxel, centres, margin, self._settings.pixel)

    def _fit(self, view: Subvolume, start: Mixture, background: Array, **options: Any) -> Mixture:
        image, iterations = view.image - background, self._settings.iterations
        found = fit_mixture(image, view.voxel, view.within(start), iterations, **options)
        return replace(found, means=(found.means + view.origin) * self._axes)

    def _fit_sizes(self, view: Subvolume, start: Mixture, shapes: Array) -> Mixture:
        fit = fit_peaks(view, start, self._settings.background_width)
        start = replace(start, peaks=_floor_peaks(fit.peaks))
        options = {"stiffness": self._settings.stiffness, "tether": FIRST_TETHER}
        return self._fit(view, start, fit.background, typical_shape=shapes, **options)

    def _refit(self, view: Subvolume, start: Mixture) -> Mixture:
        """Refit from `start`, which has the typical peaks. The volume's brightness may vary."""
        settings = self._settings
        fit = fit_peaks(view, start, settings.background_width)
        peaks = _floor_peaks(fit.peaks)
        if settings.steadiness:
            peaks = np.minimum(start.peaks * np.median(peaks / start.peaks), MAX_DIMMING * peaks)
        return self._fit(
            view,
            replace(start, peaks=peaks),
            fit.background,
            keep_sizes=True,
            stiffness=settings.stiffness,
            typical_shape=self._first,
            tether=settings.tether,
            steadiness=settings.steadiness,
        )

    def _fit_peaks(self, volume: Array, view: Subvolume, nuclei: Mixture) -> tuple[PeakFit, Array]:
        """Return the peaks, and whether each stands out from the noise."""
        fit, voxel = fit_peaks(view, nuclei, self._settings.background_width), self._optics.voxel
        noise = Patches.around(volume, voxel, nuclei.means, 3 * np.array(voxel)).noise
        return fit, fit.peaks > MIN_CONTRAST * noise * fit.errors

    def _predict(self, volume: Array, marks: Points) -> tuple[Mixture, Subvolume]:
        settings, nuclei = self._settings, self._nuclei
        if (moves := estimate_jump(nuclei.means, self._ids, marks)) is None:
            farthest = settings.alignment.max_shift + settings.local_shift
            before, after = (self._crop(v, nuclei.means, farthest) for v in (self._last, volume))
            moves = estimate_shifts(before, after, nuclei.means, settings)
        centres = (nuclei.means + moves) * self._axes
        view, moved = self._crop(volume, centres), replace(nuclei, means=centres)
        if not (settings.recall and self._seen.any()):
            return moved, view
        rough = self._refit(view, moved)
        centres = self._neighbours.predict(rough.means, self._seen, settings.recall)
        return replace(nuclei, means=centres * self._axes), view

    def advance(self, volume: Array, marks: Points) -> None:
        expected, view = self._predict(volume, marks)
        if len(marks):
            centres, self._ids = apply_marks(expected.means, self._ids, marks)
            expected = replace(expected, means=centres * self._axes)
            view = self._crop(volume, centres)
        nuclei = self._refit(view, expected)
        self._peak_fit, seen = self._fit_peaks(volume, view, nuclei)
        if not len(marks) and seen.sum() <= MIN_SEEN * self._seen.sum():
            self._peak_fit = self._fit_peaks(volume, view, self._nuclei)[0]
            self._confidence = np.zeros(len(seen))
            return
        distances = np.linalg.norm((nuclei.means - expected.means) / nuclei.sigmas, axis=1)
        peaks = expected.peaks + LEARNING_RATE * seen * (self._peak_fit.peaks - expected.peaks)
        changes = self._peak_fit.peaks / expected.peaks
        seen &= changes > MIN_VISIBLE_PEAK * np.median(changes)
        self._confidence = seen / (1 + (distances / HALF_CONFIDENCE_DISTANCE) ** 4)
        self._nuclei, self._seen, self._last = replace(nuclei, peaks=peaks), seen, volume
        self._confidence[np.isin(self._ids, marks.ids)] = 1
        if len(marks):
            self._neighbours = NeighbourModel.start(nuclei.means)
        else:
            self._neighbours = self._neighbours.update(nuclei.means, seen)

    def _measure(self, images: Sequence[Array], rows: Array) -> list[Measurements]:
        optics, nuclei = self._optics, self._nuclei
        measured = [measure_nuclei(images[0], nuclei, self._peak_fit, rows, optics)]
        for volume in images[1:]:
            assert optics.calibration.transform is not None
            nuclei = transform_mixture(nuclei, optics.calibration.transform)
            view = self._crop(volume, nuclei.means)
            fit = fit_peaks(view, nuclei, self._settings.background_width)
            measured.append(measure_nuclei(volume, nuclei, fit, rows, optics))
        return measured

    def to_frame(self, images: Sequence[Array], measuring: bool) -> TrackedFrame:
        """Return the nuclei in view. One that the edge cuts may lie up to a voxel outside."""
        voxel, nuclei = self._optics.voxel, self._nuclei
        size, indices = np.array(images[0].shape[::-1]), nuclei.means / voxel
        inside = ((indices >= -1) & (indices <= size)).all(axis=1)
        rows = np.flatnonzero(inside & (self._ids != UNKNOWN))
        positions = indices[rows].clip(0, size - 1) * voxel
        ellipsoids = np.column_stack([self._peak_fit.peaks, nuclei.covariances[:, ROWS, COLUMNS]])
        points = Points(positions, self._ids[rows], ellipsoids=ellipsoids[rows])
        measured = self._measure(images, rows) if measuring and len(rows) else ()
        return TrackedFrame(points, self._confidence[rows], intensities=measured)


def _replace_nan(volume: Array) -> Array:
    if volume.dtype.kind != "f" or (finite := np.isfinite(volume)).all():
        return volume
    return np.where(finite, volume, np.median(volume[finite]) if finite.any() else 0)


@dataclass
class MixtureTracker(Tracker):
    settings: MixtureSettings

    reads_images = True

    def measures(self, traces: TraceSettings) -> bool:
        return traces.method == "fit" and traces.aperture == "sphere"

    def follow(self, frames: Iterable[Frame], optics: Optics) -> Iterator[TrackedFrame]:
        mixture = None
        for frame in frames:
            images = [_replace_nan(image) for image in frame.images]
            if mixture is None:
                assert frame.marks is not None
                mixture = MovingMixture(self.settings, optics, images[0], frame.marks)
            else:
                mixture.advance(images[0], frame.marks or Points.none())
            yield mixture.to_frame(images, self.measures(optics.traces))

    def identify(self, input: TrackingInput) -> list[Identities]:
        raise CenderError(
            "tracker=mixture fits the images, which a table lacks; use `cender run "
            "input=RECORDING tracker=mixture`, with neurons=TABLE to start from your own neurons. "
            "For a table alone, leave out tracker=, or use tracker=cpd."
        )
