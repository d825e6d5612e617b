"""Fitting the heights of Gaussians of known centre and shape, over a smooth background."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.fft import dct
from scipy.sparse import csr_array

from cender.core.types import Array
from cender.geometry.gaussians import Mixture, Windows, window_radius
from cender.geometry.subvolume import Subvolume

RIDGE = 1e-4  # of a typical Gaussian's energy; one that is out of view then gets a peak of 0


@dataclass(frozen=True)
class PeakFit:
    peaks: Array  # (N,) in the image's units; noise makes some negative
    errors: Array  # (N,) their standard errors, if a raw voxel's is 1
    background: Array  # (Z, Y, X) of the view


def _cosine_basis(length: int, step: float, width: float) -> Array:
    """(K, length) orthonormal cosines, whose crests are at least `width` wide."""
    return dct(np.eye(length), axis=0, norm="ortho")[: int(length * step / width) + 1]


def _project(images: Array, x: Array, y: Array, z: Array) -> Array:
    """Project (Z, Y, X) images on the waves along each axis. All may have a batch axis."""
    planes = y[..., None, :, :] @ images @ x[..., None, :, :].swapaxes(-1, -2)
    sums = z @ planes.reshape(*planes.shape[:-2], -1)
    return sums.reshape(*sums.shape[:-1], *planes.shape[-2:])


def fit_peaks(view: Subvolume, nuclei: Mixture, background_width: float) -> PeakFit:
    """Fit all peaks and the background at once, so that neighbours share no light."""
    image, count = view.image - view.image.mean(), len(nuclei)
    units = replace(view.within(nuclei), peaks=np.ones(count))
    windows = Windows(units, image.shape, view.voxel, window_radius(units))
    axes = zip(image.shape[::-1], view.voxel, strict=True)
    waves = [_cosine_basis(length, step, background_width) for length, step in axes]
    in_windows = [
        basis.T[windows.corner[:, axis, None] + np.arange(windows.width[axis])].swapaxes(1, 2)
        for axis, basis in enumerate(waves)
    ]
    light, starts = windows.light.astype(float), np.arange(count + 1) * windows.width.prod()
    design = csr_array((light.ravel(), windows.voxels.ravel(), starts), (count, image.size))
    # The waves are orthonormal, so taking them out of both sides takes the background out.
    smooth = _project(light.reshape(count, *windows.width[::-1]), *in_windows).reshape(count, -1)
    whole, gram = _project(image, *waves), (design @ design.T).toarray()
    ridge = RIDGE * max(np.median(gram.diagonal()), 1)
    inverse = np.linalg.inv(gram - smooth @ smooth.T + ridge * np.eye(count))
    peaks = inverse @ (design @ image.ravel() - smooth @ whole.ravel())
    residual = whole - (peaks @ smooth).reshape(whole.shape)
    background = _project(residual, *(basis.T for basis in waves)) + view.image.mean()
    return PeakFit(peaks, np.sqrt(inverse.diagonal() / view.merged), background)
