"""OME-TIFF, in one file or many. The XML says which page of which file holds each plane."""

import math
from bisect import bisect_right
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

from cender.core.errors import CenderError
from cender.core.types import Array
from cender.io.axes import Image, Index, build_reader
from cender.io.recordings.common import (
    DamagedFile,
    FileKey,
    FilePool,
    choose_image,
    file_key,
    reporting_damage,
)
from cender.io.recordings.metadata import clean_names, describe_channel, with_times
from cender.io.recordings.tiff_pages import TiffPages, open_pages
from cender.io.units import to_rate, to_seconds, to_um

COMPANION = ".ome"


class PageRun(NamedTuple):
    """Successive planes on successive pages of one file."""

    plane: int
    planes: float  # infinite where they fill the file
    file: str
    page: int


@dataclass(frozen=True)
class OmePixels:
    name: str
    attributes: dict[str, str]
    sizes: dict[str, int]  # of the axes along which pages follow each other, slowest first
    runs: list[PageRun]
    files: tuple[Path, ...]
    channel_names: tuple[str, ...]
    times: list[float]  # none if the planes have no times


def _parse_times(pixels: ElementTree.Element, volumes: int) -> list[float]:
    """Return the time of each volume's earliest plane."""
    starts: dict[int, float] = {}
    for plane in pixels.iterfind("{*}Plane"):
        time = to_seconds(plane.get("DeltaT"), plane.get("DeltaTUnit", "s"))
        if math.isfinite(time) and (t := plane.get("TheT", "")).isdecimal():
            starts[int(t)] = min(time, starts.get(int(t), time))
    if 2 * len(starts) < volumes:
        return []
    return [starts.get(t, math.nan) for t in range(volumes)]


def _parse_pixels(image: ElementTree.Element, path: Path, uuid: str | None) -> OmePixels:
    pixels = image.findall("{*}Pixels")[0]
    stated = pixels.attrib
    sizes = {axis: int(stated[f"Size{axis}"]) for axis in stated["DimensionOrder"][:1:-1]}
    if (channel := pixels.find("{*}Channel")) is not None:
        sizes["C"] = max(sizes["C"] // int(channel.get("SamplesPerPixel", 1)), 1)
    runs = []
    for data in pixels.iterfind("{*}TiffData"):
        plane, link = 0, data.find("{*}UUID")
        for axis, size in sizes.items():
            plane = plane * size + int(data.get(f"First{axis}", 0))
        count = int(data.get("PlaneCount", data.get("NumPlanes", int("IFD" in data.attrib))))
        # By its UUID a file knows itself, even after it was renamed.
        file = path.name if link is None or link.text == uuid else link.get("FileName", path.name)
        runs.append(PageRun(plane, count or math.inf, file, int(data.get("IFD", 0))))
    runs = sorted(runs) or [PageRun(0, math.inf, path.name, 0)]
    files = tuple(path.parent / name for name in dict.fromkeys(run.file for run in runs))
    names = [describe_channel(c.get("Name"), c.get("Fluor")) for c in pixels.iterfind("{*}Channel")]
    channels, times = clean_names(names, sizes["C"]), _parse_times(pixels, sizes["T"])
    return OmePixels(image.get("Name", ""), dict(stated), sizes, runs, files, channels, times)


@lru_cache(maxsize=4)
def _read_metadata(file: FileKey) -> tuple[list[OmePixels], Path, bool]:
    """Return the images, the file that describes them, and whether it subdivides their axes."""
    path = file[0]
    if path.suffix == COMPANION:
        root = ElementTree.parse(path).getroot()
    else:
        with open_pages(path) as pages:
            root = ElementTree.fromstring(pages.file.ome_metadata or "")
    if (elsewhere := root.find("{*}BinaryOnly")) is not None:
        return _read_metadata(file_key(path.parent / elsewhere.attrib["MetadataFile"]))
    uuid, links = root.get("UUID"), {link.text for link in root.iterfind(".//{*}TiffData/{*}UUID")}
    if uuid is None and len(links) == 1 and path.suffix != COMPANION:
        uuid = links.pop()
    images = [_parse_pixels(image, path, uuid) for image in root.iterfind("{*}Image")]
    return images, path, root.find("{*}StructuredAnnotations//{*}Modulo") is not None


def _choose_image(path: Path, images: list[OmePixels], dataset: str | None) -> OmePixels:
    listed = [image for image in images if path.absolute() in image.files]
    if not listed:
        raise CenderError(
            f"{path} is not among the files that its OME metadata lists; give it back the name "
            "that it was saved with."
        )
    names = [image.name for image in listed]
    if not all(names) or len(set(names)) < len(names):
        names = [str(number) for number in range(len(listed))]
    return listed[choose_image(path, names, dataset, "separate images")]


def load_ome_tiff(path: Path, pool: FilePool[TiffPages], dataset: str | None) -> Image:
    images, described_in, subdivided = _read_metadata(file_key(path))
    pixels, pages = _choose_image(path, images, dataset), pool[path]
    stated, runs = pixels.attributes, pixels.runs
    first_run = next(run for run in runs if run.file == path.name)
    first = pages.page_at(pages.offset(first_run.page))
    shape, dtype = first.shape, first.dtype or pages.dtype

    def locate(plane: int) -> tuple[TiffPages, int]:
        run = runs[max(bisect_right(runs, plane, key=lambda run: run.plane) - 1, 0)]
        if not 0 <= plane - run.plane < run.planes:
            raise DamagedFile(path, f"its OME metadata has no page for plane {plane}")
        holder = pool[path.parent / run.file]
        return holder, holder.offset(run.page + plane - run.plane)

    def part(plane: int, index: Index) -> Array:
        holder, offset = locate(plane)
        return holder.read_page(offset, shape, dtype)[index]

    def verify() -> None:
        """Check the last plane of each file, and any gap."""
        stops = [*(run.plane for run in runs[1:]), math.prod(pixels.sizes.values())]
        spans = list(zip(runs, stops, strict=True))
        gaps = [stop for run, stop in spans if stop - run.plane > run.planes]
        for stop in [1, *gaps, *{run.file: stop for run, stop in spans}.values()]:
            holder, offset = locate(stop - 1)
            with reporting_damage(holder.path):
                holder.require_data(holder.page_at(offset))

    sizes = {axis: size for axis, size in pixels.sizes.items() if size != 1}
    x, y, z = (
        to_um(stated.get(f"PhysicalSize{a}"), stated.get(f"PhysicalSize{a}Unit", "µm"))
        for a in "XYZ"
    )
    files = (*pixels.files, *[described_in] * (described_in not in pixels.files))
    image = Image(
        str(path),
        (*sizes.values(), *shape),
        dtype,
        build_reader(list(sizes.values()), shape, dtype, part),
        ("Q" * len(sizes) if subdivided else "".join(sizes)) + first.axes,
        (x, y, z),
        "OME metadata",
        "OME-TIFF",
        files if len(files) > 1 else (path,),
        to_rate(stated.get("TimeIncrement"), stated.get("TimeIncrementUnit", "s")),
        verify=verify,
    )
    if subdivided:
        return image
    return with_times(replace(image, channel_names=pixels.channel_names), pixels.times)
