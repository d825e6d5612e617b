"""A behaviour movie as users hand it over, and what is said of its centrelines."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pandas as pd

from cender.core.errors import CenderError
from cender.core.paths import as_path, is_path
from cender.core.types import Recording
from cender.io.axes import as_recording, stored_axes
from cender.io.video import PIXELS, VIDEO_SUFFIXES, open_video
from cender.pipeline.config import Config
from cender.pipeline.recordings import RecordingSource, open_image, require_channel
from cender.posture.centrelines import Centrelines

POOR_FIT = 4.0  # times a free animal's usual energy; the coils of real movies stay below

log = logging.getLogger(__name__)


@contextmanager
def _stored(source: RecordingSource, config: Config) -> Iterator[Recording]:
    if is_path(source) and as_path(source).suffix.lower() in VIDEO_SUFFIXES:
        with open_video(as_path(source)) as video:
            yield replace(
                video,
                shape=(min(len(video), config.reading.volumes or len(video)), *video.shape[1:]),
            )
    else:
        with open_image(source, config) as image:
            is_colour = len(image.shape) == 4 and image.shape[-1] in (3, 4)
            usual = "TYXC" if is_colour else "TYX" if len(image.shape) == 3 else None
            yield as_recording(image, None if stored_axes(image, None) else usual, PIXELS)


@contextmanager
def open_movie(source: RecordingSource, config: Config) -> Iterator[Recording]:
    """With one slice in each volume. Fiji calls the planes of any plain stack slices."""
    with _stored(source, config) as movie:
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


def frame_table(found: Centrelines, rate: float | None) -> pd.DataFrame:
    t = np.arange(len(found.points))
    return pd.DataFrame(
        {
            "t": t,
            "seconds": (t / (rate or np.nan)).round(6),
            "brightness": found.brightness,
            "touching": found.touching,
            "misfit": found.misfits.round(2),
        }
    )


def warn_of_doubts(found: Centrelines, movie: Recording) -> None:
    x, y, (columns, rows, _) = found.points.real, found.points.imag, movie.extent
    room = np.min([x, y, columns - 1 - x, rows - 1 - y], axis=(0, 2))
    for frames, doubt in (
        (np.isnan(found.misfits), "show no animal, and have no centreline"),
        (room < found.widths.max() / 2, "have the animal at their edge, where it may be cut off"),
        (found.misfits > POOR_FIT, "are fitted poorly; see misfit in frames.csv"),
    ):
        if frames.any():
            log.warning(
                "%d of the %d frames, from t=%d, %s.",
                frames.sum(),
                len(frames),
                frames.argmax(),
                doubt,
            )
