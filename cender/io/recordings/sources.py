"""From a path or glob, and the user's settings, to the image of one recording."""

import logging
import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path

from cender.core.errors import CenderError
from cender.core.types import Recording
from cender.io.axes import FROM_USER, Image, resolve_axes, with_axes
from cender.io.recordings.common import FilePool
from cender.io.recordings.file_names import AXIS_WORDS, find_channel_files, keep_first_channel
from cender.io.recordings.grouping import FileGrouper
from cender.io.recordings.joining import join_images
from cender.io.recordings.listing import (
    WILDCARD,
    list_members,
    list_skipped_folders,
    strip_common_folder,
)
from cender.io.recordings.slices import split_into_volumes
from cender.io.settings import ReadingSettings

MAX_DEPTH_UM = 200.0  # µm; a worm is under 100 thick
COLOUR_WORDS = "red|green|e?gfp|(?:tag)?rfp|gcamp|mcherry"

log = logging.getLogger(__name__)


def check_depth(recording: Recording, axes: str, told: bool) -> None:
    """Fiji calls the planes of any plain stack slices, or frames. `told`: the user named them."""
    volumes, _, slices, *_ = recording.shape
    fix = "if it is a run of z-stacks, give reading.slices= for each"
    if (depth := (slices - 1) * recording.voxel_size.z) > MAX_DEPTH_UM:
        doubt = f"A volume of {recording.name} would be {slices} slices and {depth:.0f} µm deep"
        if not told:
            raise CenderError(f"{doubt}; {fix}. If it is that deep, give axes={axes}.")
        log.warning("%s; %s.", doubt, fix)
    if slices == 1 < volumes and not told:
        log.warning(
            "%s is read as %d volumes of one slice; %s. axes=%s silences this.",
            *(recording.name, volumes, fix, axes),
        )


def _warn_of_skipped_folders(source: Path) -> None:
    if folders := list_skipped_folders(source):
        log.warning(
            "%d folder(s) of images in %s, such as %s, are not read, since there are image files "
            "beside them. A glob can name the folders alone.",
            *(len(folders), source, Path(folders[0]).name),
        )


def _find_similar_pair(words: str, names: Sequence[str]) -> tuple[str, str] | None:
    pattern, seen = re.compile(rf"(?<![a-z])(?:{words})(?![a-z])"), dict[str, str]()
    for name in strip_common_folder(names):
        if (first := seen.setdefault(pattern.sub("*", name.lower()), name)) != name:
            return first, name
    return None


def _counter_pattern(axis: str) -> str:
    return f"(?:{'|'.join(word for word in AXIS_WORDS if AXIS_WORDS[word] == axis)})[-_ ]?[0-9]+"


def _warn_of_parts(names: Sequence[str]) -> None:
    """Of recordings that are about to be analysed one by one."""
    for words, kind, fix in (
        (f"{_counter_pattern('C')}|{COLOUR_WORDS}", "channels", "reading.channel_files="),
        (_counter_pattern("T"), "successive parts", "reading.join=true"),
    ):
        if pair := _find_similar_pair(words, names):
            log.warning(
                "%s and %s are taken as separate recordings. If they are %s of one, add %s.",
                *(*pair, kind, fix),
            )


def arrange_image(image: Image, given: str | None, reading: ReadingSettings) -> Image:
    """With the user's axes, cut into volumes if it is flat, and no longer than was asked."""
    if reading.slices:
        image = split_into_volumes(image, given, reading)
    elif image.axes_from != FROM_USER:
        image = with_axes(image, given)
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
    raise CenderError(
        f"{source} {'holds' if source.is_dir() else 'matches'} no recording in TIFF, HDF5, MATLAB, "
        "NWB, ND2 or Zarr; check the path, and export images of other formats as TIFF."
    )


def _join_channels(source: Path, parts: list[Image], setting: str) -> Image:
    axes = resolve_axes(parts[0], None) or ""
    if any(size > 1 for axis, size in zip(axes, parts[0].shape, strict=False) if axis == "C"):
        raise CenderError(f"{parts[0].name} has channels of its own; omit {setting}.")
    image = join_images(parts, parts.__getitem__, axes.index("C") if "C" in axes else None, "C")
    formats = " and ".join(dict.fromkeys(part.format for part in parts))
    return replace(image, name=str(source), format=f"{formats}, for each channel")


def _load_channel_files(
    source: Path, given: str | None, reading: ReadingSettings, stack: ExitStack
) -> Image:
    given = given and given.removeprefix("C")
    opener, words = FileGrouper(given, reading), reading.channel_files or ()
    parts = [
        arrange_image(opener.whole(name, names, stack), given, reading)
        for name, names in find_channel_files(source, words)
    ]
    return _join_channels(source, parts, "reading.channel_files")


def _load_channel_datasets(
    source: Path, given: str | None, reading: ReadingSettings, stack: ExitStack
) -> Image:
    given, parts = given and given.removeprefix("C"), []
    for name in reading.datasets:
        one = reading.model_copy(update={"dataset": name})
        image = FileGrouper(given, one).whole(str(source), list_members(source), stack)
        parts.append(replace(arrange_image(image, given, one), name=f"{source} ({name})"))
    return _join_channels(source, parts, "the other data sets")


@contextmanager
def open_source(source: Path, given: str | None, reading: ReadingSettings) -> Iterator[Image]:
    names = _require_members(source)
    _warn_of_skipped_folders(source)
    with ExitStack() as stack:
        if reading.channel_files:
            yield _load_channel_files(source, given, reading, stack)
        elif len(reading.datasets) > 1:
            yield _load_channel_datasets(source, given, reading, stack)
        else:
            yield arrange_image(
                FileGrouper(given, reading).whole(str(source), names, stack), given, reading
            )


def list_recordings(source: Path, given: str | None, reading: ReadingSettings) -> list[Path]:
    """Empty unless `source` names several. What is wrong with one is left to its opening."""
    names = _require_members(source)
    if reading.channel_files:
        names = keep_first_channel(names, reading.channel_files)
    if reading.channel_files or len(reading.datasets) > 1:
        given = given and given.removeprefix("C")
    opener = FileGrouper(given, reading)
    with suppress(CenderError), FilePool(opener.member) as pool:
        if len(names) > 1 and not reading.join:
            names = opener.distinct(names, pool)
            if len(names) > 1 and opener.are_whole(names, pool):
                _warn_of_skipped_folders(source)
                _warn_of_parts(names)
                return [Path(name) for name in names]
    return []
