"""Opening a path or an array as a recording, or as a behaviour movie."""

from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace

import numpy as np

from cender.acquisition.channels import choose_by_names, is_indicator
from cender.acquisition.sample import Sample
from cender.acquisition.slips import check_slips
from cender.config import Channels, Config
from cender.core.errors import CenderError
from cender.core.paths import PathLike, as_path, is_path
from cender.core.results import Finding
from cender.core.types import Array, Recording
from cender.io.axes import Image, as_recording, parse_axes, resolve_axes, wrap_array
from cender.io.recordings.listing import is_recording_path
from cender.io.recordings.slices import (
    PartialVolumeError,
    UnfinishedError,
    correct_scan,
    split_view,
)
from cender.io.recordings.sources import arrange_image, check_depth, list_recordings, open_source
from cender.io.tables import TRACE_ROLES
from cender.io.video import PIXEL_UNITS, VIDEO_SUFFIXES, open_video

RecordingSource = PathLike | Array
USUAL_VOXEL = (0.4, 0.4, 1.5)  # good enough for finding a slip, where the file states none


class SlipError(CenderError):
    """Planes that do not make whole volumes, with the `finding` of where they slipped."""

    def __init__(self, name: str, finding: Finding) -> None:
        super().__init__(name, finding)  # both, so that it can come back from a worker
        self.finding = finding

    def __str__(self) -> str:
        return f"The planes of {self.args[0]} do not make whole volumes. {self.finding.message}"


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
def _open_arranged(source: RecordingSource, config: Config) -> Iterator[Image]:
    axes = config.axes and parse_axes(config.axes)
    if isinstance(source, np.ndarray):
        yield arrange_image(wrap_array(source), axes, config.reading)
    else:
        with open_source(as_path(source), axes, config.reading) as image:
            yield image


def _limit_volumes(config: Config, volumes: int | None) -> Config:
    reading = config.reading.model_copy(update={"volumes": volumes})
    return config.model_copy(update={"reading": reading})


def _explain_partial_volume(
    error: PartialVolumeError, source: RecordingSource, config: Config
) -> CenderError:
    """Look in the whole volumes for where the planes fell out of step, if they did."""
    whole = _limit_volumes(config, error.volumes)
    reading = whole.reading
    with suppress(CenderError), _open_arranged(source, whole) as image:
        voxel = config.voxel_size or (image.voxel_size if all(image.voxel_size) else USUAL_VOXEL)
        sample = Sample(as_recording(image, None, voxel))
        if reading.reversed == "none" and (
            found := check_slips(sample, reading, error.spare_planes)
        ):
            return SlipError(image.name, found)
    return error


@contextmanager
def open_image(source: RecordingSource, config: Config) -> Iterator[Image]:
    """Open the image with the user's axes. `image_to_recording` applies the other settings."""
    with ExitStack() as stack:
        try:
            image = stack.enter_context(_open_arranged(source, config))
        except PartialVolumeError as error:
            raise _explain_partial_volume(error, source, config) from None
        yield image


def image_to_recording(image: Image, config: Config) -> Recording:
    recording = split_view(as_recording(image, None, config.voxel_size), config.reading.split)
    recording = correct_scan(recording, config.reading)
    check_depth(recording, image.axes or "", axes_given=bool(config.axes or config.reading.slices))
    require_channel(recording, "reference", config.channels.reference)
    if config.rate:  # it overrules the file's own times too
        return replace(recording, rate=config.rate, read_times=lambda: None)
    return recording


@contextmanager
def open_recording(source: RecordingSource, config: Config) -> Iterator[Recording]:
    with open_image(source, config) as image:
        yield image_to_recording(image, config)


@contextmanager
def open_growing(
    source: RecordingSource, config: Config, volumes: int | None = None
) -> Iterator[Recording]:
    """Open a recording that is still being written, as far as its volumes are complete."""
    with ExitStack() as stack:
        try:
            image = stack.enter_context(_open_arranged(source, _limit_volumes(config, volumes)))
        except UnfinishedError as error:
            if not error.volumes or (volumes and error.volumes >= volumes):
                raise
            recording = stack.enter_context(open_growing(source, config, error.volumes))
        else:
            recording = image_to_recording(image, config)
        yield recording


def require_channel(recording: Recording, role: str, channel: int) -> None:
    if channel >= recording.channels:
        raise CenderError(
            f"channels.{role}={channel}, but {recording.name} has {recording.channels} "
            "channel(s), counted from 0."
        )


def choose_channels(
    recording: Recording, config: Config, given: Collection[str]
) -> tuple[Config, tuple[Finding, ...]]:
    """Follow the name of an indicator, unless the keys that were `given` choose the channels."""
    named, names = choose_by_names(recording.channel_names), recording.channel_names
    used = config.channels.reference, config.channels.activity
    if named is None or named == used:
        return config, ()
    reference, activity = named
    cure = {"channels.reference": reference, "channels.activity": activity}
    roles = (
        f"channel {reference} ({names[reference]}) is the reference and channel {activity} "
        f"({names[activity]}) shows the activity"
    )
    advice = f"channels.reference={reference} channels.activity={activity}"
    is_given, is_sure = bool(cure.keys() & set(given)), is_indicator(names[activity])
    if is_sure and not is_given:
        message = (
            f"By their names, {roles}, so they are read that way. channels.reference= and "
            "channels.activity= overrule this."
        )
        channels = config.channels.model_copy(update={"reference": reference, "activity": activity})
        config = config.model_copy(update={"channels": channels})
        return config, (Finding("channel order", message, cure, handled=True),)
    if is_sure and used[::-1] == named:
        message = (
            f"By their names, {roles}, but the settings say the opposite, which turns every trace "
            f"upside down. Give {advice}."
        )
    elif not is_given:
        message = (
            f"With the usual green indicator, {roles}, but they are not read that way. Give "
            f"{advice}, or channels.reference={used[0]} if that channel is your reference."
        )
    else:
        return config, ()
    return config, (Finding("channel order", message, cure),)


def list_channel_roles(channels: Channels, count: int) -> dict[str, int]:
    """Return the measured ones of `count` channels, by the name of their columns in the tables."""
    roles = {"reference": channels.reference}
    if channels.activity is not None and count > 1:
        if channels.activity == channels.reference:
            raise CenderError(
                f"channels.reference and channels.activity are both {channels.reference}; set them "
                "apart, or channels.activity=null to measure one channel."
            )
        roles["activity"] = channels.activity
    if channels.denominator not in (None, channels.reference):
        if roles.get("activity") in (None, channels.denominator):
            raise CenderError(
                f"channels.denominator={channels.denominator} needs another channel as "
                "channels.activity, to be divided by it."
            )
        roles["denominator"] = channels.denominator or 0
    return roles | {f"channel_{c}": c for c in sorted(set(channels.others) - {*roles.values()})}


def measured_channels(recording: Recording, channels: Channels) -> dict[str, int]:
    roles = list_channel_roles(channels, recording.channels)
    for role, channel in roles.items():
        require_channel(recording, role if role in TRACE_ROLES else "others", channel)
    return roles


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
