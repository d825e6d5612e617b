"""cender info"""

from contextlib import ExitStack
from typing import Any

from cender.core.errors import CenderError
from cender.io.axes import ORDER, USER, Image, full_shape, stored_axes
from cender.io.recordings.damage import Damage
from cender.io.recordings.scan import kept_slices
from cender.pipeline.config import Config
from cender.pipeline.extracting import measured_channels
from cender.pipeline.recordings import RecordingSource, open_image, recording_of
from cender.verbs.job import Job, start

FACTS = (
    *("format", "files", "axes", "axes_from", "stored_shape", "shape", "dtype"),
    *("voxel_size", "voxel_size_from", "volumes_per_second", "channels", "channels_from"),
)
MOST_FILES_SHOWN = 3


def _problem(image: Image, config: Config) -> str | None:
    try:
        image.verify()
        recording = recording_of(image, config)
        measured_channels(recording, config.channels)
        recording.read(len(recording) - 1, recording.channels - 1)
    except CenderError as error:
        return str(error)
    return None


def _files(image: Image) -> str:
    """In the order in which they are read, which shows which file is which channel."""
    names = [file.name for file in image.files]
    if len(names) > MOST_FILES_SHOWN:
        return f"{names[0]}, {names[1]}, ..., {names[-1]}"
    return ", ".join(names) or "none"


def _facts(image: Image, job: Job) -> dict[str, Any]:
    config, axes = job.config, stored_axes(image, None)
    shape = dict(zip(ORDER, full_shape(image, axes), strict=True)) if axes else None
    voxel_size = config.voxel_size or image.voxel_size
    channels = config.channels.model_dump()
    if shape:
        shape["Z"] = len(kept_slices(shape["Z"], config.reading))
        if shape["C"] == 1:
            channels["activity"] = None

    def origin(key: str, known: Any, otherwise: str) -> str | None:
        given = any(
            name.split(".")[0] == key and v is not None for name, v in job.overrides.items()
        )
        return USER if given else otherwise if known else None

    return {
        "format": image.format,
        "files": _files(image),
        "axes": axes,
        "axes_from": origin("axes", axes, image.axes_from or image.metadata),
        "stored_shape": image.shape,
        "shape": shape,
        "dtype": image.dtype.name,
        "voxel_size": voxel_size if any(voxel_size) else None,
        "voxel_size_from": origin("voxel_size", any(voxel_size), image.metadata),
        "volumes_per_second": config.rate or image.rate,
        "channels": channels,
        "channels_from": origin("channels", True, "the default"),
    }


def info(input: RecordingSource, **settings: Any) -> dict[str, Any]:
    """How a recording will be read. Unknowns are None; `problem` is what would hinder a run."""
    with start("info", settings) as job, ExitStack() as stack:
        try:
            image = stack.enter_context(open_image(input, job.config))
        except Damage as error:
            return dict.fromkeys(FACTS) | {"problem": str(error)}
        return _facts(image, job) | {"problem": _problem(image, job.config)}
