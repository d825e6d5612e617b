"""Finding the template's nuclei in one volume: where their neighbours put them, and by their light.

All are fitted together, each as a Gaussian of its own size and about its usual brightness, so the
light of one cannot draw another. A nucleus that is too dim to see goes with its neighbours.
"""

from dataclasses import dataclass, replace

import numpy as np

from cender.core.types import Array
from cender.geometry.gaussians import Mixture, Windows
from cender.geometry.subvolume import Subvolume
from cender.geometry.warp import IGNORED, Warp
from cender.tracking.images.averaging import CroppedVolume
from cender.tracking.images.template import DETECTION_ERROR, Template

PIXEL = 0.6  # µm; finer pixels are merged, since a nucleus is several times as wide
WINDOW_SIGMAS = 2.8  # from a nucleus's centre to the edge of its window
FOCUS_SIGMAS = 1.6  # the fit's weights fall off this soon, as the haze is flat only close by
ROUNDS = 4
SETTLED = 0.25  # µm; the fit ends early when hardly a nucleus moves farther
MIN_PEAK = 0.02  # of its usual
MIN_GAIN = 0.02  # a volume that is dimmer than this share of the mean shows nothing
DARK_SHARE = 0.2  # of the brighter nuclei's gain
LANDMARK_ERROR = 0.4  # µm
DAMPING = 0.8  # all nuclei move at once, and would overshoot
MAX_STEP = 0.8  # of the nucleus's standard deviation
MIN_ERROR = 0.08  # µm; no nucleus is so like a Gaussian that its centre is known better
CORRELATION = 2.0  # errors of the model are alike in nearby voxels, which then say less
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


@dataclass(frozen=True)
class LocalFits:
    """What each nucleus's window says, once the other nuclei's light is taken away."""

    peaks: Array  # (M,)
    peak_errors: Array  # (M,) variances
    pulls: Array  # (M, 3) the shift that would fit best, times the peak
    pull_errors: Array  # (M, 3) variances
    own_light: Array  # (M, W) less the background


class VolumeModel:
    """The nuclei's light in one view, at given positions."""

    def __init__(self, view: Subvolume, nuclei: Mixture, radius: Array) -> None:
        units = replace(view.within(nuclei), peaks=np.ones(len(nuclei)))
        self.windows = windows = Windows(units, view.image.shape, view.voxel, radius)
        self._image = view.image.ravel() - view.image.min()  # an offset would cost precision
        # The terms are the nucleus's shape and a constant, each times 1 and the three offsets.
        self._weights = np.exp(windows.exponents * np.float32(FOCUS_SIGMAS**-2))
        self._weighted_shape = self._weights * windows.light
        shape, both, plane = (
            windows.sum_quadratic(weights)
            for weights in (
                self._weighted_shape * windows.light,
                self._weighted_shape,
                self._weights,
            )
        )
        gram = np.block([[shape, both], [both, plane]])
        # The ridge settles what no voxel shows, such as depth in a single plane.
        ridge = 1e-4 * np.einsum("nkk->nk", gram) + 1e-3
        self._inverse = np.linalg.inv(gram + ridge[..., None] * np.eye(gram.shape[1]))
        self._total, self.roots = gram[:, 4, 4] + 1e-9, np.linalg.inv(windows.whitening)

    def fit(self, peaks: Array) -> LocalFits:
        windows = self.windows
        light = peaks[:, None].astype(np.float32) * windows.light
        rest = self._image.copy()
        np.subtract.at(rest, windows.voxels.ravel(), light.ravel())
        own = rest.take(windows.voxels) + light
        sums = [windows.sum_linear(own * w) for w in (self._weighted_shape, self._weights)]
        solution = self._inverse @ np.hstack(sums)[..., None]
        own -= windows.evaluate(solution[:, 4:, 0])
        noise = self._variance(own - windows.light * windows.evaluate(solution[:, :4, 0]))
        variances = CORRELATION * noise[:, None] * np.einsum("nkk->nk", self._inverse) + 1e-30
        return LocalFits(
            solution[:, 0, 0],
            variances[:, 0],
            (self.roots @ solution[:, 1:4])[..., 0],
            (self.roots**2 @ variances[:, 1:4, None])[..., 0],
            own,
        )

    def _variance(self, values: Array) -> Array:
        mean = np.vecdot(self._weights, values) / self._total
        squares = np.square(values - mean[:, None].astype(np.float32))
        return np.vecdot(self._weights, squares) / self._total


def weigh_votes_by_light(model: VolumeModel, light: Array, centres: Array, spread: Array) -> Array:
    """Return the centroid of the votes, weighted by the image (Nguyen et al. 2017, Fig 5).

    The votes are a Gaussian with these (M, 3) `centres`, from each nucleus, and variances.
    """
    to_votes = np.dstack([-centres, model.roots]) / np.sqrt(spread)[..., None]
    weights = np.exp(model.windows.compute_exponents(to_votes)) * np.maximum(light, 0) ** 2
    total, sums = np.hsplit(model.windows.sum_linear(weights), [1])
    return np.where(total > 0, (model.roots @ sums[..., None])[..., 0] / total.clip(1e-30), centres)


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
    for step in range(ROUNDS):
        model = VolumeModel(view, Mixture(usual, positions, shapes), radius)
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
            spread = warp.uncertainty + wandering + sigmas**2
            voted = weigh_votes_by_light(model, fits.own_light, warp.expected - positions, spread)
            lost = ~trusted & (fits.peaks < expected / 2 - 2 * np.sqrt(fits.peak_errors))
            moved[lost] = (positions + voted)[lost]
        positions, before = moved, positions
        if step and (np.linalg.norm(positions - before, axis=1) > SETTLED).mean() < 0.01:
            break
    brightness = fits.peaks / expected, np.sqrt(fits.peak_errors) / expected
    return LocatedNuclei(
        positions, warp, errors, measured - warp.expected, *brightness, volume.shows(positions)
    )
