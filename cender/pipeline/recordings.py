"""Whatever a user hands over as a recording."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from cender.core.errors import CenderError
from cender.core.paths import PathLike, as_path
from cender.core.types import Array, Recording
from cender.io.axes import Image, array_image, as_recording, checked_axes
from cender.io.recordings.doubts import check_depth
from cender.io.recordings.listing import names_recording
from cender.io.recordings.scan import corrected
from cender.io.recordings.sources import arranged, open_source, separate_recordings
from cender.pipeline.config import Config

RecordingSource = PathLike | Array


def is_recording(path: PathLike) -> bool:
    """Whether a path or glob names images, rather than a table or a folder of results."""
    return names_recording(as_path(path))


def recordings_in(source: RecordingSource, config: Config) -> list[RecordingSource]:
    """The separate recordings that `source` names."""
    if isinstance(source, np.ndarray):
        return [source]
    axes = config.axes and config.axes.upper()
    return [*separate_recordings(as_path(source), axes, config.reading)] or [source]


@contextmanager
def open_image(source: RecordingSource, config: Config) -> Iterator[Image]:
    """With the user's axes; the voxel size and the corrections of the scan are still to come."""
    axes = config.axes and checked_axes(config.axes)
    if isinstance(source, np.ndarray):
        yield arranged(array_image(source), axes, config.reading)
    else:
        with open_source(as_path(source), axes, config.reading) as image:
            yield image


def recording_of(image: Image, config: Config) -> Recording:
    recording = corrected(as_recording(image, None, config.voxel_size), config.reading)
    check_depth(recording, image.axes or "", told=bool(config.axes or config.reading.slices))
    require_channel(recording, "reference", config.channels.reference)
    return replace(recording, rate=config.rate or recording.rate)


@contextmanager
def open_recording(source: RecordingSource, config: Config) -> Iterator[Recording]:
    with open_image(source, config) as image:
        yield recording_of(image, config)


def require_channel(recording: Recording, role: str, channel: int) -> None:
    if channel >= recording.channels:
        raise CenderError(
            f"channels.{role}={channel}, but {recording.name} has {recording.channels} "
            "channel(s), counted from 0."
        )
