"""A scientific CMOS camera's noise."""

import numpy as np

from cender.core.types import Array
from cender.simulation.settings import CameraSettings


class Camera:
    """Its column pattern, stripe and noisy pixels stay the same from frame to frame."""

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
        """(Z, Y, X) light in counts, as 16-bit frames. Shot noise is taken as Gaussian."""
        frames = rng.standard_normal(light.shape, np.float32)
        frames *= np.sqrt(self._read_variance + self._settings.gain * light)
        frames += light + self._dark
        frames += rng.normal(0, self._settings.row_noise, (*light.shape[:2], 1)).astype(np.float32)
        return np.rint(frames, out=frames).clip(0, 65535).astype(np.uint16)
