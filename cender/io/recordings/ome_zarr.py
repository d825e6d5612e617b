"""OME-Zarr 0.4 and 0.5 at full resolution, and plain Zarr arrays."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from cender.core.errors import CenderError
from cender.core.extras import import_extra
from cender.core.types import Array
from cender.io.axes import Image, Index
from cender.io.recordings.damage import damage_reported
from cender.io.recordings.hdf5 import axis_letters
from cender.io.recordings.listing import marked
from cender.io.recordings.parts import chosen
from cender.io.recordings.units import micrometres, per_second

ATTRIBUTE_FILES = ("zarr.json", ".zattrs")
LETTER_OF_TYPE = {"time": "t", "channel": "c"}
DEEPEST_IMAGE = 3  # a plate has rows, wells and fields


def _multiscale(node: Any) -> dict[str, Any] | None:
    return (node.attrs.get("ome", node.attrs).get("multiscales") or [None])[0]


def _images(node: Any, depth: int = DEEPEST_IMAGE) -> list[Any]:
    if hasattr(node, "shape") or _multiscale(node):
        return [node]
    children = sorted(node.members(), key=lambda member: member[0]) if depth else []
    return [i for name, child in children if name != "labels" for i in _images(child, depth - 1)]


def _array_image(path: Path, array: Any) -> Image:
    stated = array.metadata.to_dict()
    if "pickle" in str([stated.get(key) for key in ("filters", "compressor", "codecs")]).lower():
        raise CenderError(f"{path} holds pickled data, which could run code; save plain numbers.")

    def read(index: Index) -> Array:
        with damage_reported(path):
            return np.asarray(array[index])

    names = stated.get("dimension_names") or array.attrs.get("_ARRAY_DIMENSIONS", ())
    axes = axis_letters([str(name) for name in names]) or None
    image = Image(str(path), array.shape, array.dtype, read, axes, metadata="Zarr metadata")
    return replace(image, format="Zarr", files=(path / array.path,))


def _with_metadata(image: Image, multiscale: dict[str, Any]) -> Image:
    stated = [{"name": a} if isinstance(a, str) else a for a in multiscale.get("axes", "tczyx")]
    axes = axis_letters([LETTER_OF_TYPE.get(axis.get("type", ""), axis["name"]) for axis in stated])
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
    x, y, z = (micrometres(*steps.get(letter, (None, None))) for letter in "XYZ")
    return replace(
        image,
        axes=axes,
        voxel_size=(x, y, z),
        rate=per_second(*steps.get("T", (None, None))),
        metadata="OME-Zarr metadata",
        format="OME-Zarr",
    )


def zarr_image(path: Path, dataset: str | None) -> Image:
    zarr = import_extra("zarr", "zarr", f"Reading {path}")
    with damage_reported(path):
        root = zarr.open(store=zarr.storage.LocalStore(path, read_only=True), mode="r")
        if dataset is not None and not hasattr(root, "shape") and dataset in root:
            node = _images(root[dataset])[0]
        else:
            images = _images(root)
            node = images[chosen(path, [image.path for image in images], dataset, "images")]
        if hasattr(node, "shape") or not (multiscale := _multiscale(node)):
            return _array_image(path, node)
        image = _array_image(path, node[multiscale["datasets"][0]["path"]])
        attributes = marked(path / node.path, ATTRIBUTE_FILES) or path
        return _with_metadata(replace(image, files=(*image.files, attributes)), multiscale)
