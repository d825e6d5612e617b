"""Finding the nuclei of a NeuroPAL volume, and measuring their colours."""

import logging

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

log = logging.getLogger(__name__)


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
            "give it as channels.reference=."
        )
        volume = merge_channels(image.read(0, channel) for channel in channels)
    else:
        log.info("Finding nuclei in channel %d (channels.reference).", reference)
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
        self.recording = job.claims.enter_context(open_recording(source, job.config))
        self._shown = colour_channels(self.recording, job.config) or [job.config.channels.reference]
        self.methods = MethodLoader(model)
        detector = self.methods.load_detector(job)
        require_trained_channel(self.methods.trained_channel, job, self.recording)
        self.device = describe_device(resolve_device(job.config.device))
        report_device(self.device, None)  # the output is opened later
        self.nuclei = detect_coloured_nuclei(self.recording, detector, job.config)
        if self.nuclei.empty:
            raise CenderError(
                f"No nucleus was found in {self.recording.name}; check channels.reference= and "
                "the voxel size with `cender info`."
            )

    def render(self, named: pd.DataFrame) -> bytes:
        return render_named_image(self.recording, self._shown, named)
