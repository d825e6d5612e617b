"""cender detect"""

from typing import Any

from cender.core.paths import PathLike
from cender.io.tables import tables_of
from cender.pipeline.recordings import RecordingSource, open_recording
from cender.pipeline.results import NEURON_FILES, Results, saved
from cender.pipeline.stages import detect_neurons
from cender.training.devices import resolve_device
from cender.verbs.job import start
from cender.verbs.trained import Weights


def detect(
    input: RecordingSource,
    *,
    out: PathLike | None = None,
    model: PathLike | None = None,
    **settings: Any,
) -> Results:
    """Find the neurons, with their regions, in a TIFF file or a (T, C, Z, Y, X) array."""
    weights = Weights(model)
    with (
        start("detect", settings, weights.choices) as job,
        open_recording(input, job.config) as recording,
    ):
        detector, device = weights.detector(job), resolve_device(job.config.device)
        output = job.optional_output(
            out, NEURON_FILES, {"input": input}, recording=recording, model=weights.used
        )
        detected = tables_of(detect_neurons(recording, detector, job.config, device))
    return saved(Results(**vars(detected)), output)
