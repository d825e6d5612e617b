"""Whatever a user hands over as a recording."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from cender.core.errors import CenderError
from cender.core.paths import PathLike, as_path
from cender.core.types import Array, Recording
from cender.io.axes import Image, array_image, as_recording
from cender.io.recordings.listing import names_recording
from cender.io.tiff import open_tiff
from cender.pipeline.config import Config

RecordingSource = PathLike | Array


def is_recording(path: PathLike) -> bool:
    """Whether a path or glob names images, rather than a table or a folder of results."""
    return names_recording(as_path(path))


def recordings_in(source: RecordingSource, config: Config) -> list[RecordingSource]:
    """The separate recordings that `source` names."""
    return [source]


@contextmanager
def open_image(source: RecordingSource) -> Iterator[Image]:
    if isinstance(source, np.ndarray):
        yield array_image(source)
    else:
        with open_tiff(as_path(source)) as image:
            yield image


@contextmanager
def open_recording(source: RecordingSource, config: Config) -> Iterator[Recording]:
    with open_image(source) as image:
        recording = as_recording(image, config.axes, config.voxel_size)
        require_channel(recording, "reference", config.channels.reference)
        files = () if isinstance(source, np.ndarray) else (as_path(source),)
        yield replace(recording, files=files)


def require_channel(recording: Recording, role: str, channel: int) -> None:
    if channel >= recording.channels:
        raise CenderError(
            f"channels.{role}={channel}, but {recording.name} has {recording.channels} "
            "channel(s), counted from 0."
        )
