"""From a volume of label values to centres, and a box in each slice."""

from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd
from scipy import ndimage

from cender.core.errors import CenderError
from cender.core.limits import MOST_NEURONS_PER_VOLUME
from cender.core.types import UNKNOWN, Array
from cender.io.labels.common import points_frame, regions_frame

MOST_FOREGROUND = 0.9
LEAST_FILL = 0.1  # of its boxes by a typical label; a ball fills about 0.75


def _refuse(name: str, fault: str) -> CenderError:
    return CenderError(
        f"{name} is no label image: {fault}. Give a segmenter's output, with 0 as background and "
        "one value for each nucleus."
    )


def _measured(mask: Array, name: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Each value's mean voxel, and its first and last pixels in each slice."""
    if np.count_nonzero(mask) > MOST_FOREGROUND * mask.size:
        raise _refuse(name, "it has hardly any background")
    where = np.flatnonzero(mask.ravel() != 0)
    values = mask.ravel()[where]
    if ((values < 0) | (values != np.rint(values)) | (values >= 2.0**53)).any():
        raise _refuse(name, "it has negative or fractional values")
    z, y, x = np.unravel_index(where, mask.shape)
    voxels = pd.DataFrame({"value": values.astype(np.int64), "x": x, "y": y, "z": z})
    centres = voxels.groupby("value").mean()
    if len(centres) > MOST_NEURONS_PER_VOLUME:
        raise _refuse(name, f"one volume has {len(centres)} values")
    slices = voxels.groupby(["value", "z"])[["x", "y"]]
    boxes = pd.concat([slices.min().add_suffix("0"), slices.max().add_suffix("1") + 1], axis=1)
    areas = ((boxes.x1 - boxes.x0) * (boxes.y1 - boxes.y0)).groupby("value").sum()
    fill = voxels["value"].value_counts() / areas
    if np.average([*fill, 1], weights=[*areas, 1]) < LEAST_FILL and fill.median() < 5 * LEAST_FILL:
        raise _refuse(name, "its values are scattered, like intensities")
    return centres, boxes.reset_index()


def _objects(mask: Array) -> Array:
    """A mask that only says where nuclei are gets a value for each piece."""
    top = mask.max()
    is_binary = top > 0 and np.count_nonzero(mask == top) == np.count_nonzero(mask)
    return ndimage.label(mask)[0] if is_binary else mask


def mask_tables(
    masks: Iterable[tuple[int, Array]],
    voxel: Array,
    ids_of: Callable[[Array], Array] | None,
    name: str,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Neurons and regions of (Z, Y, X) masks by t. Without `ids_of`, values are not identities."""
    neurons, regions = [], []
    for t, mask in masks:
        centres, boxes = _measured(mask if ids_of else _objects(mask), f"{name} (t={t})")
        values = centres.index.to_numpy()
        ids = ids_of(values) if ids_of else np.full(len(values), UNKNOWN)
        owner = np.searchsorted(values, boxes["value"])
        points = points_frame(t, ids, centres.to_numpy() * voxel)
        neurons.append(points.assign(neuron=np.arange(len(values))))
        pixels, slices = boxes[["x0", "y0", "x1", "y1"]].to_numpy(), boxes["z"].to_numpy()
        regions.append(regions_frame(t, ids[owner], pixels, slices, voxel).assign(neuron=owner))
    return pd.concat(neurons, ignore_index=True), pd.concat(regions, ignore_index=True)
