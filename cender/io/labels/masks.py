"""From a volume of label values to centres, and a box in each slice."""

from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd
from scipy import ndimage

from cender.core.errors import CenderError
from cender.core.limits import MAX_NEURONS_PER_VOLUME
from cender.core.types import UNKNOWN, Array
from cender.io.labels.common import build_points, build_regions

MAX_FOREGROUND = 0.9
MIN_BOX_FILL = 0.1  # the share of its boxes that a typical label fills; a ball fills about 0.75


def _label_image_error(name: str, fault: str) -> CenderError:
    return CenderError(
        f"{name} is no label image: {fault}. Give a segmenter's output, with 0 as background and "
        "one value for each nucleus."
    )


def _measure_objects(mask: Array, name: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return each value's centroid, and its bounding box in each slice, in voxels."""
    if np.count_nonzero(mask) > MAX_FOREGROUND * mask.size:
        raise _label_image_error(name, "it has hardly any background")
    where = np.flatnonzero(mask.ravel() != 0)
    values = mask.ravel()[where]
    if ((values < 0) | (values != np.rint(values)) | (values >= 2.0**53)).any():
        raise _label_image_error(name, "it has negative or fractional values")
    z, y, x = np.unravel_index(where, mask.shape)
    voxels = pd.DataFrame({"value": values.astype(np.int64), "x": x, "y": y, "z": z})
    centres = voxels.groupby("value").mean()
    if len(centres) > MAX_NEURONS_PER_VOLUME:
        raise _label_image_error(name, f"one volume has {len(centres)} values")
    slices = voxels.groupby(["value", "z"])[["x", "y"]]
    boxes = pd.concat([slices.min().add_suffix("0"), slices.max().add_suffix("1") + 1], axis=1)
    areas = ((boxes.x1 - boxes.x0) * (boxes.y1 - boxes.y0)).groupby("value").sum()
    fill = voxels["value"].value_counts() / areas
    mean_fill = np.average([*fill, 1], weights=[*areas, 1])
    if mean_fill < MIN_BOX_FILL and fill.median() < 5 * MIN_BOX_FILL:
        raise _label_image_error(name, "its values are scattered, like intensities")
    return centres, boxes.reset_index()


def _label_if_binary(mask: Array) -> Array:
    """Give each connected component of a binary mask a value of its own."""
    top = mask.max()
    is_binary = top > 0 and np.count_nonzero(mask == top) == np.count_nonzero(mask)
    return ndimage.label(mask)[0] if is_binary else mask


def masks_to_tables(
    masks: Iterable[tuple[int, Array]],
    voxel: Array,
    to_ids: Callable[[Array], Array] | None,
    name: str,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Measure neurons and regions in (t, ZYX mask) pairs. Without `to_ids`, all ids are unknown."""
    neurons, regions = [], []
    for t, mask in masks:
        objects = mask if to_ids else _label_if_binary(mask)
        centres, boxes = _measure_objects(objects, f"{name} (t={t})")
        values = centres.index.to_numpy()
        ids = to_ids(values) if to_ids else np.full(len(values), UNKNOWN)
        owner = np.searchsorted(values, boxes["value"])
        points = build_points(t, ids, centres.to_numpy() * voxel)
        neurons.append(points.assign(neuron=np.arange(len(values))))
        pixels, slices = boxes[["x0", "y0", "x1", "y1"]].to_numpy(), boxes["z"].to_numpy()
        regions.append(build_regions(t, ids[owner], pixels, slices, voxel).assign(neuron=owner))
    return pd.concat(neurons, ignore_index=True), pd.concat(regions, ignore_index=True)
