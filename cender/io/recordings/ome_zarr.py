"""OME-Zarr 0.4 and 0.5 at full resolution, and plain Zarr arrays."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from cender.core.errors import CenderError, import_extra
from cender.core.types import Array
from cender.io.axes import Image, Index
from cender.io.recordings.common import choose_image, reporting_damage
from cender.io.recordings.hdf5 import to_axis_letters
from cender.io.recordings.listing import find_file
from cender.io.recordings.metadata import clean_names
from cender.io.units import to_rate, to_um

ATTRIBUTE_FILES = ("zarr.json", ".zattrs")
LETTER_OF_TYPE = {"time": "t", "channel": "c"}
MAX_GROUP_DEPTH = 3  # a plate has rows, wells and fields


def _get_multiscale(node: Any) -> dict[str, Any] | None:
    return (node.attrs.get("ome", node.attrs).get("multiscales") or [None])[0]


def _read_channel_names(node: Any, image: Image) -> tuple[str, ...]:
    channels = (node.attrs.get("ome", node.attrs).get("omero") or {}).get("channels") or ()
    count = dict(zip(image.axes or "", image.shape, strict=False)).get("C", 1)
    return clean_names([channel.get("label") for channel in channels], count)


def _find_images(node: Any, depth: int = MAX_GROUP_DEPTH) -> list[Any]:
    if hasattr(node, "shape") or _get_multiscale(node):
        return [node]
    children = sorted(node.members(), key=lambda member: member[0]) if depth else []
    return [
        i for name, child in children if name != "labels" for i in _find_images(child, depth - 1)
    ]


def _load_array(path: Path, array: Any) -> Image:
    stated = array.metadata.to_dict()
    if "pickle" in str([stated.get(key) for key in ("filters", "compressor", "codecs")]).lower():
        raise CenderError(f"{path} holds pickled data, which could run code; save plain numbers.")

    def read(index: Index) -> Array:
        with reporting_damage(path):
            return np.asarray(array[index])

    names = stated.get("dimension_names") or array.attrs.get("_ARRAY_DIMENSIONS", ())
    axes = to_axis_letters([str(name) for name in names]) or None
    image = Image(str(path), array.shape, array.dtype, read, axes, metadata="Zarr metadata")
    return replace(image, format="Zarr", files=(path / array.path,))


def _with_metadata(image: Image, multiscale: dict[str, Any]) -> Image:
    stated = [{"name": a} if isinstance(a, str) else a for a in multiscale.get("axes", "tczyx")]
    names = [LETTER_OF_TYPE.get(axis.get("type", ""), axis["name"]) for axis in stated]
    axes = to_axis_letters(names)
    scales = [
        step["scale"]
        for level in (multiscale["datasets"][0], multiscale)
        for step in level.get("coordinateTransformations") or ()
        if "scale" in step
    ]
    steps = {
        letter: (math.prod(factors), axis.get("unit"))
        for letter, axis, factors in zip(axes, stated, zip(*scales, strict=True), strict=False)
    }
    x, y, z = (to_um(*steps.get(letter, (None, None))) for letter in "XYZ")
    return replace(
        image,
        axes=axes,
        voxel_size=(x, y, z),
        rate=to_rate(*steps.get("T", (None, None))),
        metadata="OME-Zarr metadata",
        format="OME-Zarr",
    )


def load_zarr(path: Path, dataset: str | None) -> Image:
    zarr = import_extra("zarr", "zarr", f"Reading {path}")
    with reporting_damage(path):
        root = zarr.open(store=zarr.storage.LocalStore(path, read_only=True), mode="r")
        if dataset is not None and not hasattr(root, "shape") and dataset in root:
            node = _find_images(root[dataset])[0]
        else:
            images = _find_images(root)
            node = images[choose_image(path, [image.path for image in images], dataset, "images")]
        if hasattr(node, "shape") or not (multiscale := _get_multiscale(node)):
            return _load_array(path, node)
        image = _load_array(path, node[multiscale["datasets"][0]["path"]])
        attributes = find_file(path / node.path, ATTRIBUTE_FILES) or path
        image = _with_metadata(replace(image, files=(*image.files, attributes)), multiscale)
        return replace(image, channel_names=_read_channel_names(node, image))
