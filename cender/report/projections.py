"""Maximum projections of the reference channel, and their small images for the page."""

import cv2
import numpy as np

from cender.core.errors import CenderError
from cender.core.types import Array, Recording, VoxelSize
from cender.report.framing import Framing

MOST_PIXELS = 560  # across an image
QUALITY = 72
GAMMA = 0.6  # shows dim nuclei beside bright ones
LEAST_RANGE = 12  # times the noise, so that an empty volume stays dark


def projection_of(recording: Recording, t: int, channel: int) -> Array | None:
    """(Y, X) from 0 at the background to about 1 at the brightest nuclei; None if unreadable."""
    try:
        volume = recording.read(t, channel)
    except (CenderError, OSError):
        return None
    plane = np.fmax.reduce(volume, axis=0).astype(np.float32)
    sample = plane[::2, ::2][np.isfinite(plane[::2, ::2])]
    if not len(sample):
        return np.zeros_like(plane)
    dark, bright = np.percentile(sample, [50, 99.95]).tolist()
    noise = float(np.median(np.abs(np.diff(sample, prepend=sample[0]))))
    span = max(bright - dark, LEAST_RANGE * noise) or 1
    return np.nan_to_num((plane - dark - noise / 2) / span, copy=False, posinf=1, neginf=0)


def in_grey(projection: Array) -> Array:
    return (255 * projection.clip(0, 1) ** GAMMA).astype(np.uint8)


def framed_jpeg(projection: Array, voxel: VoxelSize, framing: Framing, t: int) -> bytes:
    """What the view of volume `t` shows."""
    width = int(np.clip(framing.widths[t] / min(voxel[:2]), 64, MOST_PIXELS))
    height = round(width / framing.aspect)
    # Where the image's first pixel and its two neighbours are in the projection.
    pixels = np.array([0, 1, 1j]) - complex(width - 1, height - 1) / 2
    places = framing.in_recording(
        t, pixels.real / width + 1j * pixels.imag / height / framing.aspect
    )
    first, right, below = np.column_stack([places.real, places.imag]) / voxel[:2]
    # Against aliasing, and against noise, which would take most of the file.
    blur = 0.6 * np.maximum(framing.widths[t] / width / np.array(voxel[:2]), 1)
    image = cv2.warpAffine(
        cv2.GaussianBlur(projection, (0, 0), sigmaX=blur[0], sigmaY=blur[1]),
        np.column_stack([right - first, below - first, first]),
        (width, height),
        flags=cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP,
    )
    options = [cv2.IMWRITE_JPEG_QUALITY, QUALITY, cv2.IMWRITE_JPEG_OPTIMIZE, 1]
    return cv2.imencode(".jpg", in_grey(image), options)[1].tobytes()
