"""Maximum projections of the reference channel, cropped and rotated to keep the head still."""

from dataclasses import dataclass
from typing import Self

import cv2
import numpy as np
import pandas as pd

from cender.core.errors import CenderError
from cender.core.types import Array, Recording, VoxelSize

MARGIN = 6.0  # µm around the neurons
ASPECT_RANGE = (2.0, 3.2)  # of width / height
SIZE_PERCENTILE = 90  # the percentage of volumes that fit the view without zooming out
MAX_WIDTH = 560  # pixels
JPEG_QUALITY = 72
GAMMA = 0.6  # shows dim nuclei beside bright ones
MIN_CONTRAST = 12  # times the noise, so that an empty volume stays dark


def _fit_rotations(identified: Array) -> Array:
    """Return the (T,) rotations that best align (T, N) positions with the fullest volume's."""
    found = ~np.isnan(identified)
    centred = np.where(found, identified, 0).astype(complex)
    centred -= centred.sum(axis=1, keepdims=True) / found.sum(axis=1, keepdims=True).clip(min=1)
    centred *= found
    template = centred[found.sum(axis=1).argmax()]
    # Squaring doubles the angles, so that both ends of the long axis point one way.
    level = template * np.exp(-0.5j * np.angle((template**2).sum()))
    products = np.einsum("tn,n->t", centred, level.conj()).conj()
    return np.where(products == 0, 1, np.exp(1j * np.angle(products)))


@dataclass(frozen=True)
class Framing:
    """A view of each volume that follows the head and keeps it level. Positions are x + iy."""

    centres: Array  # (T,) in the recording, µm
    rotations: Array  # (T,) complex numbers of length 1
    widths: Array  # (T,) µm
    aspect: float

    @classmethod
    def fit(cls, recording: Recording, neurons: pd.DataFrame, identified: Array) -> Self:
        """Fit the views to the neurons. A volume without neurons is shown whole."""
        field, voxel = recording.extent, recording.voxel_size
        rotations, t = _fit_rotations(identified), neurons["t"].to_numpy(np.int64)
        turned = (neurons["x"].to_numpy(float) + 1j * neurons["y"].to_numpy(float)) * rotations[t]
        groups = pd.DataFrame({"x": turned.real, "y": turned.imag}).groupby(t)
        low, high = groups.min(), groups.max()
        sizes, used = (high - low).to_numpy() + 2 * MARGIN, low.index.to_numpy()
        typical = np.percentile(sizes, SIZE_PERCENTILE, axis=0) if len(used) else field
        aspect = round(float(np.clip(typical[0] / typical[1], *ASPECT_RANGE)), 2)

        centres = np.full(len(rotations), complex(field[0] - voxel.x, field[1] - voxel.y) / 2)
        centres[used] = (low + high).to_numpy() / 2 @ [1, 1j] / rotations[used]
        widths = np.full(len(rotations), max(field[0], field[1] * aspect))
        tight = (sizes - MARGIN) * [1, aspect]  # half of the margin is given up before zooming out
        widths[used] = tight.max(axis=1).clip(min=max(typical[0], typical[1] * aspect))
        return cls(centres, rotations, widths, aspect)

    def to_view(self, t: Array | int, positions: Array) -> Array:
        """Convert positions to offsets from the view's centre, in widths of the view."""
        return (positions - self.centres[t]) * self.rotations[t] / self.widths[t]

    def to_recording(self, t: int, points: Array) -> Array:
        return points * self.widths[t] / self.rotations[t] + self.centres[t]


def read_projection(recording: Recording, t: int, channel: int) -> Array | None:
    """Return the volume's scaled projection, or None if it cannot be read."""
    try:
        return scale_projection(recording.read(t, channel))
    except (CenderError, OSError):
        return None


def scale_projection(volume: Array) -> Array:
    """Return a (Y, X) image that is 0 at the background and about 1 at nuclei."""
    plane = np.fmax.reduce(volume, axis=0).astype(np.float32)
    sample = plane[::2, ::2][np.isfinite(plane[::2, ::2])]
    if not len(sample):
        return np.zeros_like(plane)
    dark, bright = np.percentile(sample, [50, 99.95]).tolist()
    noise = float(np.median(np.abs(np.diff(sample, prepend=sample[0]))))
    span = max(bright - dark, MIN_CONTRAST * noise) or 1
    return np.nan_to_num((plane - dark - noise / 2) / span, copy=False, posinf=1, neginf=0)


def to_grey(projection: Array) -> Array:
    return (255 * projection.clip(0, 1) ** GAMMA).astype(np.uint8)


def encode_jpeg(projection: Array) -> bytes:
    options = [cv2.IMWRITE_JPEG_QUALITY, JPEG_QUALITY, cv2.IMWRITE_JPEG_OPTIMIZE, 1]
    return cv2.imencode(".jpg", to_grey(projection), options)[1].tobytes()


def render_jpeg(projection: Array, voxel: VoxelSize, framing: Framing, t: int) -> bytes:
    """Return the view of volume `t` as a JPEG."""
    width = int(np.clip(framing.widths[t] / min(voxel[:2]), 64, MAX_WIDTH))
    height = round(width / framing.aspect)
    # Where the image's first pixel and its two neighbours are in the projection.
    pixels = np.array([0, 1, 1j]) - complex(width - 1, height - 1) / 2
    in_view = pixels.real / width + 1j * pixels.imag / height / framing.aspect
    points = framing.to_recording(t, in_view)
    first, right, below = np.column_stack([points.real, points.imag]) / voxel[:2]
    # Blurring prevents aliasing, and removes noise that would take up most of the file.
    blur = 0.6 * np.maximum(framing.widths[t] / width / np.array(voxel[:2]), 1)
    image = cv2.warpAffine(
        cv2.GaussianBlur(projection, (0, 0), sigmaX=blur[0], sigmaY=blur[1]),
        np.column_stack([right - first, below - first, first]),
        (width, height),
        flags=cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP,
    )
    return encode_jpeg(image)
