"""Bend, turn and shift real volumes as crawling does, by a map that moves their labels too."""

from collections.abc import Callable
from dataclasses import dataclass

import cv2
import numpy as np
import pandas as pd
from scipy.integrate import cumulative_trapezoid

from cender.core.types import Array

MAX_CURVATURE = 0.011  # per µm
WAVELENGTH = 500.0  # µm
PHASE_STEP = 0.7  # radians per volume, which changes the curvature by about half of its maximum
TURN = np.radians(5)  # per volume
SHIFT = 3.0  # µm, the standard deviation along x and along y
ALONG = np.linspace(-200, 200, 1601)  # µm from the middle of the midline


@dataclass(frozen=True)
class Posture:
    """A midline, sampled at `ALONG`. Places in the plane are complex numbers, x + iy, in µm.

    A place in the straight animal is measured from its middle, with the midline along x.
    """

    midline: Array
    angles: Array

    @classmethod
    def from_curvature(cls, curvature: Array, heading: float, middle: complex) -> "Posture":
        angles = cumulative_trapezoid(curvature, ALONG, initial=0)
        angles += heading - np.interp(0, ALONG, angles)
        midline = cumulative_trapezoid(np.exp(1j * angles), ALONG, initial=0)
        return cls(midline + middle - np.interp(0, ALONG, midline), angles)

    def _locate(self, along: Array) -> tuple[Array, Array]:
        tangents = np.exp(1j * self.angles)
        return np.interp(along, ALONG, self.midline), np.interp(along, ALONG, tangents)

    def bend(self, straight: Array) -> Array:
        place, tangent = self._locate(straight.real)
        return place + 1j * straight.imag * tangent

    def straighten(self, bent: Array) -> Array:
        """Invert `bend`, by sliding along the midline to its nearest point."""
        along = np.zeros(bent.shape)
        for _ in range(8):
            place, tangent = self._locate(along)
            offset = (bent - place) / tangent
            along += offset.real
        return along + 1j * offset.imag


def draw_postures(count: int, seed: int) -> list[Posture]:
    """Send a wave along an animal that turns steadily, and jumps about the origin."""
    random = np.random.default_rng(seed)
    phase, heading = random.uniform(0, 2 * np.pi, 2)
    wave = phase + 2 * np.pi * ALONG / WAVELENGTH
    return [
        Posture.from_curvature(
            MAX_CURVATURE * np.sin(wave + PHASE_STEP * t), heading + TURN * t, complex(*shift)
        )
        for t, shift in enumerate(random.normal(0, SHIFT, (count, 2)))
    ]


def _cover(postures: list[Posture], half: complex, pixel: float) -> Array:
    """Return the places of the (Y, X) pixels of the smallest field that holds every posture."""
    side = np.linspace(-half.real, half.real, 50) + 1j * half.imag
    edges = np.concatenate([posture.bend(np.r_[side, side.conj()]) for posture in postures])
    x, y = (np.arange(axis.min(), axis.max() + pixel, pixel) for axis in (edges.real, edges.imag))
    return x + 1j * y[:, None]


def _sample(volume: Array, pixels: Array) -> Array:
    """Read each slice at the given pixels, repeating it beyond its edges."""
    x = ((pixels.real + 0.5) % volume.shape[2] - 0.5).astype(np.float32)
    y = ((pixels.imag + 0.5) % volume.shape[1] - 0.5).astype(np.float32)
    return np.stack([cv2.remap(s, x, y, cv2.INTER_CUBIC, None, cv2.BORDER_REFLECT) for s in volume])


class Crawl:
    """A seeded posture for each of the (T, Z, Y, X) volumes of an animal that lies along x."""

    def __init__(self, shape: tuple[int, ...], pixel: float, seed: int) -> None:
        self._pixel, self._half = pixel, complex(shape[3] - 1, shape[2] - 1) / 2 * pixel
        self._postures = draw_postures(shape[0], seed)
        self._field = _cover(self._postures, self._half, pixel)

    def bend_volumes(self, volumes: Array, backgrounds: Array) -> Array:
        """`backgrounds` has an empty part of each volume, which fills the rest of the field."""
        field, half, pixel = self._field, self._half, self._pixel
        bent = np.empty((*volumes.shape[:2], *field.shape), volumes.dtype)
        for t, posture in enumerate(self._postures):
            straight = posture.straighten(field)
            inside = (abs(straight.real) <= half.real) & (abs(straight.imag) <= half.imag)
            inside &= abs(posture.bend(straight) - field) < pixel  # far places have no inverse
            # Turned as well, so that its noise is interpolated as the animal's is.
            background = _sample(backgrounds[t], field * np.exp(1j * (1 + TURN * t)) / pixel)
            bent[t] = np.where(inside, _sample(volumes[t], (straight + half) / pixel), background)
        return bent

    def bend_points(self, table: pd.DataFrame) -> pd.DataFrame:
        return self._move(table, Posture.bend, self._half, -self._field[0, 0])

    def straighten_points(self, table: pd.DataFrame) -> pd.DataFrame:
        return self._move(table, Posture.straighten, -self._field[0, 0], self._half)

    def _move(
        self, table: pd.DataFrame, move: Callable[..., Array], old: complex, new: complex
    ) -> pd.DataFrame:
        """`old` and `new` are where the postures' origin lies in the table and in the result."""
        places = np.array(table["x"] + 1j * table["y"], complex)
        for t, rows in table.groupby("t").indices.items():
            places[rows] = move(self._postures[t], places[rows] - old) + new
        return table.assign(x=places.real, y=places.imag)
