"""A recording's channels as napari's image layers, read a volume at a time."""

import logging
from contextlib import suppress
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import ndimage

from cender.config import Channels
from cender.core.errors import CenderError, one_line
from cender.core.results import MeanImage
from cender.core.types import Array, Recording, VoxelSize
from cender.inputs.recording import measured_channels

CACHED_VOLUMES = 3
MAX_READ_ATTEMPTS = 20  # volumes, of which one must be readable
CONTRAST_PERCENTILES = 5, 99.95  # of the projection, which are shown black and white
GAMMA = 0.7  # dim nuclei are the ones that are missed
COLOURS = {"reference": "gray", "activity": "green"}

log = logging.getLogger(__name__)


def get_layer_geometry(voxel: VoxelSize, timed: bool) -> dict[str, Any]:
    """Return the layer arguments that scale its voxels to µm."""
    first = 0 if timed else 1
    return {
        "scale": (1, *voxel[::-1])[first:],
        "units": ("pixel", "um", "um", "um")[first:],
        "axis_labels": ("volume", "z", "y", "x")[first:],
    }


def choose_contrast(volume: Array) -> tuple[float, float]:
    """Return the values to show as black and white, whatever faults the volume has."""
    values = volume[np.isfinite(volume)]
    lowest, highest = (float(values.min()), float(values.max())) if len(values) else (0.0, 0.0)
    # Padding and dropped slices are filled with NaN, or with the lowest or highest value.
    measured = (volume > lowest) & (volume < highest)
    projection = np.max(volume, axis=0, where=measured, initial=lowest).astype(np.float32)
    # Hot pixels, and hot rows or columns, are one pixel wide.
    projection = ndimage.median_filter(projection, 3)
    if len(shown := projection[projection > np.float32(lowest)]):
        low, high = np.percentile(shown, CONTRAST_PERCENTILES).tolist()
        if high > low:
            return low, high
    return lowest, highest if highest > lowest else lowest + 1


class LazyChannel:
    """A (T, Z, Y, X) array. A volume that cannot be read is reported, and shown black."""

    ndim = 4

    def __init__(self, recording: Recording, channel: int) -> None:
        self._recording, self._channel = recording, channel
        self.shape = (len(recording), *recording.shape[2:])
        self.size = int(np.prod(self.shape))
        sample = self._read_first()
        self.dtype = sample.dtype
        self.contrast = choose_contrast(sample)
        self.volume = lru_cache(CACHED_VOLUMES)(self._read)

    def _read_first(self) -> Array:
        """Return the first volume that can be read and is not blank, or else a blank one."""
        blank = None
        for t in range(min(len(self), MAX_READ_ATTEMPTS)):
            with suppress(CenderError, OSError):
                volume = self._recording.read(t, self._channel)
                if np.fmax.reduce(volume, None) > np.fmin.reduce(volume, None):
                    return volume
                blank = volume
        return self._recording.read(0, self._channel) if blank is None else blank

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
            "gamma": GAMMA,
            "blending": "additive",
            "visible": role == "reference",
            "rgb": False,
            "multiscale": False,
        }
        layers.append((data, arguments | get_layer_geometry(recording.voxel_size, timed=True)))
    return layers


def describe_mean_layer(mean: MeanImage) -> dict[str, Any]:
    """Return the mean image's arguments for `add_image`."""
    style = {"colormap": COLOURS["reference"], "gamma": GAMMA, "blending": "additive", "rgb": False}
    arguments = {"name": "mean", "contrast_limits": choose_contrast(mean.image), **style}
    return arguments | get_layer_geometry(mean.voxel_size, timed=False)
