"""From a path or glob, and the user's settings, to the image of one recording."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path

from cender.core.errors import CenderError
from cender.core.types import Recording
from cender.io.axes import FROM_USER, Image, resolve_axes, with_axes
from cender.io.recordings.common import FORMAT_NAMES, FilePool, unread_format_error
from cender.io.recordings.file_names import find_channel_files, keep_first_channel, warn_of_parts
from cender.io.recordings.grouping import FileGrouper
from cender.io.recordings.joining import join_images
from cender.io.recordings.listing import (
    WILDCARD,
    find_unread_file,
    list_members,
    list_skipped_files,
    list_skipped_folders,
)
from cender.io.recordings.slices import UnfinishedError, restore_slips, split_into_volumes
from cender.io.settings import ReadingSettings

MAX_DEPTH_UM = 200.0  # a worm is under 100 µm thick


log = logging.getLogger(__name__)


def check_depth(recording: Recording, axes: str, axes_given: bool) -> None:
    """Catch a plain stack that Fiji labelled wrongly. Axes that the user gave are trusted more."""
    volumes, _, slices, *_ = recording.shape
    fix = "if it is a run of z-stacks, give reading.slices= for each"
    if (depth := (slices - 1) * recording.voxel_size.z) > MAX_DEPTH_UM:
        problem = f"A volume of {recording.name} would be {slices} slices and {depth:.0f} µm deep"
        if not axes_given:
            raise CenderError(f"{problem}; {fix}. If it is that deep, give axes={axes}.")
        log.warning("%s; %s.", problem, fix)
    if slices == 1 < volumes and not axes_given:
        log.warning(
            "%s is read as %d volumes of one slice; %s. axes=%s silences this.",
            *(recording.name, volumes, fix, axes),
        )


def _warn_of_skipped(source: Path) -> None:
    if folders := list_skipped_folders(source):
        log.warning(
            "%d folder(s) of images in %s, such as %s, are not read, since there are image files "
            "beside them. A glob can name the folders alone.",
            *(len(folders), source, Path(folders[0]).name),
        )
    if files := list_skipped_files(source):
        log.warning(
            "%d file(s) in %s, such as %s, are not read, since there are images of another format "
            "beside them. A glob such as *%s names them alone.",
            *(len(files), source, Path(files[0]).name, Path(files[0]).suffix),
        )


def arrange_image(image: Image, given: str | None, reading: ReadingSettings) -> Image:
    """Apply the user's axes, cut a run of planes into volumes, and limit their number."""
    if reading.slices:
        image = split_into_volumes(image, given, reading)
    else:
        image = image if image.axes_from == FROM_USER else with_axes(image, given)
        image = restore_slips(image, reading)
    axes = resolve_axes(image, None) or ""
    if reading.volumes and "T" in axes and reading.volumes < image.shape[axes.index("T")]:
        shape = (reading.volumes if a == "T" else n for a, n in zip(axes, image.shape, strict=True))
        return replace(image, shape=tuple(shape), verify=lambda: None)
    return image


def _require_members(source: Path) -> list[str]:
    if found := list_members(source):
        return found
    if not source.is_dir() and not WILDCARD.search(str(source)):
        raise CenderError(f"{source} does not exist; check the path.")
    if unread := find_unread_file(source):
        raise unread_format_error(unread)
    raise CenderError(
        f"{source} {'holds' if source.is_dir() else 'matches'} no recording in {FORMAT_NAMES}; "
        "check the path, and export images of other formats as TIFF."
    )


def _join_channels(source: Path, parts: list[Image], names: tuple[str, ...], setting: str) -> Image:
    axes = resolve_axes(parts[0], None) or ""
    if any(size > 1 for axis, size in zip(axes, parts[0].shape, strict=False) if axis == "C"):
        raise CenderError(f"{parts[0].name} has channels of its own; omit {setting}.")
    try:
        image = join_images(parts, parts.__getitem__, axes.index("C") if "C" in axes else None, "C")
    except CenderError as error:
        lengths = {
            dict(zip(resolve_axes(p, None) or "", p.shape, strict=False)).get("T", 0) for p in parts
        }
        raise UnfinishedError(str(error), min(lengths)) if len(lengths) > 1 else error from None
    formats = " and ".join(dict.fromkeys(part.format for part in parts))
    described = f"{formats}, for each channel"
    return replace(image, name=str(source), format=described, channel_names=names)


def _load_channel_files(
    source: Path, given: str | None, reading: ReadingSettings, stack: ExitStack
) -> Image:
    given = given and given.removeprefix("C")
    grouper, words = FileGrouper(given, reading), reading.channel_files or ()
    parts = [
        arrange_image(grouper.combine(name, names, stack), given, reading.for_channel(channel))
        for channel, (name, names) in enumerate(find_channel_files(source, words))
    ]
    return _join_channels(source, parts, words, "reading.channel_files")


def _load_channel_datasets(
    source: Path, given: str | None, reading: ReadingSettings, stack: ExitStack
) -> Image:
    given, parts = given and given.removeprefix("C"), []
    for channel, name in enumerate(reading.datasets):
        one = reading.for_channel(channel).model_copy(update={"dataset": name})
        image = FileGrouper(given, one).combine(str(source), list_members(source), stack)
        parts.append(replace(arrange_image(image, given, one), name=f"{source} ({name})"))
    return _join_channels(source, parts, reading.datasets, "the other data sets")


@contextmanager
def open_source(source: Path, given: str | None, reading: ReadingSettings) -> Iterator[Image]:
    names = _require_members(source)
    _warn_of_skipped(source)
    with ExitStack() as stack:
        if reading.channel_files:
            yield _load_channel_files(source, given, reading, stack)
        elif len(reading.datasets) > 1:
            yield _load_channel_datasets(source, given, reading, stack)
        else:
            image = FileGrouper(given, reading).combine(str(source), names, stack)
            yield arrange_image(image, given, reading)


def list_recordings(source: Path, given: str | None, reading: ReadingSettings) -> list[Path]:
    """List the recordings if `source` has several. Their errors are raised when they are opened."""
    names = _require_members(source)
    if reading.channel_files:
        names = keep_first_channel(names, reading.channel_files)
    if reading.channel_files or len(reading.datasets) > 1:
        given = given and given.removeprefix("C")
    grouper = FileGrouper(given, reading)
    with suppress(CenderError), FilePool(grouper.open_member) as pool:
        if len(names) > 1 and not reading.join:
            names = grouper.deduplicate(names, pool)
            if len(names) > 1 and grouper.are_recordings(names, pool):
                _warn_of_skipped(source)
                warn_of_parts(names)
                return [Path(name) for name in names]
    return []
