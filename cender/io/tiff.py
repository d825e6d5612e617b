"""TIFF recordings, read a volume at a time."""

import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import tifffile

from cender.core.errors import CenderError, one_line
from cender.core.progress import progress
from cender.core.types import Array, Recording
from cender.io.axes import Image, Index

MICROMETRES_PER = {
    **dict.fromkeys(["um", "µm", "μm", "\\u00b5m", "micron", "microns", "micrometer"], 1.0),
    **{"nm": 1e-3, "nanometer": 1e-3, "mm": 1e3, "millimeter": 1e3, "cm": 1e4, "m": 1e6},
}
CLASSIC_TIFF_BYTES = 2**32 - 2**26

Sizes = tuple[float | None, float | None, float | None]


def _micrometres(length: object, unit: object) -> float | None:
    scale = MICROMETRES_PER.get(str(unit).lower())
    return round(float(str(length)) * scale, 6) if length and scale else None


def _imagej_voxel_size(file: tifffile.TiffFile) -> Sizes:
    metadata, tags = file.imagej_metadata or {}, file.pages.first.tags
    unit = metadata.get("unit")

    def pixel(tag: str, unit: object) -> float | None:
        pixels, length = tags.valueof(tag, (0, 0))
        return _micrometres(length / pixels if pixels else None, unit)

    return (
        pixel("XResolution", unit),
        pixel("YResolution", metadata.get("yunit", unit)),
        _micrometres(metadata.get("spacing"), metadata.get("zunit", unit)),
    )


def _ome_voxel_size(file: tifffile.TiffFile) -> Sizes:
    pixels = ElementTree.fromstring(file.ome_metadata or "").find(".//{*}Pixels")
    stated = {} if pixels is None else pixels.attrib
    x, y, z = (
        _micrometres(stated.get(f"PhysicalSize{a}"), stated.get(f"PhysicalSize{a}Unit", "µm"))
        for a in "XYZ"
    )
    return x, y, z


@contextmanager
def _damage_reported(path: Path) -> Iterator[None]:
    """tifffile logs much of the damage that it finds and then reads on; here it is an error."""
    faults: list[str] = []

    def note(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR or "missing" in record.getMessage().lower():
            faults.append(record.getMessage())
        return False

    tifffile.logger().addFilter(note)
    try:
        yield
    except (CenderError, MemoryError):
        raise
    except Exception as error:  # its codecs raise many kinds
        faults.append(one_line(error))
    finally:
        tifffile.logger().removeFilter(note)
    if faults:
        raise CenderError(
            f"{path} is no TIFF, or is damaged or cut short ({faults[0]}); export it as a TIFF."
        )


def _read_pages(file: tifffile.TiffFile, series: tifffile.TiffPageSeries, index: Index) -> Array:
    """`series.asarray()[index]`, reading only the pages that it needs."""
    per_page = series.keyframe.size
    split = min(n for n in range(series.ndim + 1) if math.prod(series.shape[n:]) <= per_page)
    numbers = np.arange(math.prod(series.shape[:split])).reshape(series.shape[:split])
    wanted = np.asarray(numbers[index[:split]])

    def read_into(page: Array, number: int) -> Array:
        if series.dataoffset is None:
            page[...] = series.asarray(key=number).reshape(page.shape)
        else:
            # By position, since an ImageJ file over 4 GB lists only its first page.
            file.filehandle.seek(series.dataoffset + number * series.keyframe.nbytes)
            file.filehandle.read_array(file.byteorder + series.dtype.char, per_page, out=page)
        return page

    whole = np.empty(series.shape[split:], series.dtype)
    shape = whole[index[split:]].shape
    planes = np.empty((wanted.size, *shape), series.dtype)
    for row, number in enumerate(wanted.ravel().tolist()):
        if shape == whole.shape:
            read_into(planes[row], number)  # a copy would take as long as the reading
        else:
            planes[row] = read_into(whole, number)[index[split:]]
    return planes.reshape(wanted.shape + shape)


def _describe(path: Path, file: tifffile.TiffFile) -> Image:
    if len(file.series) != 1:
        raise CenderError(
            f"{path} holds {len(file.series)} separate images; save them as one hyperstack."
        )
    series = file.series[0]
    if series.dataoffset and series.dataoffset + series.nbytes > file.filehandle.size:
        raise CenderError(f"{path} is cut short; copy or export it again.")

    def read(index: Index) -> Array:
        with _damage_reported(path):
            return _read_pages(file, series, index)

    image = Image(str(path), series.shape, series.dtype, read, series.axes, metadata="the file")
    if file.is_ome:
        return replace(image, voxel_size=_ome_voxel_size(file), metadata="OME metadata")
    if file.is_imagej:
        return replace(image, voxel_size=_imagej_voxel_size(file), metadata="ImageJ metadata")
    return image


@contextmanager
def open_tiff(path: Path) -> Iterator[Image]:
    if not path.is_file():
        problem = "is a folder" if path.is_dir() else "does not exist"
        raise CenderError(f"{path} {problem}; give the path of a TIFF recording.")
    with path.open("rb") as handle:
        with _damage_reported(path):
            file = tifffile.TiffFile(handle)
            image = _describe(path, file)
        with file:
            yield image


def write_hyperstack(path: Path, recording: Recording, rate: float) -> None:
    """A 16-bit ImageJ hyperstack, written without holding more than one volume."""
    volumes, channels, slices, rows, columns = recording.shape

    def planes() -> Iterator[Array]:
        for t in progress(range(volumes), "Writing the recording"):
            volume = np.stack([recording.read(t, channel) for channel in range(channels)], axis=1)
            yield from volume.reshape(-1, rows, columns)

    voxel = recording.voxel_size
    tifffile.imwrite(
        path,
        planes(),
        shape=(volumes, slices, channels, rows, columns),
        dtype=np.uint16,
        imagej=True,
        bigtiff=False,
        truncate=2 * math.prod(recording.shape) > CLASSIC_TIFF_BYTES,
        resolution=(1 / voxel.x, 1 / voxel.y),
        metadata={"axes": "TZCYX", "unit": "um", "spacing": voxel.z, "finterval": 1 / rate},
    )
