"""Opening a path or an array as a recording, or as a behaviour movie."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from cender.config import Channels, Config
from cender.core.errors import CenderError
from cender.core.paths import PathLike, as_path, is_path
from cender.core.types import Array, Recording
from cender.io.axes import Image, as_recording, parse_axes, resolve_axes, wrap_array
from cender.io.recordings.listing import is_recording_path
from cender.io.recordings.slices import correct_scan
from cender.io.recordings.sources import arrange_image, check_depth, list_recordings, open_source
from cender.io.video import PIXEL_UNITS, VIDEO_SUFFIXES, open_video

RecordingSource = PathLike | Array


def is_recording(path: PathLike) -> bool:
    """Whether a path or glob names images, rather than a table or a folder of results."""
    return is_recording_path(as_path(path))


def split_recordings(source: RecordingSource, config: Config) -> list[RecordingSource]:
    """Return the separate recordings that `source` names."""
    if isinstance(source, np.ndarray):
        return [source]
    axes = config.axes and config.axes.upper()
    return [*list_recordings(as_path(source), axes, config.reading)] or [source]


@contextmanager
def open_image(source: RecordingSource, config: Config) -> Iterator[Image]:
    """Open the image with the user's axes. `image_to_recording` applies the other settings."""
    axes = config.axes and parse_axes(config.axes)
    if isinstance(source, np.ndarray):
        yield arrange_image(wrap_array(source), axes, config.reading)
    else:
        with open_source(as_path(source), axes, config.reading) as image:
            yield image


def image_to_recording(image: Image, config: Config) -> Recording:
    recording = correct_scan(as_recording(image, None, config.voxel_size), config.reading)
    check_depth(recording, image.axes or "", axes_given=bool(config.axes or config.reading.slices))
    require_channel(recording, "reference", config.channels.reference)
    return replace(recording, rate=config.rate or recording.rate)


@contextmanager
def open_recording(source: RecordingSource, config: Config) -> Iterator[Recording]:
    with open_image(source, config) as image:
        yield image_to_recording(image, config)


def require_channel(recording: Recording, role: str, channel: int) -> None:
    if channel >= recording.channels:
        raise CenderError(
            f"channels.{role}={channel}, but {recording.name} has {recording.channels} "
            "channel(s), counted from 0."
        )


def measured_channels(recording: Recording, channels: Channels) -> dict[str, int]:
    if channels.activity is None or recording.channels == 1:
        return {"reference": channels.reference}
    require_channel(recording, "activity", channels.activity)
    if channels.activity == channels.reference:
        raise CenderError(
            f"channels.reference and channels.activity are both {channels.reference}; set them "
            "apart, or channels.activity=null to measure one channel."
        )
    return {"reference": channels.reference, "activity": channels.activity}


@contextmanager
def _open_frames(source: RecordingSource, config: Config) -> Iterator[Recording]:
    if is_path(source) and as_path(source).suffix.lower() in VIDEO_SUFFIXES:
        with open_video(as_path(source)) as video:
            frames = min(len(video), config.reading.volumes or len(video))
            yield replace(video, shape=(frames, *video.shape[1:]))
    else:
        with open_image(source, config) as image:
            is_colour = len(image.shape) == 4 and image.shape[-1] in (3, 4)
            axes = "TYXC" if is_colour else "TYX" if len(image.shape) == 3 else None
            yield as_recording(image, None if resolve_axes(image, None) else axes, PIXEL_UNITS)


@contextmanager
def open_movie(source: RecordingSource, config: Config) -> Iterator[Recording]:
    """Open a movie as volumes of one slice. Fiji calls the frames of any plain stack slices."""
    with _open_frames(source, config) as movie:
        require_channel(movie, "reference", config.channels.reference)
        frames, channels, slices, *plane = movie.shape
        if min(frames, slices) > 1:
            raise CenderError(
                f"{movie.name} has {frames} volumes of {slices} slices; give the movie that shows "
                "the whole animal, with one image for each moment."
            )
        if slices > 1:
            stack = [movie.read(0, channel) for channel in range(channels)]
            movie = replace(
                movie,
                shape=(slices, channels, 1, *plane),
                read=lambda t, channel: stack[channel][t, None],
            )
        yield replace(movie, rate=config.rate or movie.rate)
