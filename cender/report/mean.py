"""The mean image from above and from the side, with its neurons, for assets/mean.js."""

from typing import Any

import cv2
import numpy as np
import pandas as pd
from matplotlib.colors import to_hex

from cender.core.results import MeanImage
from cender.core.types import Array
from cender.io.tables import XYZ
from cender.report.overlay import colour_ids
from cender.report.packing import to_base64
from cender.report.projections import MARGIN, encode_jpeg

LONGER_SIDE = 1200  # pixels
GREY_PERCENTILES = (25, 99.9)  # of a view; the head may fill most of it


def _find_crop(shape: Array, voxel: Array, positions: Array) -> tuple[Array, Array]:
    """Return the first voxel around the neurons and the one after the last, as x, y, z."""
    if not len(positions):
        return np.zeros(3, int), shape
    first = np.floor((positions.min(axis=0) - MARGIN) / voxel).astype(int).clip(0, shape - 1)
    end = np.ceil((positions.max(axis=0) + MARGIN) / voxel).astype(int) + 1
    return first, end.clip(first + 1, shape)


def _render_view(projection: Array, pixels: Array) -> str:
    dark, bright = np.percentile(projection, GREY_PERCENTILES).tolist()
    scaled = ((projection - dark) / (bright - dark or 1)).astype(np.float32)
    smooth = cv2.resize(scaled, pixels.tolist(), interpolation=cv2.INTER_CUBIC)
    return to_base64(encode_jpeg(smooth))


def pack_mean(mean: MeanImage, neurons: pd.DataFrame) -> dict[str, Any]:
    """Crop the mean to its neurons. Sizes and positions are µm from the corner of the crop."""
    voxel, positions = np.array(mean.voxel_size), neurons[XYZ].to_numpy(float)
    first, end = _find_crop(np.array(mean.image.shape[::-1]), voxel, positions)
    crop = np.nan_to_num(mean.image[tuple(map(slice, first[::-1], end[::-1]))])
    size, ids = (end - first) * voxel, neurons["id"].to_numpy(np.int64)
    pixels = np.ceil(size / size.max() * LONGER_SIDE).astype(int)
    return {
        "size": size.round(2).tolist(),
        "above": _render_view(crop.max(axis=0), pixels[[0, 1]]),
        "side": _render_view(crop.max(axis=1), pixels[[0, 2]]),
        "ids": [*map(str, ids)],
        "colours": [*map(to_hex, colour_ids(ids))],
        "positions": (positions - (first - 0.5) * voxel).round(2).tolist(),
        "foundIn": [*map(str, neurons.get("found_in", ["volumes"] * len(ids)))],
    }
