"""Measuring nuclei of known centre and shape, by fitting their peaks over a smooth background."""

from dataclasses import dataclass, replace
from typing import Self

import cv2
import numpy as np
from scipy.fft import dct
from scipy.sparse import csr_array

from cender.core.types import Array, Regions, VoxelSize
from cender.detection.classical.filters import bin_factors, bin_image
from cender.detection.classical.mixture import Mixture, Windows, window_radius
from cender.geometry.affine import apply_affine
from cender.traces.blobs import Blobs
from cender.traces.measuring import Measurements, build_apertures, measure_blobs
from cender.traces.patches import Patches
from cender.tracking.base import Optics

RIDGE = 1e-4  # of a typical Gaussian's energy; one that is out of view then gets a peak of 0


@dataclass(frozen=True)
class Subvolume:
    image: Array  # (Z, Y, X) float32
    voxel: VoxelSize
    origin: Array  # x, y, z of its first voxel in the volume
    merged: int  # raw voxels that were binned into each voxel

    @classmethod
    def around(
        cls, volume: Array, voxel: VoxelSize, centres: Array, margin: float, pixel: float
    ) -> Self:
        """Crop and bin to about `pixel`. It is never empty, even if all centres are outside."""
        size, factors = np.array(volume.shape[::-1]), bin_factors(volume.shape, voxel, pixel, pixel)
        low, high = centres.min(axis=0) - margin, centres.max(axis=0) + margin
        start = np.floor(low / voxel).clip(0, size - factors).astype(int)
        stop = np.ceil(high / voxel + 1).clip(start + factors, size).astype(int)
        stop -= (stop - start) % factors
        part = volume[tuple(map(slice, start[::-1], stop[::-1]))].astype(np.float32)
        origin, coarse = (start + (factors - 1) / 2) * voxel, (factors * voxel).tolist()
        columns, rows, _ = ((stop - start) // factors).tolist()
        planes = [cv2.resize(p, (columns, rows), interpolation=cv2.INTER_AREA) for p in part]
        image = bin_image(np.stack(planes), factors * [0, 0, 1])
        return cls(image, VoxelSize(*coarse), origin, int(factors.prod()))

    def within(self, nuclei: Mixture) -> Mixture:
        """Convert the nuclei from the volume's coordinates to the view's."""
        return replace(nuclei, means=nuclei.means - self.origin)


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


def transform_mixture(nuclei: Mixture, transform: Array) -> Mixture:
    """Return the nuclei as they appear through a (3, 4) affine map."""
    linear = transform[:, :3]
    covariances = linear @ nuclei.covariances @ linear.T
    return replace(nuclei, means=apply_affine(transform, nuclei.means), covariances=covariances)


def _aperture_means(patches: Patches, voxel: VoxelSize, nuclei: Mixture, radius: float) -> Array:
    """(N,) each Gaussian's mean in its aperture, for a peak of 1."""
    rows = np.arange(len(nuclei))
    masks = build_apertures(patches, voxel, nuclei.means, rows, Regions.empty(), radius)
    offsets = np.stack(np.broadcast_arrays(*patches.grids()), axis=-1).reshape(len(nuclei), -1, 3)
    squares = (offsets @ np.linalg.inv(nuclei.covariances).astype(np.float32) * offsets).sum(axis=2)
    masks = masks.reshape(len(nuclei), -1)
    return np.exp(-squares.clip(0, 40) / 2).sum(axis=1, where=masks) / masks.sum(axis=1).clip(1)


def measure_nuclei(
    volume: Array, nuclei: Mixture, fit: PeakFit, rows: Array, optics: Optics
) -> Measurements:
    """Measure the nuclei in `rows`. The raw value and saturation come from the aperture."""
    chosen, voxel, radius = nuclei[rows], optics.voxel, optics.traces.radius
    plain = optics.traces.model_copy(update={"method": "mean"})
    bodies = Blobs.from_centres(chosen.means, optics.calibration.sigmas)
    found = measure_blobs(volume, voxel, bodies, np.arange(len(chosen)), Regions.empty(), plain)
    patches = Patches.around(volume, voxel, chosen.means, np.maximum(radius, 2 * np.array(voxel)))
    raw, peaks = found.values[:, 0], fit.peaks[rows]
    others = raw - peaks * _aperture_means(patches, voxel, chosen, radius)
    values = np.column_stack([raw, others, peaks, patches.noise * fit.errors[rows]])
    return replace(found, values=np.where(np.isnan(raw)[:, None], np.nan, values))
