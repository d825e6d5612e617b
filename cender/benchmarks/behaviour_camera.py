"""A simulated head, and the whole animal as a second camera sees it, with its own clock."""

import cv2
import numpy as np
import pandas as pd
from scipy.integrate import cumulative_trapezoid

from cender.core.types import Array
from cender.geometry.midline import bend
from cender.simulation.motion import ARC, WAVELENGTH
from cender.simulation.worm import SimulatedWorm

BODY_ARC = np.linspace(-85, 615, 281)  # µm from the middle of the head's neurons
BODY_RADIUS = 25.0  # µm
PIXEL_SIZE, FRAME_SIDE, CAMERA_ANGLE = 3.0, 460, 0.6  # µm, pixels, radians
FRAME_RATE, DELAY = 50.0, -0.3  # the camera starts before the recording does
CONTRAST, BACKGROUND, NOISE = 90.0, 30.0, 4.0
OVERSAMPLING = 4  # a frame is drawn at this multiple of its resolution


class FilmedWorm(SimulatedWorm):
    """A simulated head with a body behind it, along which the head's wave continues."""

    def midline(self, seconds: float) -> Array:
        """Return the midline at each point of BODY_ARC, as x + iy in the recording's µm."""
        direction, behind = self._crawl._get_angles(seconds), BODY_ARC[ARC[-1] < BODY_ARC] - ARC[-1]
        curvatures, wave = np.gradient(direction, ARC, edge_order=2), 2 * np.pi / WAVELENGTH
        slope = (curvatures[-1] - curvatures[-2]) / (ARC[-1] - ARC[-2])
        curvature = curvatures[-1] * np.cos(wave * behind) + slope / wave * np.sin(wave * behind)
        direction = np.r_[
            direction, direction[-1] + cumulative_trapezoid(curvature, behind, initial=0)
        ]
        # The nose moves with the head's tissue as that stretches.
        stretch = 1 + self._settings.motion * 0.04 * self._crawl._stretch(seconds)
        straight = np.outer(BODY_ARC * np.where(BODY_ARC < 0, stretch, 1), [1, 0, 0])
        stage = self._settings.motion * 2.5 * self._crawl._stage(seconds)
        bent = bend(straight, np.r_[ARC, ARC[-1] + behind], direction)[:, :2]
        return (bent + stage + self._middle[:2]) @ [1, 1j]

    def locate_at_middle_slice(self, t: int) -> Array:
        """Return each nucleus's x and y while the middle slice is taken, and that slice's z."""
        middle = self._shape[0] // 2
        centres = self._scan(t)[middle].centres
        return np.column_stack([centres, np.full(len(centres), middle * self._voxel.z)])

    def to_pixels(self, points: Array) -> Array:
        """Map x + iy from the recording's µm to the camera, which is turned and mirrored."""
        centred = (points - complex(*self._middle[:2])).conj()
        return centred * np.exp(1j * CAMERA_ANGLE) / PIXEL_SIZE + FRAME_SIDE / 2 * (1 + 1j)

    def locate_beads(self) -> pd.DataFrame:
        """Return nine beads as both cameras see them, each to within a tenth of a pixel."""
        x, y = (np.mgrid[:3, :3].reshape(2, -1).T * self._middle[:2]).T
        errors = np.random.default_rng(self._seed).normal(0, 0.1, (9, 2)) @ [1, 1j]
        seen = self.to_pixels(x + 1j * y) + errors
        return pd.DataFrame({"behaviour_x": seen.real, "behaviour_y": seen.imag, "x": x, "y": y})

    def draw_movie(self) -> Array:
        """Return the camera's (T, Y, X) dark-field frames."""
        rng = np.random.default_rng([self._seed, 3])
        times = np.arange(DELAY, len(self.recording) / self._settings.rate + 0.05, 1 / FRAME_RATE)
        lines = (self.to_pixels(self.midline(seconds)) for seconds in times)
        radius = BODY_RADIUS / PIXEL_SIZE
        return np.array([draw_dark_field(line, radius, FRAME_SIDE, rng) for line in lines])


def draw_dark_field(midline: Array, radius: float, side: int, rng: np.random.Generator) -> Array:
    """Draw a square 8-bit frame of a body with a blunt head and a thin tail. Lengths are pixels."""
    along = np.linspace(0, 1, len(midline))
    radii = radius * np.minimum(np.sqrt(along / 0.15), ((1 - along) / 0.25) ** 0.7).clip(0, 1)
    body = np.zeros((OVERSAMPLING * side,) * 2, np.uint8)
    centres = OVERSAMPLING * (midline + 0.5 + 0.5j) - 0.5 - 0.5j
    for centre, size in zip(16 * centres, 16 * OVERSAMPLING * radii, strict=True):
        cv2.circle(body, (round(centre.real), round(centre.imag)), round(size), 255, -1, shift=4)
    cover = cv2.resize(body, (side, side), interpolation=cv2.INTER_AREA) / np.float32(255)
    blurred = cv2.GaussianBlur(cover, (0, 0), 0.8)
    light = BACKGROUND * np.linspace(0.7, 1.3, side) + CONTRAST * blurred
    noisy = light + NOISE * rng.standard_normal(light.shape, np.float32)
    return noisy.clip(0, 255).astype(np.uint8)
