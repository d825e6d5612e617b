"""Finding the template's nuclei in one volume: where their neighbours put them, and by their light.

All are fitted together, each as a Gaussian of its own size and about its usual brightness, so the
light of one cannot draw another. A nucleus that is too dim to see goes with its neighbours.
"""

from dataclasses import dataclass

import numpy as np

from cender.core.types import Array
from cender.geometry.warp import IGNORED, Warp
from cender.tracking.images.averaging import CroppedVolume
from cender.tracking.images.light import LocalFits, VolumeModel
from cender.tracking.images.template import DETECTION_ERROR, Template

PIXEL = 0.6  # µm; finer pixels are merged, since a nucleus is several times as wide
WINDOW_SIGMAS = 2.8  # from a nucleus's centre to the edge of its window
ROUNDS = 4
SETTLED = 0.25  # µm; the fit ends early when hardly a nucleus moves farther
MIN_PEAK = 0.02  # of its usual
MIN_GAIN = 0.02  # a volume that is dimmer than this share of the mean shows nothing
DARK_SHARE = 0.2  # of the brighter nuclei's gain
LANDMARK_ERROR = 0.4  # µm
DAMPING = 0.8  # all nuclei move at once, and would overshoot
MAX_STEP = 0.8  # of the nucleus's standard deviation
MIN_ERROR = 0.08  # µm; no nucleus is so like a Gaussian that its centre is known better
MAX_LANDMARK_SURPRISE = 16.0  # squared standard deviations, beyond which a detection is another's


@dataclass(frozen=True)
class LocatedNuclei:
    """The template's nuclei in one volume."""

    positions: Array  # (M, 3)
    warp: Warp
    errors: Array  # (M, 3) variance of the position that its own light gives
    offsets: Array  # (M, 3) of that position from where the neighbours put it
    brightness: Array  # (M,) as a share of its usual, in a volume of this overall brightness
    brightness_error: Array  # (M,)
    in_view: Array  # (M,)


def _turn_shapes(covariances: Array, headings: Array) -> Array:
    rotations = np.tile(np.eye(3), (len(headings), 1, 1))
    rotations[:, 0, 0] = rotations[:, 1, 1] = headings.real
    rotations[:, 1, 0], rotations[:, 0, 1] = headings.imag, -headings.imag
    return rotations @ covariances @ rotations.swapaxes(1, 2)


def _estimate_gain(fits: LocalFits, usual: Array) -> float:
    """Return how bright the whole volume is, as a share of its usual brightness."""
    shares, weights = fits.peaks / usual, 1 / (fits.peak_errors / usual**2 + 0.01)

    order = np.argsort(shares)
    shares, weights = shares[order], weights[order]

    def quantile(level: float, rows: Array | slice) -> float:
        summed = np.cumsum(weights[rows])
        return float(shares[rows][np.searchsorted(summed, level * summed[-1])])

    # Part of the head may be dark or out of view, and says nothing of the rest.
    bright = quantile(0.8, slice(None))
    return max(quantile(0.5, shares >= min(bright, DARK_SHARE * bright)), MIN_GAIN)


def _update_peaks(peaks: Array, fits: LocalFits, expected: Array, flicker: Array) -> Array:
    """Move each peak towards what its light says, as far as that outweighs its usual brightness."""
    leeway = (flicker * expected) ** 2
    likeliest = expected + (fits.peaks - expected) * leeway / (leeway + fits.peak_errors)
    return (peaks + DAMPING * (likeliest - peaks)).clip(MIN_PEAK * expected)


def _measure_shifts(
    fits: LocalFits, peaks: Array, expected: Array, sigmas: Array
) -> tuple[Array, Array]:
    """Return the (M, 3) step that each nucleus's light asks for, and its variance."""
    # A nucleus that is off its place seems dimmer than it is.
    shifts = fits.pulls / np.maximum(peaks, expected / 2)[:, None]
    errors = fits.pull_errors / peaks[:, None] ** 2 + MIN_ERROR**2
    errors[:, :2] = errors[:, :2].mean(axis=1, keepdims=True)
    return DAMPING * shifts.clip(-MAX_STEP * sigmas, MAX_STEP * sigmas), errors.clip(max=IGNORED)


def _heed_landmarks(
    measured: Array, errors: Array, landmarks: Array, landmark_errors: Array
) -> tuple[Array, Array]:
    """Join what the light says with the detections, which know better how a dim nucleus looks."""
    share = errors / (errors + landmark_errors[:, None])
    return measured + share * np.nan_to_num(landmarks - measured), errors * (1 - share)


def locate_nuclei(
    volume: CroppedVolume, template: Template, landmarks: Array, pinned: Array
) -> LocatedNuclei:
    """Fit the template to the volume, starting from (M, 3) `landmarks`, which are NaN if unknown.

    The landmarks that are `pinned` are a person's, and are never doubted.
    """
    wandering, fitter, usual = template.wandering, template.fitter, template.peaks
    warp = fitter.fit_robustly(landmarks, wandering + DETECTION_ERROR**2)
    surprise = warp.surprise(landmarks, wandering + DETECTION_ERROR**2)
    trusted = pinned | (surprise < MAX_LANDMARK_SURPRISE)
    landmark_errors = np.where(trusted, LANDMARK_ERROR**2, np.inf)
    positions = np.where(trusted[:, None], landmarks, warp.expected)
    shapes = _turn_shapes(template.covariances, fitter.measure_headings(warp))
    sigmas = np.sqrt(np.einsum("nii->ni", shapes))
    radius = WINDOW_SIGMAS * np.percentile(sigmas, 70, axis=0)
    view = volume.around(positions, 2 * radius.max(), PIXEL)
    model = VolumeModel(view, shapes, radius, volume.gpu)
    for step in range(ROUNDS):
        model.place(positions)
        if step == 0:
            peaks = usual * _estimate_gain(model.fit(usual), usual)
        fits = model.fit(peaks)
        expected = usual * _estimate_gain(fits, usual)
        peaks = _update_peaks(peaks, fits, expected, template.flicker)
        shifts, errors = _measure_shifts(fits, peaks, expected, sigmas)
        measured, errors = _heed_landmarks(positions + shifts, errors, landmarks, landmark_errors)
        warp = fitter.fit(
            measured, wandering * warp.discount(measured, wandering + errors)[:, None] + errors
        )
        moved = measured - warp.forces * errors
        if step == 0:
            lost = ~trusted & (fits.peaks < expected / 2 - 2 * np.sqrt(fits.peak_errors))
            if lost.any():
                spread = warp.uncertainty + wandering + sigmas**2
                voted = model.weigh_votes(warp.expected - positions, spread)
                moved[lost] = (positions + voted)[lost]
        positions, before = moved, positions
        if step and (np.linalg.norm(positions - before, axis=1) > SETTLED).mean() < 0.01:
            break
    brightness = fits.peaks / expected, np.sqrt(fits.peak_errors) / expected
    return LocatedNuclei(
        positions, warp, errors, measured - warp.expected, *brightness, volume.shows(positions)
    )
