"""The peaks of Gaussians whose places and shapes are known, over a smooth background."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.fft import dct
from scipy.sparse import csr_array

from cender.core.types import Array
from cender.detection.classical.mixture import Mixture, Windows, window_reach
from cender.trackers.mixture.view import View

RIDGE = 1e-4  # of a typical Gaussian's energy; one that is out of view then gets a peak of 0


@dataclass(frozen=True)
class Scaling:
    peaks: Array  # (N,) in the image's units; noise makes some negative
    errors: Array  # (N,) their standard errors, if a raw voxel's is 1
    background: Array  # (Z, Y, X) of the view


def _waves(length: int, step: float, width: float) -> Array:
    """(K, length) orthonormal cosines, whose crests are at least `width` wide."""
    return dct(np.eye(length), axis=0, norm="ortho")[: int(length * step / width) + 1]


def _in_waves(images: Array, x: Array, y: Array, z: Array) -> Array:
    """(Z, Y, X) images as sums of the waves along each axis. All may be stacks alike."""
    planes = y[..., None, :, :] @ images @ x[..., None, :, :].swapaxes(-1, -2)
    sums = z @ planes.reshape(*planes.shape[:-2], -1)
    return sums.reshape(*sums.shape[:-1], *planes.shape[-2:])


def scaling(view: View, nuclei: Mixture, background_width: float) -> Scaling:
    """Least squares for all peaks and the background at once, so that neighbours share no light."""
    image, count = view.image - view.image.mean(), len(nuclei)
    units = replace(view.within(nuclei), peaks=np.ones(count))
    windows = Windows(units, image.shape, view.voxel, window_reach(units))
    waves = [
        _waves(*it, background_width) for it in zip(image.shape[::-1], view.voxel, strict=True)
    ]
    in_windows = [
        own.T[windows.corner[:, axis, None] + np.arange(windows.width[axis])].swapaxes(1, 2)
        for axis, own in enumerate(waves)
    ]
    light, starts = windows.light.astype(float), np.arange(count + 1) * windows.width.prod()
    design = csr_array((light.ravel(), windows.voxels.ravel(), starts), (count, image.size))
    # The waves are orthonormal, so taking them out of both sides takes the background out.
    smooth = _in_waves(light.reshape(count, *windows.width[::-1]), *in_windows).reshape(count, -1)
    whole, gram = _in_waves(image, *waves), (design @ design.T).toarray()
    ridge = RIDGE * max(np.median(gram.diagonal()), 1)
    inverse = np.linalg.inv(gram - smooth @ smooth.T + ridge * np.eye(count))
    peaks = inverse @ (design @ image.ravel() - smooth @ whole.ravel())
    left = whole - (peaks @ smooth).reshape(whole.shape)
    background = _in_waves(left, *(own.T for own in waves)) + view.image.mean()
    return Scaling(peaks, np.sqrt(inverse.diagonal() / view.merged), background)
