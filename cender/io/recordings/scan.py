"""Corrections for how the microscope scanned z."""

from dataclasses import replace

import numpy as np

from cender.core.errors import CenderError
from cender.core.types import Array, Recording
from cender.io.reading import ReadingSettings


def kept_slices(slices: int, reading: ReadingSettings) -> range:
    return range(reading.drop_first, slices - reading.drop_last)


def corrected(recording: Recording, reading: ReadingSettings) -> Recording:
    """Fly-back is a matter of time, so slices are dropped as stored, before any are reversed."""
    volumes, channels, slices, *plane = recording.shape
    kept = kept_slices(slices, reading)
    if not kept:
        raise CenderError(
            f"reading.drop_first and reading.drop_last leave none of the {slices} slices of "
            f"{recording.name}; drop fewer."
        )

    def read(t: int, channel: int) -> Array:
        volume = recording.read(t, channel)[kept.start : kept.stop]
        backwards = reading.reversed == ("odd" if t % 2 else "even")
        return np.ascontiguousarray(volume[::-1]) if backwards else volume

    return replace(recording, shape=(volumes, channels, len(kept), *plane), read=read)
