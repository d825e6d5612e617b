"""cender info"""

from contextlib import ExitStack
from dataclasses import asdict
from typing import Any

import numpy as np

from cender.core.errors import CenderError
from cender.core.results import Finding
from cender.core.types import VoxelSize
from cender.execution.job import Job
from cender.inputs.recording import (
    RecordingSource,
    image_to_recording,
    measured_channels,
    open_image,
)
from cender.io.axes import AXIS_ORDER, FROM_USER, Image, full_shape, resolve_axes
from cender.io.recordings.common import DamagedFile
from cender.io.recordings.slices import kept_slices, split_shape
from cender.pipeline.check import examine_recording, use_channel_names
from cender.verbs._arguments import configurable
from cender.verbs._job import start_job

FACTS = (
    *("format", "files", "axes", "axes_from", "stored_shape", "shape", "dtype"),
    *("voxel_size", "voxel_size_from", "volumes_per_second", "channels", "channels_from"),
    "channel_names",
)
MAX_FILES_SHOWN = 3
SAME_SIZE = 0.05  # the relative difference between two voxel sizes that rounding explains


def _compare_voxel_sizes(image: Image, used: VoxelSize) -> list[Finding]:
    """The file's size may well be the wrong one, so a difference is a note and no warning."""
    stated = [size or other for size, other in zip(image.voxel_size, used, strict=True)]
    if np.allclose(stated, used, rtol=SAME_SIZE, atol=0):
        return []
    sizes = " × ".join(f"{size:g}" if size else "?" for size in image.voxel_size)
    message = f"The file gives its voxel size as {sizes} µm. Your voxel_size= is used instead."
    return [Finding("voxel size", message, handled=True)]


def _examine(image: Image, job: Job) -> tuple[Job, dict[str, Any]]:
    """Return the job as a run would change it, with its `findings` and any `problem`."""
    try:
        image.verify()
        recording = image_to_recording(image, job.config)
        job = use_channel_names(job, recording)
        measured_channels(recording, job.config.channels)
        recording.read(len(recording) - 1, recording.channels - 1)
    except CenderError as error:
        return job, {"findings": [], "problem": str(error)}
    findings, plan = examine_recording(recording, job, detects=True)
    findings += (*_compare_voxel_sizes(image, recording.voxel_size), *plan.notes)
    return job, {"findings": [asdict(finding) for finding in findings], "problem": None}


def _list_files(image: Image) -> str:
    """In the order in which they are read, which shows which file is which channel."""
    names = [file.name for file in image.files]
    if len(names) > MAX_FILES_SHOWN:
        return f"{names[0]}, {names[1]}, ..., {names[-1]}"
    return ", ".join(names) or "none"


def _describe(image: Image, job: Job) -> dict[str, Any]:
    config, axes = job.config, resolve_axes(image, None)
    sizes = split_shape(full_shape(image, axes), config.reading.split) if axes else None
    shape = dict(zip(AXIS_ORDER, sizes, strict=True)) if sizes else None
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
        return FROM_USER if given else otherwise if known else None

    return {
        "format": image.format,
        "files": _list_files(image),
        "axes": axes,
        "axes_from": origin("axes", axes, image.axes_from or image.metadata),
        "stored_shape": image.shape,
        "shape": shape,
        "dtype": image.dtype.name,
        "voxel_size": voxel_size if any(voxel_size) else None,
        "voxel_size_from": origin("voxel_size", any(voxel_size), image.metadata),
        "volumes_per_second": config.rate or image.rate,
        "channels": channels,
        "channels_from": origin("channels", True, "their names" if job.findings else "the default"),
        "channel_names": list(image.channel_names) or None,
    }


@configurable
def info(input: RecordingSource, **settings: Any) -> dict[str, Any]:
    """Say how a recording will be read, without processing it.

    Args:
        input: The recording: a file, folder or glob, or a (T, C, Z, Y, X) array.
        **settings: Any that `cender info --help` lists, such as `axes="TZCYX"`.

    Returns:
        Its axes, shape, voxel size, rate and channels, and where they came from. What is unknown is
        None. `problem` is what would stop a run, or None. `findings` lists what the check of the
        acquisition found, each with a `message` and the `settings` that cure it.

    Examples:
        >>> cender.info("worm.tif")["axes"]
        'TZCYX'
    """
    with start_job("info", settings) as job, ExitStack() as stack:
        try:
            image = stack.enter_context(open_image(input, job.config))
        except DamagedFile as error:
            return dict.fromkeys(FACTS) | {"findings": [], "problem": str(error)}
        job, examined = _examine(image, job)
        return _describe(image, job) | examined
