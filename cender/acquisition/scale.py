"""Whether the nuclei have a nucleus's size, at the voxel size that is claimed."""

import cv2
import numpy as np
from scipy import ndimage

from cender.acquisition.sample import Miniature, Sample
from cender.core.errors import quote_setting
from cender.core.results import Finding
from cender.core.types import Array, VoxelSize
from cender.geometry.fitting import interpolate_peak

VOLUMES, SLICES = 3, 3  # in which nuclei are measured
WINDOW = 256  # pixels on a side, around the fullest part of a slice
SCALE_STEP = 1.3
SCALES = 0.65 * SCALE_STEP ** np.arange(12)  # pixels
MIN_STRENGTH = 0.25  # of the third strongest blob of its slice
MIN_SNR = 5.0
MAX_BLOBS, MIN_BLOBS = 25, 30  # in a slice, and in all
MAX_SPREAD = 1.8  # between the quartiles of the widths; beyond it they are not all nuclei
# Standard deviations of a nucleus as microscopes show it, in µm: the least, the usual and the most.
WIDTHS, DEPTHS = (0.48, 0.95, 1.55), (0.6, 1.5, 3.6)
RESOLVED_DEPTH = 1.2  # slices; a nucleus can seem as deep although it is much thinner
FULL_WIDTH = 2.355  # standard deviations, at half of the height
UNCALIBRATED, MAX_WIDTH_IF_UNCALIBRATED = VoxelSize(1, 1, 1), 1.2
MAX_ASPECT = 1.5  # of a pixel
MIN_SLICES = 8  # fewer may be single planes, in which cells of any size are followed


