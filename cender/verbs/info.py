"""cender info"""

from typing import Any

from cender.core.errors import CenderError
from cender.io.axes import ORDER, as_recording, full_shape, stored_axes
from cender.pipeline.extracting import measured_channels
from cender.pipeline.recordings import RecordingSource, open_image, require_channel
from cender.verbs.job import start


def info(input: RecordingSource, **settings: Any) -> dict[str, Any]:
    """How a recording will be read. Unknowns are None; `problem` is what would stop a run."""
    with start("info", settings) as job, open_image(input) as image:
        config, problem = job.config, None
        axes = stored_axes(image, config.axes)
        shape = dict(zip(ORDER, full_shape(image, axes), strict=True)) if axes else None
        voxel_size = config.voxel_size or image.voxel_size
        channels = config.channels.model_dump()
        if shape and shape["C"] == 1:
            channels["activity"] = None
        try:
            recording = as_recording(image, config.axes, config.voxel_size)
            require_channel(recording, "reference", config.channels.reference)
            measured_channels(recording, config.channels)
        except CenderError as error:
            problem = str(error)

    def origin(key: str, known: Any, otherwise: str) -> str | None:
        given = any(
            name.split(".")[0] == key and v is not None for name, v in job.overrides.items()
        )
        return "your setting" if given else otherwise if known else None

    return {
        "axes": axes,
        "axes_from": origin("axes", axes, image.metadata),
        "stored_shape": image.shape,
        "shape": shape,
        "dtype": image.dtype.name,
        "voxel_size": voxel_size if any(voxel_size) else None,
        "voxel_size_from": origin("voxel_size", any(voxel_size), image.metadata),
        "channels": channels,
        "channels_from": origin("channels", True, "the default"),
        "problem": problem,
    }
