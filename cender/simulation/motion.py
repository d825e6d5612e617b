"""The motion of a crawling or restrained head: where each of its points is at any moment."""

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.special import expit

from cender.core.types import Array
from cender.geometry.midline import bend, roll
from cender.simulation.animal import CONTACT_DISTANCE, push_apart

ARC = np.linspace(-120, 130, 101)
WAVELENGTH = 420.0
MAX_CURVATURE = 1 / 32
SLIDE = 4.0  # µm by which a restrained head typically slides along its channel
SQUEEZE = 1.5  # µm by which its parts typically move relative to each other
NOSE_SWING = 0.06  # radians by which the nose turns in the room that the channel leaves it
TWITCH_SECONDS = 8.0  # one starts at a random moment in each stretch of this length
TWITCH = (3.0, 8.0)  # µm by which the nose is drawn back; the back of the head moves half as far
RISE_SECONDS, RELAX_SECONDS = 0.15, 1.0


class SmoothNoise:
    """Smooth random signals of unit variance that change within about `seconds`."""

    def __init__(self, rng: np.random.Generator, seconds: float, *shape: int) -> None:
        self._frequencies = rng.uniform(0.3, 1.7, (*shape, 8)) / seconds
        self._phases = rng.uniform(0, 2 * np.pi, (*shape, 8))

    def __call__(self, time: float | Array) -> Array:
        return np.sin(self._frequencies * time + self._phases).sum(axis=-1) / 2


class Crawl:
    """A head that bends, rolls and turns, while a tracking stage keeps it near the origin."""

    def __init__(
        self, body: Array, scale: float, rng: np.random.Generator, heading: float | None = None
    ) -> None:
        self._body, self._scale = body, scale
        self._start_heading, self._start_phase = rng.uniform(0, 2 * np.pi, 2)
        self._heading, self._turn = SmoothNoise(rng, 12), SmoothNoise(rng, 2.5)
        self._reversal, self._depth = SmoothNoise(rng, 5), SmoothNoise(rng, 3)
        self._foraging, self._roll = SmoothNoise(rng, 0.25), SmoothNoise(rng, 2)
        self._stretch, self._pitch = SmoothNoise(rng, 0.8), SmoothNoise(rng, 1.5)
        self._stage = SmoothNoise(rng, 0.15, 2)
        self._bulges = SmoothNoise(rng, 0.7, 12, 3)
        self._jitter = SmoothNoise(rng, 0.6, len(body), 3)
        centres = body[rng.integers(len(body), size=12)]
        self._bulge_reach = np.exp(-((body[:, None] - centres) ** 2).sum(axis=2) / (2 * 12**2))
        if heading is not None:
            self._start_heading += np.radians(heading) - np.interp(0, ARC, self._get_angles(0))

    def _get_angles(self, time: float) -> Array:
        phase = self._start_phase + 2 * np.pi * (0.25 * time + 1.2 * self._reversal(time))
        wave = 0.013 * np.sin(2 * np.pi * ARC / WAVELENGTH - phase)
        nose = 0.006 * self._foraging(time) / (1 + np.exp((ARC + 25) / 8))
        curvature = self._scale * (wave + nose + 0.008 * self._turn(time))
        curvature = MAX_CURVATURE * np.tanh(curvature / MAX_CURVATURE)
        turned = cumulative_trapezoid(curvature, ARC, initial=0)
        heading = self._start_heading + self._scale * (2 * self._heading(time) + np.cos(phase) / 2)
        return heading + turned - np.interp(0, ARC, turned)

    def _deform(self, time: float) -> Array:
        """Return the (N, 3) positions before the body is bent."""
        scale = self._scale
        tissue = 1.2 * self._bulge_reach @ self._bulges(time) + 0.6 * self._jitter(time)
        body = roll(self._body + scale * tissue, scale * 0.12 * float(self._roll(time)))
        body *= (1 + scale * 0.04 * self._stretch(time)) ** np.array([1, -0.5, -0.5])
        body[:, 2] += scale * (0.012 * self._pitch(time) * body[:, 0] + 0.4 * self._depth(time))
        return body

    def _get_shift(self, time: float) -> Array:
        return self._scale * 2.5 * self._stage(time)

    def __call__(self, time: float) -> tuple[Array, Array]:
        """Return the (N, 3) positions, and the (N,) direction of the body at each, in radians."""
        body, direction = self._deform(time), self._get_angles(time)
        positions = push_apart(bend(body, ARC, direction), 0.9 * CONTACT_DISTANCE, rounds=2)
        positions[:, :2] += self._get_shift(time)
        return positions, np.interp(body[:, 0], ARC, direction)


class Restraint(Crawl):
    """A head that is held in a channel but not paralysed, as in Toyoshima 2016's Data 2.

    It slides, squeezes and twitches. Its tissue moves, rolls and stretches as in crawling.
    """

    def __init__(
        self, body: Array, scale: float, rng: np.random.Generator, heading: float | None = None
    ) -> None:
        super().__init__(body, scale, rng)
        self._channel = np.radians(heading or 0)
        self._slide, self._squeeze = SmoothNoise(rng, 3), SmoothNoise(rng, 1, 2)
        self._twitch_seed = int(rng.integers(2**32))

    def _get_twitch(self, time: float) -> float:
        stretch, drawn = int(time // TWITCH_SECONDS), 0.0
        for index in range(max(stretch - 2, 0), stretch + 1):
            rng = np.random.default_rng([self._twitch_seed, index])
            since = max(time - (index + rng.random()) * TWITCH_SECONDS, 0)
            course = -np.expm1(-((since / RISE_SECONDS) ** 2)) * np.exp(-since / RELAX_SECONDS)
            drawn += rng.uniform(*TWITCH) * course
        return drawn

    def _get_angles(self, time: float) -> Array:
        swing = self._scale * NOSE_SWING * self._foraging(time)
        return self._channel + swing * expit(-(ARC + 25) / 8)

    def _deform(self, time: float) -> Array:
        body = super()._deform(time)
        along = body[:, 0]
        squeeze = SQUEEZE * self._squeeze(time) @ [np.sin(along / 20), np.cos(along / 20)]
        body[:, 0] += self._scale * (
            squeeze + self._get_twitch(time) * (1 + expit(-along / 15)) / 2
        )
        return body

    def _get_shift(self, time: float) -> Array:
        along = np.array([np.cos(self._channel), np.sin(self._channel)])
        return self._scale * SLIDE * self._slide(time) * along
