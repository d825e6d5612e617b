"""The video files that behaviour cameras write, as grey frames."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import cv2

from cender.core.errors import CenderError
from cender.core.types import Array, Recording, VoxelSize

VIDEO_SUFFIXES = (".avi", ".mp4", ".mov", ".mkv")
PIXEL_UNITS = VoxelSize(1.0, 1.0, 1.0)
"""Lengths in a behaviour movie are measured in its pixels."""


@contextmanager
def open_video(path: Path) -> Iterator[Recording]:
    if not path.is_file():
        raise CenderError(f"{path} is not a file that exists; check the path.")
    video, fix = cv2.VideoCapture(str(path.resolve())), "export its frames as a TIFF stack"

    def read(t: int, channel: int) -> Array:
        if video.get(cv2.CAP_PROP_POS_FRAMES) != t:
            video.set(cv2.CAP_PROP_POS_FRAMES, t)
        is_read, frame = video.read()
        if not is_read:
            raise CenderError(
                f"Frame {t} of {path} cannot be read; {fix}, or give reading.volumes=."
            )
        return cv2.cvtColor(frame, cv2.COLOR_BGR2GRAY)[None]

    try:
        count = int(video.get(cv2.CAP_PROP_FRAME_COUNT))
        if count < 1:
            raise CenderError(f"{path} is not a video that OpenCV reads; {fix}.")
        shape, rate = (count, 1, *read(0, 0).shape), video.get(cv2.CAP_PROP_FPS)
        yield Recording(str(path), shape, PIXEL_UNITS, read, (path,), rate if rate > 0 else None)
    finally:
        video.release()
