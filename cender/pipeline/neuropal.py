"""Finding the nuclei of a NeuroPAL volume, and measuring their colours."""

import logging
from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd

from cender.config import Config
from cender.core.errors import CenderError
from cender.core.paths import PathLike
from cender.core.types import Recording
from cender.detection.base import Detector
from cender.execution.job import Job
from cender.inputs.recording import RecordingSource, open_recording
from cender.io.names import COLOURS
from cender.io.tables import DECIMALS, XYZ, build_tables
from cender.naming.heads import measure_brightness, merge_channels
from cender.pipeline.check import require_trained_channel
from cender.pipeline.detect import detect_one
from cender.pipeline.methods import MethodLoader
from cender.report.named_image import render_named_image
from cender.training.devices import describe_device, report_device, resolve_device

# Looked for in a channel's name in lower case: red, green, blue, and the marker of all neurons.
FLUOROPHORES = ("neptune", "cyofp", "bfp", "rfp")

log = logging.getLogger(__name__)


def _apply_image_settings(config: Config) -> Config:
    """Return the config with `naming`'s settings of the image in place of the general ones."""
    naming = config.naming
    own = {"voxel_size": naming.voxel_size or config.voxel_size, "axes": naming.axes or config.axes}
    return config.model_copy(update=own)


def _choose_channels(image: Recording, config: Config, given: Collection[str]) -> Config:
    """Follow the names of the image's channels, wherever no setting says otherwise."""
    *colours, marker = (
        [index for index, name in enumerate(image.channel_names) if word in name.lower()]
        for word in FLUOROPHORES
    )
    naming, reference = config.naming, config.naming.reference
    if naming.channels is None and all(len(found) == 1 for found in colours):
        named = tuple(found[0] for found in colours)
        naming = naming.model_copy(update={"channels": named})
        log.info("By their names, channels %d, %d and %d are red, green and blue.", *named)
    if reference is None:
        is_named = len(marker) == 1 and "channels.reference" not in given
        reference = marker[0] if is_named else config.channels.reference
    if reference >= image.channels:
        raise CenderError(
            f"naming.reference={reference}, but {image.name} has {image.channels} channel(s), "
            "counted from 0."
        )
    channels = config.channels.model_copy(update={"reference": reference})
    return config.model_copy(update={"naming": naming, "channels": channels})


def colour_channels(image: Recording, config: Config) -> tuple[int, ...]:
    """Return the three colours' channels, or none when naming by positions alone."""
    channels = config.naming.channels
    if len(image) > 1:
        raise CenderError(
            f"{image.name} has {len(image)} volumes, and a NeuroPAL image has one. If those are "
            "its channels, give axes=; to name a recording, give the results of `cender run`."
        )
    if not config.naming.use_colours or (channels is None and image.channels < len(COLOURS)):
        return ()
    if channels is None or len(set(channels)) < len(COLOURS) or max(channels) >= image.channels:
        raise CenderError(
            f"Say which three of the {image.channels} channels of {image.name}, counted from 0, "
            "are mNeptune2.5, CyOFP1 and mTagBFP2, as in naming.channels=[2,1,0]."
        )
    return channels


def detect_coloured_nuclei(image: Recording, detector: Detector, config: Config) -> pd.DataFrame:
    """Return a points table. Nuclei are found in the reference channel, unless it is a colour."""
    channels, reference = colour_channels(image, config), config.channels.reference
    if reference in channels:
        log.info(
            "Finding nuclei in the sum of the colours. If a channel shows all of them (TagRFP-T), "
            "give it as naming.reference=."
        )
        volume = merge_channels(image.read(0, channel) for channel in channels)
    else:
        log.info("Finding nuclei in channel %d (naming.reference).", reference)
        volume = image.read(0, reference)
    points = detect_one(volume, image.voxel_size, detector, config)
    nuclei = build_tables({0: points}).neurons[["t", "id", *XYZ]].copy()
    for column, channel in zip(COLOURS, channels, strict=False):
        volume, radius = image.read(0, channel), config.naming.radius
        values = measure_brightness(volume, image.voxel_size, points.positions, radius)
        digits = DECIMALS + 2 - int(np.log10(np.abs(values).max(initial=0) or 1))
        nuclei[column] = values.round(digits)
    return nuclei


class NeuropalImage:
    """An image that `name` was given: open until the job ends, with its nuclei found."""

    def __init__(self, source: RecordingSource, job: Job, model: PathLike | None) -> None:
        config = _apply_image_settings(job.config)
        self.recording = job.claims.enter_context(open_recording(source, config))
        job = replace(job, config=_choose_channels(self.recording, config, job.overrides))
        self._shown = colour_channels(self.recording, job.config) or [job.config.channels.reference]
        self.methods = MethodLoader(model)
        detector = self.methods.load_detector(job)
        if config.naming.reference is None:
            require_trained_channel(self.methods.trained_channel, job, self.recording)
        self.device = describe_device(resolve_device(job.config.device))
        report_device(self.device, None)  # the output is opened later
        self.nuclei = detect_coloured_nuclei(self.recording, detector, job.config)
        if self.nuclei.empty:
            raise CenderError(
                f"No nucleus was found in {self.recording.name}; check naming.reference= and "
                "the voxel size with `cender info`."
            )

    def render(self, named: pd.DataFrame) -> bytes:
        return render_named_image(self.recording, self._shown, named)
