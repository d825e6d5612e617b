"""Leica's LIF: a project of series, each stored as a block of planes."""

import math
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from cender.core.errors import CenderError, import_extra
from cender.core.types import Array
from cender.io.axes import Image, Index, build_reader
from cender.io.recordings.common import DamagedFile, choose_image, reporting_damage
from cender.io.recordings.metadata import clean_names, with_times
from cender.io.units import to_rate, to_um

TILE = "M"
DIMENSION_IDS = {"X": 1, "Y": 2, "Z": 3, "T": 4}
DESCRIPTION = "Data/Image/ImageDescription"


def is_lif(start: bytes) -> bool:
    return start[:4] == b"p\0\0\0" and start[8:9] == b"*"


def _choose_series(path: Path, file: Any, dataset: str | None) -> tuple[Any, int]:
    """Return a series and one of its tiles. The tiles of `Scan` are named `Scan/0` and so on."""
    images = [image for image in file.images if not image.is_flim]
    names = [image.path for image in images]
    if len(set(names)) < len(names):
        names = [str(number) for number in range(len(names))]
    choices = {
        name if TILE not in image.sizes else f"{name}/{tile}": (image, tile)
        for name, image in zip(names, images, strict=True)
        for tile in range(image.sizes.get(TILE, 1))
    }
    image, tile = [*choices.values()][choose_image(path, [*choices], dataset, "series or tiles")]
    stored = [e.get("Name") for e in file.xml_element.iterfind(".//Element/Data/Image/../..")]
    if stored.count(image.name) > sum(other.name == image.name for other in images):
        # Before 2026.10, liffile keeps only the last of them.
        raise CenderError(f"{path} has several series named {image.name}; rename them in LAS X.")
    return image, tile


def _read_step(series: Element, axis: str) -> tuple[float | None, str | None]:
    """Return the step along an axis, and its unit. `Length` is from first to last."""
    found = series.find(f"{DESCRIPTION}/Dimensions/*[@DimID='{DIMENSION_IDS[axis]}']")
    if found is None or (steps := int(found.attrib["NumberOfElements"]) - 1) < 1:
        return None, None
    return float(found.attrib["Length"]) / steps, found.get("Unit")


def _read_dyes(series: Element) -> list[str]:
    """Return the channels' dyes. Their colours on the screen say nothing of them."""
    channels = sorted(
        series.iterfind(f"{DESCRIPTION}/Channels/ChannelDescription"),
        key=lambda channel: int(channel.attrib["BytesInc"]),
    )
    dyes = [channel.findtext("ChannelProperty[Key='DyeName']/Value", "") for channel in channels]
    if not any(dyes):  # older files name the dye of each detector, in each step of a scan
        settings = series.findall(".//LDM_Block_Sequential_List/ATLConfocalSettingDefinition")
        dyes = []
        for step in settings or series.findall(".//ATLConfocalSettingDefinition")[:1]:
            bands = {
                band.get("Channel"): band.get("DyeName", "") for band in step.iter("MultiBand")
            }
            active = step.iterfind(".//Detector[@IsActive='1']")
            dyes += [bands.get(detector.get("Channel"), "") for detector in active]
    return [dye.removeprefix("Leica/") for dye in dyes]


def _read_times(series: Any, loops: dict[str, int], tile: int) -> Array:
    """Return each volume's first time stamp. There is one for each plane, in the order stored."""
    axes = "".join(axis for axis in loops if axis != TILE)
    # Planes are stored in the order of their scan only if time is the slowest axis.
    with suppress(AttributeError, KeyError, ValueError):
        if "T" not in axes[1:]:
            seconds = series.timestamps.astype(float).reshape(list(loops.values())) / 1000
            seconds = seconds[tuple(tile if axis == TILE else slice(None) for axis in loops)]
            return seconds.reshape(loops.get("T", 1), -1).min(axis=1)
    return np.empty(0)


def load_lif(path: Path, dataset: str | None, stack: ExitStack) -> Image:
    file = stack.enter_context(import_extra("liffile", "lif", f"Reading {path}").LifFile(path))
    series, tile = _choose_series(path, file, dataset)
    if any(len(axis) > 1 for axis in series.sizes):
        raise CenderError(f"{path} has channels along two axes; export the series as OME-TIFF.")
    try:
        stored_bytes = series.memory_block.size
    except KeyError:
        raise DamagedFile(path, f"the pixels of {series.name} are missing") from None
    within = series.frames.frame_sizes
    loops = {axis: size for axis, size in series.sizes.items() if axis not in within}
    outer = {axis: size for axis, size in loops.items() if axis != TILE}
    plane_bytes = math.prod(within.values()) * series.dtype.itemsize

    def part(number: int, index: Index) -> Array:
        steps = map(int, np.unravel_index(number, [1, *outer.values()])[1:])
        place = dict(zip(outer, steps, strict=True))
        place = {axis: place.get(axis, tile) for axis in loops}
        stored = int(np.ravel_multi_index([0, *place.values()], [1, *loops.values()]))
        if (stored + 1) * plane_bytes > stored_bytes:  # liffile would read on into the next series
            fix = "copy it again, or give reading.volumes= if it was stopped"
            raise DamagedFile(path, f"{series.name} ends before its last plane", fix)
        with reporting_damage(path):
            return series.frame(**place)[index]

    def verify() -> None:
        part(math.prod(outer.values()) - 1, ())

    sizes, stated = outer | within, series.xml_element
    x, y, z = (to_um(*_read_step(stated, axis)) for axis in "XYZ")
    image = Image(
        str(path),
        tuple(sizes.values()),
        series.dtype,
        build_reader(list(outer.values()), list(within.values()), series.dtype, part),
        "".join(axis if axis.isascii() else "Q" for axis in sizes),
        (x, y, z),
        "LIF metadata",
        f"LIF ({series.path})",
        (path,),
        to_rate(*_read_step(stated, "T")),
        verify=verify,
        channel_names=clean_names(_read_dyes(stated), sizes.get("C", 1)),
    )
    return with_times(image, _read_times(series, loops, tile))
