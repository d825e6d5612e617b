"""Small dark-field movies whose midlines are known."""

import numpy as np

from cender.benchmarks.behaviour_camera import draw_dark_field
from cender.geometry.curves import resample_evenly

LENGTH, RADIUS, SIDE = 100, 4.0, 120


def midlines(count, loop=0.0, speed=4.0):
    """An animal that crawls along a wavy track, which turns by `loop` radians at one place."""
    track = np.arange(LENGTH + count * speed + 1)
    turning = np.clip((track - LENGTH - 8) / 70, 0, 1)
    direction = 0.6 * np.sin(track / 12) * (1 - np.sin(np.pi * turning)) + loop * turning
    points = np.cumsum(np.exp(1j * direction))
    lines = np.array([points[round(t * speed) :][:LENGTH][::-1] for t in range(count)])
    return lines - lines.mean(axis=1, keepdims=True) + SIDE / 2 * (1 + 1j)


def film(lines):
    rng = np.random.default_rng(0)
    return np.array([draw_dark_field(line, RADIUS, SIDE, rng) for line in lines])


def errors(found, lines):
    """(T,) the mean distance from nose to tail, in widths of the body."""
    true = np.array([resample_evenly(line, line, found.shape[1]) for line in lines])
    return np.abs(found - true).mean(axis=1) / (2 * RADIUS)
