"""Zeiss's CZI. Each plane is stored as one or more tiles, which pylibCZIrw decodes."""

import math
import struct
from collections import defaultdict
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any, BinaryIO
from xml.etree import ElementTree

import numpy as np

from cender.core.errors import CenderError, import_extra
from cender.core.types import Array
from cender.io.axes import Image, Index, build_reader
from cender.io.recordings.common import (
    DamagedFile,
    FileKey,
    choose_image,
    file_key,
    reporting_damage,
)
from cender.io.recordings.metadata import clean_names, describe_channel, with_times
from cender.io.units import to_rate, to_um

CZI_SIGNATURE = b"ZISRAWFILE"
PLANE_AXES, SCENE = "TCZ", "S"
PIXEL_TYPES = {"Gray8": "u1", "Gray16": "u2", "Gray32Float": "f4"}
DIMENSIONS = "Metadata/Information/Image/Dimensions"
# The primary file's id, this file's id and part number, and where the attachments are listed.
FILE_HEADER = struct.Struct("<48x16s16si20xq")
ATTACHMENT_ENTRY = struct.Struct("<12xq20x8s80x")  # its position and type
SEGMENT_HEADER_BYTES, ATTACHMENT_HEADER_BYTES = 32, 256

Box = tuple[int, int, int, int]  # x, y, width, height
Planes = dict[tuple[int, ...], list[Box]]  # by t, channel and z, as the file numbers them


@dataclass(frozen=True)
class Series:
    place: dict[str, int]  # its scene, view, phase and so on
    planes: Planes


@dataclass(frozen=True)
class Contents:
    series: dict[str, Series]
    pixel_types: dict[int, str]  # by channel
    metadata: ElementTree.Element


def _open(path: Path) -> Any:
    return import_extra("pylibCZIrw.czi", "czi", f"Reading {path}").open_czi(str(path))


def _bounds(tiles: list[Box]) -> Box:
    x, y = (min(tile[axis] for tile in tiles) for axis in (0, 1))
    right, bottom = (max(tile[axis] + tile[axis + 2] for tile in tiles) for axis in (0, 1))
    return x, y, right - x, bottom - y


def _split_tiles(planes: Planes) -> list[Planes]:
    """Tiles that touch make one picture. If none do, they are separate positions."""
    fullest = max(planes.values(), key=len)
    tiles = list(dict.fromkeys(fullest))
    starts, sizes = np.hsplit(np.array(tiles), 2)
    reaches = (starts[:, None] <= starts + sizes).all(axis=2)
    if len(tiles) == 1 or (reaches & reaches.T).sum() > len(tiles):
        return [planes]
    return [{key: [tile] for key, boxes in planes.items() if tile in boxes} for tile in tiles]


def _name_series(places: list[dict[str, int]], metadata: ElementTree.Element) -> list[str]:
    """Use the scenes' names or numbers, and letters too if anything else tells them apart."""
    axes = [axis for axis in places[0] if len({place.get(axis) for place in places}) > 1]
    if not set(axes) <= {SCENE}:
        return ["_".join(f"{axis}{place.get(axis, 0)}" for axis in axes) for place in places]
    scenes = metadata.iterfind(f"{DIMENSIONS}/S/Scenes/Scene")
    named = {scene.get("Index"): scene.get("Name", "") for scene in scenes}
    numbers = [str(place.get(SCENE, 0)) for place in places]
    names = [named.get(number, "") for number in numbers]
    return names if all(names) and len(set(names)) == len(names) else numbers


@lru_cache(maxsize=2)
def _index(file: FileKey) -> Contents:
    found: dict[tuple[tuple[str, int], ...], Planes] = defaultdict(lambda: defaultdict(list))
    types = {}

    def add(_: int, block: Any) -> bool:
        box, place = block.logicalRect, block.coordinate.to_dict()
        if (box.w, box.h) == (block.physicalSize.w, block.physicalSize.h):  # not of the pyramid
            key = tuple(place.pop(axis, 0) for axis in PLANE_AXES)
            found[tuple(sorted(place.items()))][key].append((box.x, box.y, box.w, box.h))
            types[key[1]] = block.pixelType.name
        return True

    with _open(file[0]) as reader:
        reader.enumerate_subblocks(add)
        metadata = ElementTree.Element("ImageDocument")
        with suppress(RuntimeError):  # it has none
            metadata = ElementTree.fromstring(reader.raw_metadata)
    series = [
        Series(dict(place) | {"M": tile}, dict(part))
        for place, planes in sorted(found.items())
        for tile, part in enumerate(_split_tiles(planes))
    ]
    names = _name_series([one.place for one in series], metadata) if series else []
    return Contents(dict(zip(names, series, strict=True)), types, metadata)


