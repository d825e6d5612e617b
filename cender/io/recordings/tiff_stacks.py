"""Stacks in one TIFF file: ImageJ's, tifffile's, plain runs of pages and a few vendors' formats."""

import json
import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import tifffile

from cender.core.errors import CenderError
from cender.core.types import Array
from cender.io.axes import Image, Index, StatedVoxelSize, build_reader
from cender.io.recordings.common import DamagedFile, reporting_damage
from cender.io.recordings.metadata import clean_names, with_times
from cender.io.recordings.tiff_pages import TiffPages, capture_tiff_errors
from cender.io.units import to_rate, to_seconds, to_um

VENDORS = ("lsm", "stk", "fluoview", "sis", "scanimage")
IMAGEJ_COUNTS = {"T": "frames", "Z": "slices", "C": "channels"}

PlaneReader = Callable[[int], Array]


def _parse_description(page: tifffile.TiffPage) -> tuple[dict[str, Any], tuple[int, ...]]:
    text = page.shaped_description or ""
    if text.startswith("shape="):
        return {}, tuple(int(size) for size in text[6:].strip("(), ").split(","))
    stated = json.loads(text) if text else {}
    return stated, tuple(stated.get("shape", ()))


def _page_or_none(pages: TiffPages, offset: int) -> tifffile.TiffPage | None:
    with suppress(DamagedFile):
        return pages.page_at(offset)
    return None


def _build_contiguous_reader(pages: TiffPages, count: int) -> PlaneReader | None:
    """Read by position if all pixels are contiguous. ImageJ lists only one page over 4 GB."""
    first, (offsets, broken_at) = pages.first, pages.chain
    second = offsets[1] if len(offsets) > 1 else broken_at
    if not first.is_final:
        return None
    end = first.dataoffsets[0] + count * first.nbytes
    if 0 < second < end:
        # Past 4 GB, some writers' offsets wrap around and point into the pixels.
        wrapped = end > 2**32 and not pages.file.is_bigtiff
        page = _page_or_none(pages, second) if wrapped else first
        if page and page.shape == first.shape:
            return None
    return lambda n: pages.read_raw(
        first.dataoffsets[0] + n * first.nbytes, first.shape, pages.dtype
    )


