"""What Micro-Manager's MMStack and NDTiff share: TIFF files and an index of their planes."""

import re
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import tifffile

from cender.core.errors import CenderError
from cender.core.types import Array
from cender.io.axes import Image
from cender.io.recordings.damage import Damage
from cender.io.recordings.parts import in_parts
from cender.io.recordings.tiff_pages import Pages, logged_faults
from cender.io.recordings.units import micrometres, per_second

Place = tuple[Any, ...]  # a file's name, then offsets in it
Planes = dict[tuple[int, ...], Place]  # by t, z and channel


def summary_of(pages: Pages) -> dict[str, Any]:
    with logged_faults():
        header = tifffile.read_micromanager_metadata(pages.file.filehandle, {"Summary"})
    return header.get("Summary", {})


def first_name(name: str) -> str:
    """Every 4 GB a new file is begun, with _1, _2, ... added to the name."""
    return re.sub(r"_[0-9]+(?=(\.ome)?\.tif$)", "", name)


def indexed_image(
    pages: Pages,
    planes: Planes,
    planned: list[int],
    plane: Callable[[Place], Array],
    facts: Callable[[Place], dict[str, Any]],
) -> Image:
    """`planned` is how many volumes, slices and channels the acquisition was to have."""
    path, shape, dtype, summary = pages.path, pages.first.shape, pages.dtype, summary_of(pages)
    first, last = min(planes), max(planes)
    sizes = np.maximum(np.max(list(planes), axis=0) + 1, planned).tolist()

    def numbered(number: int) -> Array:
        t, z, channel = map(int, np.unravel_index(number, sizes))
        if (t, z, channel) not in planes:
            fix = f"copy all its files, or give reading.volumes={t} if it was stopped there"
            raise Damage(path, f"volume {t} lacks slice {z} of channel {channel}", fix)
        return plane(planes[t, z, channel])

    def verify() -> None:
        ends = {place[0]: place for place in sorted(planes.values())}
        for place in ends.values():
            plane(place)
        if len(planes) < np.prod(sizes):
            numbered(next(n for n, key in enumerate(np.ndindex(*sizes)) if key not in planes))

    rate, stated = None, {}
    with suppress(CenderError, KeyError, TypeError, ValueError):  # a plane's notes are not vital
        stated = facts(planes[first])
        later = facts(planes[last[0], *first[1:]])
        elapsed = float(later["ElapsedTime-ms"]) - float(stated["ElapsedTime-ms"])
        rate = per_second(elapsed / max(last[0] - first[0], 1), "ms")
    pixel = micrometres(summary.get("PixelSize_um") or stated.get("PixelSizeUm"), "um")
    kept = {axis: size for axis, size in zip("TZC", sizes, strict=True) if size > 1}
    return Image(
        str(path),
        (*kept.values(), *shape),
        dtype,
        in_parts(list(kept.values()), shape, dtype, lambda number, i: numbered(number)[i]),
        "".join(kept) + pages.first.axes,
        (pixel, pixel, micrometres(summary.get("z-step_um"), "um")),
        "Micro-Manager metadata",
        rate=rate,
        verify=verify,
    )
