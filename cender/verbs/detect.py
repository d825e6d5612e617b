"""cender detect"""

from typing import Any

from cender.core.paths import PathLike
from cender.core.results import Results
from cender.execution.cluster import open_cluster
from cender.inputs.recording import RecordingSource, open_recording
from cender.pipeline.stages import detect_recording
from cender.store.results import NEURON_FILES
from cender.verbs._job import start_job
from cender.verbs._methods import MethodLoader
from cender.verbs._steps import choose_runner, run_and_save


def detect(
    input: RecordingSource,
    *,
    out: PathLike | None = None,
    model: PathLike | None = None,
    **settings: Any,
) -> Results:
    """Find the neurons, with their regions, in a recording or a (T, C, Z, Y, X) array."""
    weights = MethodLoader(model)
    with (
        start_job("detect", settings, weights.choices) as job,
        open_recording(input, job.config) as recording,
    ):
        config, detector = job.config, weights.detector(job)
        output = job.optional_output(
            out, NEURON_FILES, {"input": input}, recording=recording, model=weights.used
        )
        with open_cluster(config) as cluster:
            runner = choose_runner(input, recording, cluster, config)
            return run_and_save(
                lambda work: Results(**vars(detect_recording(work, detector, config))),
                recording,
                runner,
                output,
            )
