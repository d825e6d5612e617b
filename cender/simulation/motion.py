"""Crawling: where each point of the straight animal is at any moment."""

import numpy as np
from scipy.integrate import cumulative_trapezoid

from cender.core.types import Array
from cender.geometry.midline import bend, roll
from cender.simulation.anatomy import CONTACT, push_apart

ARC = np.linspace(-120, 130, 101)
WAVELENGTH = 420.0
MAX_CURVATURE = 1 / 32


class Wander:
    """Smooth random signals of unit variance that change within about `seconds`."""

    def __init__(self, rng: np.random.Generator, seconds: float, *shape: int) -> None:
        self._frequencies = rng.uniform(0.3, 1.7, (*shape, 8)) / seconds
        self._phases = rng.uniform(0, 2 * np.pi, (*shape, 8))

    def __call__(self, time: float | Array) -> Array:
        return np.sin(self._frequencies * time + self._phases).sum(axis=-1) / 2


class Crawl:
    """A tracking stage keeps the head near the origin while it bends, rolls and turns."""

    def __init__(
        self, body: Array, vigour: float, rng: np.random.Generator, heading: float | None = None
    ) -> None:
        self._body, self._vigour = body, vigour
        self._start_heading, self._start_phase = rng.uniform(0, 2 * np.pi, 2)
        self._heading, self._turn = Wander(rng, 12), Wander(rng, 2.5)
        self._reversal, self._depth = Wander(rng, 5), Wander(rng, 3)
        self._foraging, self._roll = Wander(rng, 0.25), Wander(rng, 2)
        self._stretch, self._pitch = Wander(rng, 0.8), Wander(rng, 1.5)
        self._stage = Wander(rng, 0.15, 2)
        self._bulges, self._jostle = Wander(rng, 0.7, 12, 3), Wander(rng, 0.6, len(body), 3)
        centres = body[rng.integers(len(body), size=12)]
        self._bulge_reach = np.exp(-((body[:, None] - centres) ** 2).sum(axis=2) / (2 * 12**2))
        if heading is not None:
            self._start_heading += np.radians(heading) - np.interp(0, ARC, self._direction(0))

    def _direction(self, time: float) -> Array:
        phase = self._start_phase + 2 * np.pi * (0.25 * time + 1.2 * self._reversal(time))
        wave = 0.013 * np.sin(2 * np.pi * ARC / WAVELENGTH - phase)
        nose = 0.006 * self._foraging(time) / (1 + np.exp((ARC + 25) / 8))
        curvature = self._vigour * (wave + nose + 0.008 * self._turn(time))
        curvature = MAX_CURVATURE * np.tanh(curvature / MAX_CURVATURE)
        turned = cumulative_trapezoid(curvature, ARC, initial=0)
        heading = self._start_heading + self._vigour * (2 * self._heading(time) + np.cos(phase) / 2)
        return heading + turned - np.interp(0, ARC, turned)

    def _straight(self, time: float) -> Array:
        """(N, 3) positions before the body is bent."""
        vigour = self._vigour
        tissue = 1.2 * self._bulge_reach @ self._bulges(time) + 0.6 * self._jostle(time)
        body = roll(self._body + vigour * tissue, vigour * 0.12 * float(self._roll(time)))
        body *= (1 + vigour * 0.04 * self._stretch(time)) ** np.array([1, -0.5, -0.5])
        body[:, 2] += vigour * (0.012 * self._pitch(time) * body[:, 0] + 0.4 * self._depth(time))
        return body

    def _shift(self, time: float) -> Array:
        return self._vigour * 2.5 * self._stage(time)

    def __call__(self, time: float) -> tuple[Array, Array]:
        """(N, 3) positions, and the (N,) direction of the body at each, in radians."""
        body, direction = self._straight(time), self._direction(time)
        positions = push_apart(bend(body, ARC, direction), 0.9 * CONTACT, rounds=2)
        positions[:, :2] += self._shift(time)
        return positions, np.interp(body[:, 0], ARC, direction)
