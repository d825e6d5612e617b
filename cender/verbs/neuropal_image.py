"""A NeuroPAL image that `name` was given: open until the job ends, with its nuclei found."""

import pandas as pd

from cender.core.errors import CenderError
from cender.core.paths import PathLike
from cender.pipeline.neuropal import colour_channels, coloured_nuclei
from cender.pipeline.recordings import RecordingSource, open_recording
from cender.report.named_image import named_image_png
from cender.verbs.job import Job
from cender.verbs.trained import Weights


class NeuropalImage:
    def __init__(self, source: RecordingSource, job: Job, model: PathLike | None) -> None:
        self.recording = job.claims.enter_context(open_recording(source, job.config))
        self._shown = colour_channels(self.recording, job.config) or [job.config.channels.reference]
        self.weights = Weights(model)
        self.nuclei = coloured_nuclei(self.recording, self.weights.detector(job), job.config)
        if self.nuclei.empty:
            raise CenderError(
                f"No nucleus was found in {self.recording.name}; check channels.reference= and "
                "the voxel size with `cender info`."
            )

    def picture(self, named: pd.DataFrame) -> bytes:
        return named_image_png(self.recording, self._shown, named)
