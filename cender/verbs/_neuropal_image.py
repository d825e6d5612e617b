"""A NeuroPAL image that `name` was given: open until the job ends, with its nuclei found."""

import pandas as pd

from cender.core.errors import CenderError
from cender.core.paths import PathLike
from cender.inputs.recording import RecordingSource, open_recording
from cender.pipeline.neuropal import colour_channels, detect_coloured_nuclei
from cender.report.named_image import render_named_image
from cender.verbs._job import Job
from cender.verbs._methods import MethodLoader


class NeuropalImage:
    def __init__(self, source: RecordingSource, job: Job, model: PathLike | None) -> None:
        self.recording = job.claims.enter_context(open_recording(source, job.config))
        self._shown = colour_channels(self.recording, job.config) or [job.config.channels.reference]
        self.weights = MethodLoader(model)
        self.nuclei = detect_coloured_nuclei(self.recording, self.weights.detector(job), job.config)
        if self.nuclei.empty:
            raise CenderError(
                f"No nucleus was found in {self.recording.name}; check channels.reference= and "
                "the voxel size with `cender info`."
            )

    def picture(self, named: pd.DataFrame) -> bytes:
        return render_named_image(self.recording, self._shown, named)
