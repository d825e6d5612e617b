"""A recording's channels as napari's image layers, read a volume at a time."""

import logging
from contextlib import suppress
from functools import lru_cache
from typing import Any

import numpy as np

from cender.config import Channels
from cender.core.errors import CenderError, one_line
from cender.core.types import Array, Recording
from cender.inputs.recording import measured_channels

CACHED_VOLUMES = 3
MAX_READ_ATTEMPTS = 20  # volumes, of which one must be readable
COLOURS = {"reference": "gray", "activity": "green"}

log = logging.getLogger(__name__)


def get_layer_geometry(recording: Recording, timed: bool) -> dict[str, Any]:
    """Return the layer arguments that scale its voxels to µm."""
    first = 0 if timed else 1
    return {
        "scale": (1, *recording.voxel_size[::-1])[first:],
        "units": ("pixel", "um", "um", "um")[first:],
        "axis_labels": ("volume", "z", "y", "x")[first:],
    }


class LazyChannel:
    """A (T, Z, Y, X) array. A volume that cannot be read is reported, and shown black."""

    ndim = 4

    def __init__(self, recording: Recording, channel: int) -> None:
        self._recording, self._channel = recording, channel
        self.shape = (len(recording), *recording.shape[2:])
        self.size = int(np.prod(self.shape))
        sample = self._read_first()
        self.dtype = sample.dtype
        low, high = np.percentile(sample.max(axis=0), [1, 99.95])
        self.contrast = float(low), float(high if high > low else low + 1)
        self.volume = lru_cache(CACHED_VOLUMES)(self._read)

    def _read_first(self) -> Array:
        for t in range(min(len(self), MAX_READ_ATTEMPTS) - 1):
            with suppress(CenderError, OSError):
                return self._recording.read(t, self._channel)
        return self._recording.read(min(len(self), MAX_READ_ATTEMPTS) - 1, self._channel)

    def _read(self, t: int) -> Array:
        try:
            return self._recording.read(t, self._channel)
        except (CenderError, OSError) as error:
            log.warning("Volume %d cannot be shown. %s", t, one_line(error))
            return np.zeros(self.shape[1:], self.dtype)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: Any) -> Array:
        first, *rest = key if isinstance(key, tuple) else (key,)
        times = range(len(self))[first]
        if isinstance(times, int):
            return self.volume(times)[tuple(rest)]
        return np.stack([self.volume(t)[tuple(rest)] for t in times])


def build_image_layers(recording: Recording, channels: Channels) -> list[tuple[LazyChannel, dict]]:
    """Return each channel with its arguments for `add_image`. Only the reference is visible."""
    roles = {channel: role for role, channel in measured_channels(recording, channels).items()}
    layers = []
    for channel in dict.fromkeys([*roles, *range(recording.channels)]):
        data, role = LazyChannel(recording, channel), roles.get(channel, f"channel {channel}")
        arguments = {
            "name": role,
            "colormap": COLOURS.get(role, "magenta"),
            "contrast_limits": data.contrast,
            "gamma": 0.7,  # dim nuclei are the ones that are missed
            "blending": "additive",
            "visible": role == "reference",
            "rgb": False,
            "multiscale": False,
        }
        layers.append((data, arguments | get_layer_geometry(recording, timed=True)))
    return layers
