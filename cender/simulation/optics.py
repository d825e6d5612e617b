"""The microscope: blur, defocus and haze of Gaussian objects in a slice, and the camera's noise."""

from dataclasses import dataclass

import cv2
import numpy as np

from cender.core.types import Array, VoxelSize
from cender.geometry.boxes import boxes_around
from cender.simulation.settings import CameraSettings, SimulationSettings

DEFOCUS = 0.2  # µm of extra blur per µm out of focus
DEEP = 20.0  # µm of tissue over which the blur grows by `deep_blur`
TAIL_DEPTH = 2.5  # of the point spread function's tails, relative to its core
HAZE_SIGMA = (3.5, 6.0)  # µm across and in depth
BOX_HALF_WIDTH = 1.4  # standard deviations; a typical box is then 2.7 µm, as in the paper
BOX_MIN_FOCUS = 0.2  # a nucleus has a box where its centre keeps this share of its brightness


@dataclass(frozen=True)
class Spots:
    """How each of N bodies looks in one slice."""

    centres: Array  # (N, 2)
    offsets: Array  # (N,) depth of the body less that of the slice
    covariances: Array  # (N, 2, 2)
    off_focus: Array  # (N,) half the square of the offset, in standard deviations
    focus: Array  # (N,) brightness here / brightness in focus, were the body a Gaussian
    transmission: Array  # (N,) share of the light that the tissue lets through

    @property
    def sigmas(self) -> Array:
        return np.sqrt(self.covariances[:, [0, 1], [0, 1]])

    @property
    def boxes(self) -> Array:
        return boxes_around(self.centres, 2 * BOX_HALF_WIDTH * self.sigmas)


def project_to_slice(
    positions: Array, directions: Array, sigmas: Array, z: float, settings: SimulationSettings
) -> Spots:
    offsets, tails = positions[:, 2] - z, settings.blur_tails
    depths = positions[:, 2] - positions[:, 2].mean()
    blur = np.outer(settings.blur, settings.deep_blur ** (depths / DEEP))
    in_focus = sigmas[:, :2] ** 2 + blur[0, :, None] ** 2
    variances = in_focus + (DEFOCUS * offsets[:, None]) ** 2
    off_focus = offsets**2 / (2 * (sigmas[:, 2] ** 2 + blur[1] ** 2))
    sectioning = (1 - tails) * np.exp(-off_focus) + tails * np.exp(-off_focus / TAIL_DEPTH**2)
    cos, sin = np.cos(directions), np.sin(directions)
    rotations = np.stack([np.stack([cos, -sin], -1), np.stack([sin, cos], -1)], -2)
    return Spots(
        centres=positions[:, :2],
        offsets=offsets,
        covariances=(rotations * variances[:, None]) @ rotations.swapaxes(1, 2),
        off_focus=off_focus,
        focus=sectioning * np.sqrt((in_focus / variances).prod(axis=1)),
        transmission=np.exp(-depths / settings.attenuation),
    )


def render_slice(
    spots: Spots,
    brightness: Array,
    shape: tuple[int, ...],
    voxel: VoxelSize,
    settings: SimulationSettings,
) -> Array:
    """Render the (Y, X) light in counts, before the camera adds its noise."""
    light = brightness * spots.transmission
    image = settings.haze * _render_haze(spots, light, shape, voxel, settings.blur[1])
    pixel = np.array(voxel[:2])
    reach = 4 * spots.sigmas
    starts = np.clip(np.floor((spots.centres - reach) / pixel), 0, shape[::-1]).astype(int)
    stops = np.clip(np.ceil((spots.centres + reach) / pixel) + 1, 0, shape[::-1]).astype(int)
    precisions = np.linalg.inv(spots.covariances)
    # A sharp edge shows in focus only.
    edges = 1 + (settings.nucleus_edge - 1) * np.exp(-spots.off_focus / 2)
    for body in np.flatnonzero(spots.focus > 0.003):
        (x0, y0), (x1, y1) = starts[body], stops[body]
        dx = np.arange(x0, x1) * voxel.x - spots.centres[body, 0]
        dy = np.arange(y0, y1)[:, None] * voxel.y - spots.centres[body, 1]
        (xx, xy), (_, yy) = precisions[body]
        profile = np.exp(-(((xx * dx**2 + 2 * xy * dx * dy + yy * dy**2) / 2) ** edges[body]))
        if settings.nucleolus:
            profile *= 1 - settings.nucleolus * _render_nucleolus(spots, int(body), dx, dy)
        image[y0:y1, x0:x1] += light[body] * spots.focus[body] * profile
    return image


def _render_nucleolus(spots: Spots, body: int, dx: Array, dy: Array) -> Array:
    """Render a spot of half the body's width, off its centre in a direction of the body's own."""
    sigma = 0.5 * (spots.covariances[body].trace() / 2) ** 0.5
    across, down = sigma * np.cos(2.4 * body), sigma * np.sin(1.7 * body)
    squares = (dx - across) ** 2 + (dy - down) ** 2
    return np.exp(-squares / (2 * sigma**2) - 1.5 * spots.off_focus[body])


def _render_haze(
    spots: Spots, light: Array, shape: tuple[int, ...], voxel: VoxelSize, depth_blur: float
) -> Array:
    """Spread each object's whole light widely. The result is smooth, so a coarse grid is used."""
    across, deep = HAZE_SIGMA
    in_focus_depth = np.hypot(spots.sigmas.min(axis=1), depth_blur)
    in_focus_area = np.maximum(spots.sigmas.prod(axis=1) - (DEFOCUS * spots.offsets) ** 2, 0)
    dilution = in_focus_area * np.minimum(in_focus_depth, 1.5) / (across**2 * deep)
    peaks = light * dilution * np.exp(-(spots.offsets**2) / (2 * deep**2))

    def profiles(axis: int, pixels: int) -> Array:
        cells = max(pixels // 4, 1)
        grid = ((np.arange(cells) + 0.5) * pixels / cells - 0.5) * voxel[axis]
        return np.exp(-((grid - spots.centres[:, axis, None]) ** 2) / (2 * across**2))

    coarse = (profiles(1, shape[0]).T * peaks) @ profiles(0, shape[1])
    return cv2.resize(coarse.astype(np.float32), (shape[1], shape[0]))


class Camera:
    """A scientific CMOS camera whose column pattern, stripe and noisy pixels never change."""

    def __init__(
        self, settings: CameraSettings, shape: tuple[int, ...], rng: np.random.Generator
    ) -> None:
        self._settings = settings
        columns = np.arange(shape[1])
        stripe = np.exp(-(((columns - rng.uniform(0, shape[1])) / 8) ** 2) / 2)
        pattern = settings.stripe * stripe + rng.normal(0, settings.row_noise, shape[1])
        self._dark = (settings.offset + pattern).astype(np.float32)
        read_noise = settings.read_noise * np.exp(rng.normal(0, 0.35, shape))
        self._read_variance = (read_noise**2).astype(np.float32)

    def expose(self, light: Array, rng: np.random.Generator) -> Array:
        """Turn (Z, Y, X) light in counts into 16-bit frames. Shot noise is taken as Gaussian."""
        frames = rng.standard_normal(light.shape, np.float32)
        frames *= np.sqrt(self._read_variance + self._settings.gain * light)
        frames += light + self._dark
        frames += rng.normal(0, self._settings.row_noise, (*light.shape[:2], 1)).astype(np.float32)
        return np.rint(frames, out=frames).clip(0, 65535).astype(np.uint16)
