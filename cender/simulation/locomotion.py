"""A whole animal that crawls along its own track, under a stage that follows it."""

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.signal import lfilter

from cender.core.types import Array
from cender.geometry.midline import bend
from cender.simulation.motion import SmoothNoise
from cender.simulation.settings import MovieSettings

ARC = np.linspace(-500, 500, 101)  # from the nose to the tail
WAVELENGTH = 620.0
SWING = 0.75  # radians by which the body's direction swings either way
REVERSAL_SECONDS = 2.5
TURNABOUT_SECONDS = 0.1
STAGE_LAG_SECONDS = 0.3


def _low_pass(signal: Array, frames: float) -> Array:
    decay = np.exp(-1 / frames)
    return signal[0] + lfilter([1 - decay], [1, -decay], signal - signal[0])


def _sample_reversals(draws: Array, settings: MovieSettings) -> Array:
    """Return (T,) whether the animal crawls backwards, given a uniform draw for each frame."""
    chances = np.array([settings.reversals / 60, 1 / REVERSAL_SECONDS]) / settings.rate
    reversing = np.zeros(len(draws), bool)
    for t in range(1, len(draws)):
        reversing[t] = reversing[t - 1] ^ (draws[t] < chances[int(reversing[t - 1])])
    return reversing


class Locomotion:
    """The animal's posture in each frame. A longer movie begins with the shorter one."""

    def __init__(self, settings: MovieSettings, frames: int, rng: np.random.Generator) -> None:
        self._rate = settings.rate
        self._heading, self._phase = rng.uniform(0, 2 * np.pi, 2)
        # These two vary along the track, so their scale is µm.
        self._course, self._swing = SmoothNoise(rng, 900), SmoothNoise(rng, 500)
        self._slip, self._stretch = SmoothNoise(rng, 0.8, 3), SmoothNoise(rng, 0.8)
        pace = SmoothNoise(rng, 2)
        draws = rng.random((frames, 4))

        self.reversing = _sample_reversals(draws[:, 0], settings)
        sign = _low_pass(np.where(self.reversing, -1.0, 1.0), TURNABOUT_SECONDS * self._rate)
        speed = settings.speed * np.exp([0.2 * pace(t / self._rate) for t in range(frames)])
        self.velocity = sign * speed
        steps = self.velocity / self._rate
        self._travelled = np.cumsum(steps)

        ahead = -np.exp(1j * np.array([self._get_angles(t)[len(ARC) // 2] for t in range(frames)]))
        self._middle = np.cumsum(steps * ahead)
        self.jumps = draws[:, 1] < settings.jumps / 60 / self._rate
        self.jumps[0] = False
        lengths = self.jumps * settings.jump * (1 + 2 * draws[:, 2]) / 3
        self._middle += np.cumsum(lengths * np.exp(2j * np.pi * draws[:, 3]))
        centres = self._middle + [self._get_centroid(t) for t in range(frames)]
        # The stage has yet to react to a frame when that frame is taken.
        stage = _low_pass(np.r_[centres[0], centres[:-1]], STAGE_LAG_SECONDS * self._rate)
        self.stage = stage  # (T,) x + iy
        self._middle -= stage

    def _get_angles(self, t: int) -> Array:
        track = ARC - self._travelled[t]
        course, swing = (noise(track[:, None]) for noise in (self._course, self._swing))
        wave = SWING * (1 + 0.2 * swing) * np.sin(2 * np.pi * track / WAVELENGTH + self._phase)
        slip = self._slip(t / self._rate) @ np.cos(np.outer([0, 1, 2], np.pi * (ARC / 1000 + 0.5)))
        return self._heading + 0.8 * course + wave + 0.06 * slip

    def _get_centroid(self, t: int) -> complex:
        """Return the centroid of the midline, relative to its middle point."""
        midline = cumulative_trapezoid(np.exp(1j * self._get_angles(t)), ARC, initial=0)
        return midline[20:-20].mean() - midline[len(ARC) // 2]

    def _get_length(self, t: int) -> float:
        return 1 + 0.015 * float(self._stretch(t / self._rate))

    def bend_points(self, body: Array, t: int) -> tuple[Array, Array]:
        """Return straight (N, 3) points as seen from the view's centre, and the body's angles."""
        direction, length = self._get_angles(t), self._get_length(t)
        positions = bend(body * [length, 1, 1], ARC * length, direction)
        positions[:, :2] += self._middle[t].real, self._middle[t].imag
        return positions, np.interp(body[:, 0], ARC, direction)

    def get_curvature(self, arc: Array, t: int) -> Array:
        """Return the midline's curvature per µm: positive if it turns from x to y, tailwards."""
        return np.interp(arc, ARC, np.gradient(self._get_angles(t), ARC * self._get_length(t)))
