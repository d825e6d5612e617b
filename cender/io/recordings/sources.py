"""From a path or glob, and the user's settings, to the image of one recording."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path

from cender.core.errors import CenderError
from cender.io.axes import USER, Image, stored_axes, with_axes
from cender.io.reading import ReadingSettings
from cender.io.recordings.channel_files import channel_members, of_first_channel
from cender.io.recordings.doubts import warn_of_parts, warn_of_passed_over
from cender.io.recordings.flat import in_volumes
from cender.io.recordings.joining import joined
from cender.io.recordings.listing import WILDCARD, members
from cender.io.recordings.opener import Opener
from cender.io.recordings.parts import Pool


def arranged(image: Image, given: str | None, reading: ReadingSettings) -> Image:
    """With the user's axes, cut into volumes if it is flat, and no longer than was asked."""
    if reading.slices:
        image = in_volumes(image, given, reading)
    elif image.axes_from != USER:
        image = with_axes(image, given)
    axes = stored_axes(image, None) or ""
    if reading.volumes and "T" in axes and reading.volumes < image.shape[axes.index("T")]:
        shape = (reading.volumes if a == "T" else n for a, n in zip(axes, image.shape, strict=True))
        return replace(image, shape=tuple(shape), verify=lambda: None)
    return image


def _members(source: Path) -> list[str]:
    if found := members(source):
        return found
    if not source.is_dir() and not WILDCARD.search(str(source)):
        raise CenderError(f"{source} does not exist; check the path.")
    raise CenderError(
        f"{source} {'holds' if source.is_dir() else 'matches'} no recording in TIFF, HDF5, MATLAB, "
        "NWB, ND2 or Zarr; check the path, and export images of other formats as TIFF."
    )


def _as_channels(source: Path, parts: list[Image], setting: str) -> Image:
    axes = stored_axes(parts[0], None) or ""
    if any(size > 1 for axis, size in zip(axes, parts[0].shape, strict=False) if axis == "C"):
        raise CenderError(f"{parts[0].name} has channels of its own; omit {setting}.")
    image = joined(parts, parts.__getitem__, axes.index("C") if "C" in axes else None, "C")
    formats = " and ".join(dict.fromkeys(part.format for part in parts))
    return replace(image, name=str(source), format=f"{formats}, for each channel")


def _of_channel_files(
    source: Path, given: str | None, reading: ReadingSettings, stack: ExitStack
) -> Image:
    given = given and given.removeprefix("C")
    opener, words = Opener(given, reading), reading.channel_files or ()
    parts = [
        arranged(opener.whole(name, names, stack), given, reading)
        for name, names in channel_members(source, words)
    ]
    return _as_channels(source, parts, "reading.channel_files")


def _of_data_sets(
    source: Path, given: str | None, reading: ReadingSettings, stack: ExitStack
) -> Image:
    given, parts = given and given.removeprefix("C"), []
    for name in reading.datasets:
        one = reading.model_copy(update={"dataset": name})
        image = Opener(given, one).whole(str(source), members(source), stack)
        parts.append(replace(arranged(image, given, one), name=f"{source} ({name})"))
    return _as_channels(source, parts, "the other data sets")


@contextmanager
def open_source(source: Path, given: str | None, reading: ReadingSettings) -> Iterator[Image]:
    names = _members(source)
    warn_of_passed_over(source)
    with ExitStack() as stack:
        if reading.channel_files:
            yield _of_channel_files(source, given, reading, stack)
        elif len(reading.datasets) > 1:
            yield _of_data_sets(source, given, reading, stack)
        else:
            yield arranged(Opener(given, reading).whole(str(source), names, stack), given, reading)


def separate_recordings(source: Path, given: str | None, reading: ReadingSettings) -> list[Path]:
    """Empty unless `source` names several. What is wrong with one is left to its opening."""
    names = _members(source)
    if reading.channel_files:
        names = of_first_channel(names, reading.channel_files)
    if reading.channel_files or len(reading.datasets) > 1:
        given = given and given.removeprefix("C")
    opener = Opener(given, reading)
    with suppress(CenderError), Pool(opener.member) as pool:
        if len(names) > 1 and not reading.join:
            names = opener.distinct(names, pool)
            if len(names) > 1 and opener.are_whole(names, pool):
                warn_of_passed_over(source)
                warn_of_parts(names)
                return [Path(name) for name in names]
    return []
