"""cender detect"""

from typing import Any

from cender.core.paths import PathLike
from cender.pipeline.cluster import open_cluster
from cender.pipeline.recordings import RecordingSource, open_recording
from cender.pipeline.results import NEURON_FILES, Results
from cender.pipeline.stages import detected
from cender.verbs.job import start
from cender.verbs.trained import Weights
from cender.verbs.working import carried_out, runner_for


def detect(
    input: RecordingSource,
    *,
    out: PathLike | None = None,
    model: PathLike | None = None,
    **settings: Any,
) -> Results:
    """Find the neurons, with their regions, in a recording or a (T, C, Z, Y, X) array."""
    weights = Weights(model)
    with (
        start("detect", settings, weights.choices) as job,
        open_recording(input, job.config) as recording,
    ):
        config, detector = job.config, weights.detector(job)
        output = job.optional_output(
            out, NEURON_FILES, {"input": input}, recording=recording, model=weights.used
        )
        with open_cluster(config) as cluster:
            runner = runner_for(input, recording, cluster, config)
            return carried_out(
                lambda work: Results(**vars(detected(work, detector, config))),
                recording,
                runner,
                output,
            )