def _count_repeats(pages: TiffPages, count: int) -> int:
    """Count the stacks like the one that the first page describes. People append one at a time."""
    offsets, broken_at = pages.chain
    described = pages.file.is_imagej or pages.file.is_shaped
    if broken_at and not (described and count > 1 and len(offsets) <= count):
        fix = "copy it again, or open it in Fiji and save the planes that are left"
        raise DamagedFile(pages.path, f"its length is unknown after page {len(offsets)}", fix)
    if len(offsets) == 1:
        return 1
    following = _page_or_none(pages, offsets[count if len(offsets) > count else 1])
    if following and following.is_reduced:
        return 1
    another = len(offsets) <= count and following and following.shaped_description
    if another or (len(offsets) > count and len(offsets) % count):
        raise CenderError(
            f"{pages.path} holds separate images of different sizes, or ones that list a single "
            "page each; save them as one hyperstack."
        )
    return max(len(offsets) // count, 1)


def _build_stack(pages: TiffPages, shape: tuple[int, ...], axes: str) -> Image:
    """`shape` is what the first page says of the stack that it begins."""
    first, dtype = pages.first, pages.dtype
    split = min(n for n in range(len(shape) + 1) if math.prod(shape[n:]) <= first.size)
    count, within = math.prod(shape[:split]), shape[split:]
    if math.prod(within) != first.size or not count:
        raise DamagedFile(pages.path, f"pages of {first.shape} do not make up its shape {shape}")
    repeats, described = _count_repeats(pages, count), _parse_description(first)[1]
    by_position = _build_contiguous_reader(pages, count) if repeats == 1 else None
    checked = {0}

    def by_page(number: int) -> Array:
        head = number - number % count
        if count > 1 and described and head not in checked:
            with reporting_damage(pages.path):
                if _parse_description(pages.page_at(pages.offset(head)))[1] != described:
                    raise CenderError(
                        f"{pages.path} holds separate images, not all of the shape {described}; "
                        "save them with one shape."
                    )
            checked.add(head)
        return pages.read_page(pages.offset(number), first.shape, dtype)

    plane, appended = by_position or by_page, (repeats,) * (repeats > 1)
    read = build_reader(
        (*appended, *shape[:split]), within, dtype, lambda n, i: plane(n).reshape(within)[i]
    )

    def verify() -> None:
        plane(repeats * count - 1)

    return Image(
        str(pages.path),
        (*appended, *shape),
        dtype,
        read,
        "Q" * len(appended) + axes,
        metadata="the file",
        format="BigTIFF" if pages.file.is_bigtiff else "TIFF",
        files=(pages.path,),
        verify=verify,
    )


def _read_imagej_voxel_size(stated: dict[str, Any], tags: tifffile.TiffTags) -> StatedVoxelSize:
    unit = stated.get("unit")

    def pixel(tag: str, unit: object) -> float | None:
        pixels, length = tags.valueof(tag, (0, 0))
        return to_um(length / pixels if pixels else None, unit)

    return (
        pixel("XResolution", unit),
        pixel("YResolution", stated.get("yunit", unit)),
        to_um(stated.get("spacing"), stated.get("zunit", unit)),
    )


def _read_imagej_channel_names(labels: Any, sizes: dict[str, int]) -> tuple[str, ...]:
    """A slice's label names its channel if all of that channel's slices have it, and no other."""
    labels = [labels] if isinstance(labels, str) else labels or []
    if "C" not in sizes or len(labels) != math.prod(sizes.values()):
        return ()
    planes = np.array(labels, object).reshape(list(sizes.values()))
    names = [set(channel.flat) for channel in np.split(planes, sizes["C"], [*sizes].index("C"))]
    if any(len(name) > 1 for name in names) or len(set().union(*names)) < len(names):
        return ()
    return clean_names([name.pop() for name in names], sizes["C"])


def _with_micromanager_info(image: Image, info: Any) -> Image:
    """Micro-Manager's separate image files keep each plane's metadata as ImageJ's Info."""
    with suppress(KeyError, TypeError, ValueError):
        stated = json.loads(info)
        image = with_times(image, [to_seconds(stated["ElapsedTime-ms"], "ms")])
        return replace(image, channel_names=clean_names([stated.get("Channel")], 1))
    return image


def _with_lsm_metadata(image: Image, stated: dict[str, Any]) -> Image:
    sizes = dict(zip(image.axes or "", image.shape, strict=True))
    names = (stated.get("ChannelColors") or {}).get("ColorNames", ())
    image = replace(image, channel_names=clean_names(names, sizes.get("C", 1)))
    times = stated.get("TimeStamps", ())
    return with_times(image, times) if np.shape(times) == (sizes.get("T", 1),) else image


def _load_imagej(pages: TiffPages) -> Image:
    stated, first = pages.file.imagej_metadata or {}, pages.first
    order = str(stated.get("order", "")).upper()[::-1]
    sizes = {
        axis: int(stated.get(IMAGEJ_COUNTS[axis], 1))
        for axis in (order if sorted(order) == sorted(IMAGEJ_COUNTS) else "TZC")
    }
    images, page_axes = int(stated.get("images", 1)), first.axes
    if first.shaped[0] > 1 and first.shaped[0] == sizes["C"]:  # as Bio-Formats writes samples
        sizes["C"], page_axes = 1, page_axes.replace("S", "C")
    elif first.shaped[-1] == sizes["C"] and images == sizes["T"] * sizes["Z"]:
        sizes["C"] = 1
    if math.prod(sizes.values()) == 1 and first.samplesperpixel == 1:
        sizes = {"I": images}
    sizes = {axis: size for axis, size in sizes.items() if size != 1}
    image = replace(
        _build_stack(pages, (*sizes.values(), *first.shape), "".join(sizes) + page_axes),
        voxel_size=_read_imagej_voxel_size(stated, first.tags),
        rate=to_rate(stated.get("finterval"), stated.get("tunit", "s")),
        metadata="ImageJ metadata",
        format="ImageJ TIFF",
        channel_names=_read_imagej_channel_names(stated.get("Labels"), sizes),
    )
    return _with_micromanager_info(image, stated.get("Info")) if len(image.shape) == 2 else image


def _load_vendor_stack(pages: TiffPages, vendor: str) -> Image:
    """Leave the vendor's layout to tifffile."""
    with capture_tiff_errors() as errors:
        series = pages.file.series[0]
    if errors:
        raise DamagedFile(pages.path, errors[0])
    first, shape = series.keyframe, series.shape
    split = min(n for n in range(len(shape) + 1) if math.prod(shape[n:]) <= first.size)

    def part(number: int, index: Index) -> Array:
        if series.dataoffset is not None:
            start = series.dataoffset + number * first.nbytes
            return pages.read_raw(start, shape[split:], series.dtype)[index]
        with reporting_damage(pages.path), capture_tiff_errors():
            if page := series[number]:
                pages.require_data(page)
            return series.asarray(key=number).reshape(shape[split:])[index]

    read = build_reader(shape[:split], shape[split:], series.dtype, part)
    image = Image(str(pages.path), shape, series.dtype, read, series.axes, metadata="the file")
    image = replace(image, format=f"TIFF ({vendor})", files=(pages.path,))
    return _with_lsm_metadata(image, pages.file.lsm_metadata or {}) if vendor == "lsm" else image


def load_stack(pages: TiffPages) -> Image:
    stated, shape = _parse_description(pages.first)
    if shape:
        unnamed = pages.first.axes.rjust(len(shape), "Q")
        if shape[-len(pages.first.shape) :] != pages.first.shape:
            unnamed = "Q" * len(shape)
        named = str(stated.get("axes", "")).upper()
        return _build_stack(pages, shape, named if len(named) == len(shape) else unnamed)
    if pages.file.is_imagej:
        return _load_imagej(pages)
    if vendor := next((vendor for vendor in VENDORS if getattr(pages.file, f"is_{vendor}")), None):
        return _load_vendor_stack(pages, vendor)
    return _build_stack(pages, pages.first.shape, pages.first.axes)