def _read_header(file: BinaryIO) -> tuple[Any, ...]:
    return FILE_HEADER.unpack(file.read(FILE_HEADER.size))


def _require_one_file(path: Path) -> None:
    """pylibCZIrw would look for the other files' planes in this one."""
    with path.open("rb") as file:
        primary, _, part, _ = _read_header(file)
    with suppress(OSError, struct.error), path.with_stem(f"{path.stem}(1)").open("rb") as file:
        its_primary, _, its_part, _ = _read_header(file)
        part = part or (its_primary == primary and its_part)
    if part:
        raise CenderError(f"{path} is a CZI in several files; save it as one file in ZEN.")


def _read_time_stamps(path: Path) -> Array:
    """Read the attachment that has each volume's seconds, which pylibCZIrw does not offer."""
    with suppress(OSError, ValueError, struct.error), path.open("rb") as file:
        if directory := _read_header(file)[-1]:
            file.seek(directory + SEGMENT_HEADER_BYTES)
            (count,) = struct.unpack("<i", file.read(ATTACHMENT_HEADER_BYTES)[:4])
            for _ in range(count):
                position, kind = ATTACHMENT_ENTRY.unpack(file.read(ATTACHMENT_ENTRY.size))
                if kind.rstrip(b"\0") == b"CZTIMS":
                    file.seek(position + SEGMENT_HEADER_BYTES + ATTACHMENT_HEADER_BYTES)
                    _, stamps = struct.unpack("<ii", file.read(8))
                    return np.frombuffer(file.read(min(8 * max(stamps, 0), 2**27)), "<f8")
    return np.empty(0)


def _with_metadata(image: Image, metadata: ElementTree.Element, channels: int) -> Image:
    x, y, z = (
        to_um(metadata.findtext(f"Metadata/Scaling/Items/Distance[@Id='{axis}']/Value"), "m")
        for axis in "XYZ"
    )
    names = [
        describe_channel(channel.get("Name"), channel.findtext("Fluor"))
        for channel in metadata.iterfind(f"{DIMENSIONS}/Channels/Channel")
    ]
    return replace(
        image,
        voxel_size=(x, y, z),
        rate=to_rate(metadata.findtext(f"{DIMENSIONS}/T/Positions/Interval/Increment"), "s"),
        channel_names=clean_names(names, channels),
    )


def load_czi(path: Path, dataset: str | None, stack: ExitStack) -> Image:
    _require_one_file(path)
    contents = _index(file_key(path))
    names = list(contents.series)
    series = contents.series[names[choose_image(path, names, dataset, "scenes or other series")]]
    planes, types, scene = series.planes, contents.pixel_types, series.place.get(SCENE)
    if not set(types.values()) <= set(PIXEL_TYPES):
        raise CenderError(
            f"{path} holds colour or complex pixels; export its channels as OME-TIFF."
        )
    reader = stack.enter_context(_open(path))
    dtype = np.result_type(*(PIXEL_TYPES[kind] for kind in types.values()))
    keys, fullest = np.array(list(planes)), max(planes.values(), key=len)
    lowest = keys.min(axis=0)
    sizes, within = (keys.max(axis=0) - lowest + 1).tolist(), _bounds(fullest)[:1:-1]

    def locate(number: int) -> tuple[tuple[int, ...], Box]:
        t, channel, z = place = np.unravel_index(number, sizes)
        key = tuple((lowest + place).tolist())
        tiles = planes.get(key, [])
        if (
            len(tiles) < len(fullest) or _bounds(tiles)[:1:-1] != within
        ):  # it would be read as zeros
            fix = f"copy it again, or give reading.volumes={t} if it was stopped there"
            raise DamagedFile(path, f"volume {t} lacks slice {z} of channel {channel}", fix)
        return key, _bounds(tiles)

    def part(number: int, index: Index) -> Array:
        key, box = locate(number)
        place = series.place | dict(zip(PLANE_AXES, key, strict=True))
        with reporting_damage(path):
            return reader.read(box, place, scene, pixel_type=types[key[1]])[..., 0][index]

    def verify() -> None:
        for number in range(math.prod(sizes)):
            locate(number)
        part(math.prod(sizes) - 1, ())

    outer = {axis: size for axis, size in zip(PLANE_AXES, sizes, strict=True) if size > 1}
    read = build_reader(list(outer.values()), within, dtype, part)
    image = Image(str(path), (*outer.values(), *within), dtype, read, "".join(outer) + "YX")
    image = replace(image, metadata="CZI metadata", format="CZI", files=(path,), verify=verify)
    image, stamps = _with_metadata(image, contents.metadata, sizes[1]), _read_time_stamps(path)
    return with_times(image, stamps) if len(stamps) == sizes[0] else image
