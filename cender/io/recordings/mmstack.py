"""Micro-Manager's image stack files: one or more for each stage position."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

import tifffile

from cender.io.axes import Image
from cender.io.recordings.damage import Damage
from cender.io.recordings.micromanager import Planes, first_name, indexed_image, summary_of
from cender.io.recordings.parts import Pool, Stamp, chosen, stamp
from cender.io.recordings.tiff_pages import Pages, logged_faults, open_pages

PLANE_TAG = 51123
INDEX_KEYS = ("ChannelIndex", "SliceIndex", "FrameIndex", "PositionIndex")


def is_mmstack(pages: Pages) -> bool:
    """Unlike tifffile's test, this holds for a file that a crash left without its index too."""
    return pages.first.is_micromanager and "Frames" in summary_of(pages)


def _index_map(path: Path) -> Iterator[list[int]]:
    """Channel, slice, frame, position and offset of each page."""
    with open_pages(path) as pages, logged_faults():
        header = tifffile.read_micromanager_metadata(pages.file.filehandle, {"IndexMap"})
        if len(header.get("IndexMap", ())):
            yield from (row for row in header["IndexMap"].tolist() if row[-1])
            return
        for offset in pages.chain.offsets:  # a crash leaves no map, but each page names its place
            with suppress(Damage, KeyError, TypeError, ValueError):
                stated = pages.page_at(offset).tags.valueof(PLANE_TAG)
                yield [*(int(stated[key]) for key in INDEX_KEYS), offset]


@lru_cache(maxsize=2)
def _mmstack_positions(files: tuple[Stamp, ...]) -> dict[int, Planes]:
    positions: dict[int, Planes] = defaultdict(dict)
    for path, *_ in files:
        with suppress(Damage):  # its planes are then reported as missing
            for channel, z, t, position, offset in _index_map(path):
                positions[position][t, z, channel] = path.name, offset
    return positions


def mmstack_image(path: Path, pool: Pool[Pages], dataset: str | None) -> Image:
    prefix, marker, _ = path.name.partition("_MMStack")
    siblings = [
        file
        for file in sorted(path.parent.iterdir())
        if file.name.startswith(prefix + marker) and file.suffix == path.suffix
    ]
    positions = _mmstack_positions(tuple(map(stamp, siblings if marker else [path])))
    names = {
        position: {place[0] for place in positions[position].values()} for position in positions
    }
    own = sorted(position for position in positions if path.name in names[position])
    if not own:
        raise Damage(path, "it lists no plane")
    position = own[chosen(path, [str(p) for p in own], dataset, "stage positions")]
    pages = pool[path]
    shape, dtype, summary = pages.first.shape, pages.dtype, summary_of(pages)
    image = indexed_image(
        pages,
        positions[position],
        [int(summary.get(key, 1)) for key in ("Frames", "Slices", "Channels")],
        lambda place: pool[path.with_name(place[0])].decoded(place[1], shape, dtype),
        lambda place: pool[path.with_name(place[0])].page_at(place[1]).tags[PLANE_TAG].value,
    )
    unreadable = {file.name for file in siblings}.difference(*names.values())
    mine = {name for name in unreadable if first_name(name) == first_name(path.name)}
    files = tuple(map(path.with_name, sorted(names[position] | mine)))
    return replace(image, format="Micro-Manager MMStack", files=files)