def _cut_window(volume: Array, small: Miniature, z: int, factors: Array) -> Array:
    fullness = cv2.blur(small.pattern[z], (WINDOW // factors // 2).clip(1).tolist())
    centre = factors[::-1] * np.unravel_index(fullness.argmax(), fullness.shape)
    top, left = np.minimum(centre - WINDOW // 2, np.array(volume.shape[1:]) - WINDOW).clip(0)
    return volume[:, top : top + WINDOW, left : left + WINDOW]


def _measure_roundness(plane: Array, scale: float) -> Array:
    """This is highest on a bright Gaussian whose standard deviation is `scale`."""
    smooth = cv2.GaussianBlur(plane, (0, 0), scale)
    xx, yy = (cv2.Sobel(smooth, cv2.CV_32F, *order, ksize=1) for order in ((2, 0), (0, 2)))
    xy = cv2.Sobel(smooth, cv2.CV_32F, 1, 1, ksize=3, scale=0.25)
    return scale**2 * np.sqrt((xx * yy - xy**2).clip(0)) * (xx < 0)


def _find_blobs(plane: Array) -> tuple[Array, Array, Array]:
    """Return the rows, columns and widths of the strongest blobs."""
    plane = plane.astype(np.float32)
    plane -= plane.min()
    stack = np.stack([_measure_roundness(plane, scale) for scale in SCALES])
    nearby = np.stack([cv2.dilate(level, np.ones((3, 3), np.uint8)) for level in stack])
    highest = stack[1:-1] >= np.maximum(np.maximum(nearby[:-2], nearby[2:]), nearby[1:-1])
    # Noise of one grey level gives a roundness of about a quarter, divided by the scale.
    noise = 0.25 * 1.4826 * np.median(np.abs(np.diff(plane, axis=1))) / np.sqrt(2)
    levels, rows, columns = np.nonzero(
        highest & (stack[1:-1] > MIN_SNR * noise / SCALES[1:-1, None, None])
    )
    around = [stack[levels + step, rows, columns] for step in range(3)]
    order = np.argsort(-around[1])[:MAX_BLOBS]
    order = order[around[1][order] >= MIN_STRENGTH * around[1][order[:3]].min(initial=np.inf)]
    widths = SCALES[levels + 1] * SCALE_STEP ** interpolate_peak(*around)
    return rows[order], columns[order], widths[order]


def _measure_depth(window: Array, z: int, row: int, column: int, width: float) -> float:
    """Return the blob's standard deviation in slices, or NaN if the volume cuts it off."""
    reach = int(3 * width) + 1
    top, left = max(row - reach, 0), max(column - reach, 0)
    box = window[:, top : row + reach + 1, left : column + reach + 1].astype(np.float32)
    y, x = np.ogrid[
        top - row : top - row + box.shape[1], left - column : left - column + box.shape[2]
    ]
    weights = np.exp(-(x**2 + y**2) / (2 * width**2))
    profile = np.tensordot(box, weights - weights.mean(), 2)
    runs, _ = ndimage.label(profile > profile[z] / 2)
    inside = np.flatnonzero(runs == runs[z])
    if not runs[z] or inside[0] == 0 or inside[-1] == len(profile) - 1:
        return np.nan
    # The area under a Gaussian is its height times its standard deviation times √(2π).
    part = profile[inside[0] - 1 : inside[-1] + 2].clip(0)
    return float(part.sum() / part.max() / np.sqrt(2 * np.pi))


def measure_nuclei(sample: Sample, channel: int) -> tuple[Array, float] | None:
    """Return the quartiles of the nuclei's standard deviations in pixels, and the median in slices.

    That is NaN if the volume cuts most of them off.
    """
    widths, depths = list[float](), list[float]()
    for t, small in sample.spread(VOLUMES, channel).items():
        if (volume := sample.read(t, channel)) is None:
            continue
        for part in np.array_split(np.flatnonzero(small.content > small.content.max() / 2), SLICES):
            for z in part[len(part) // 2 :][:1].tolist():
                window = _cut_window(volume, small, z, sample.factors)
                for row, column, width in zip(*_find_blobs(window[z]), strict=True):
                    widths.append(width)
                    depths.append(_measure_depth(window, z, row, column, width))
    if len(widths) < MIN_BLOBS:
        return None
    quartiles = np.percentile(widths, [25, 50, 75])
    if quartiles[2] > MAX_SPREAD * quartiles[0]:
        return None
    whole = [depth for depth in depths if np.isfinite(depth)]
    return quartiles, float(np.median(whole)) if len(whole) >= MIN_BLOBS / 2 else np.nan


def _check_order(voxel: VoxelSize) -> Finding | None:
    """A camera's pixels are square, and many programs list the step between slices first."""
    if not (np.isclose(voxel.y, voxel.z, rtol=0.02) and voxel.x > MAX_ASPECT * voxel.y):
        return None
    turned = [voxel.z, voxel.y, voxel.x]
    return Finding(
        "voxel size",
        f"The pixels would be {voxel.x:g} × {voxel.y:g} µm, which is not square. The order is x, "
        f"y, z, so if {voxel.x:g} is the step, give {quote_setting('voxel_size', turned)}.",
        {"voxel_size": turned},
    )


def check_voxel_size(sample: Sample, channel: int) -> Finding | None:
    voxel, is_stack = sample.recording.voxel_size, sample.recording.shape[2] >= MIN_SLICES
    if finding := _check_order(voxel):
        return finding
    if not (is_stack or voxel == UNCALIBRATED) or not (found := measure_nuclei(sample, channel)):
        return None
    pixel = np.sqrt(voxel.x * voxel.y)
    (narrow, width, wide), depth = found[0] * pixel, found[1] * voxel.z if is_stack else np.nan
    widest = MAX_WIDTH_IF_UNCALIBRATED if voxel == UNCALIBRATED else WIDTHS[2]
    wrong_pixel = wide < WIDTHS[0] or narrow > widest
    wrong_step = depth < DEPTHS[0] or depth > max(DEPTHS[2], RESOLVED_DEPTH * voxel.z)
    if not (wrong_pixel or wrong_step):
        return None
    across = WIDTHS[1] / width if wrong_pixel else 1
    doubted = wrong_step or (voxel == UNCALIBRATED and np.isfinite(depth))
    factors = (across, across, DEPTHS[1] / depth if doubted else 1)
    suggested = [float(f"{size * k:.2g}") for size, k in zip(voxel, factors, strict=True)]
    side, size, usual = ("wide", width, WIDTHS[1]) if wrong_pixel else ("deep", depth, DEPTHS[1])
    return Finding(
        "voxel size",
        f"With voxels of {' × '.join(f'{size:g}' for size in voxel)} µm, the nuclei would be "
        f"{FULL_WIDTH * size:.1f} µm {side}, where about {FULL_WIDTH * usual:.1f} µm is usual, and "
        "many will be missed. Give your microscope's calibration as voxel_size=; the nuclei "
        f"suggest about {quote_setting('voxel_size', suggested)}.",
        {"voxel_size": suggested},
    )
