"""cender detect"""

from typing import Any

from cender.core.paths import PathLike
from cender.core.results import Results
from cender.execution.cluster import open_cluster
from cender.execution.resuming import open_steps
from cender.inputs.recording import RecordingSource, open_recording
from cender.pipeline.check import check_acquisition, require_trained_channel, use_channel_names
from cender.pipeline.detect import detect_recording
from cender.pipeline.methods import MethodLoader
from cender.store.results import NEURON_FILES, save_results
from cender.verbs._arguments import configurable
from cender.verbs._job import start_job


@configurable
def detect(
    input: RecordingSource,
    *,
    out: PathLike | None = None,
    model: PathLike | None = None,
    **settings: Any,
) -> Results:
    """Find the neurons in each volume of a recording.

    Args:
        input: The recording: a file, folder or glob, or a (T, C, Z, Y, X) array.
        out: The folder to write. Without it, nothing is saved.
        model: A folder from `train`. Without it, the shipped weights are used.
        **settings: Any that `cender detect --help` lists, such as `detector="curvature"`.

    Returns:
        The `neurons`, without ids, with their `regions` and the head's `axes`.

    Examples:
        >>> found = cender.detect("worm.tif", detector={"threshold": 0.3})
        >>> counts = found.neurons.groupby("t").size()
    """
    methods = MethodLoader(model)
    with (
        start_job("detect", settings, methods.choices) as job,
        open_recording(input, job.config) as recording,
    ):
        job = use_channel_names(job, recording)
        config, detector = job.config, methods.load_detector(job)
        require_trained_channel(methods.trained_channel, job, recording)
        output = job.optional_output(
            out, NEURON_FILES, {"input": input}, recording=recording, model=methods.used
        )
        findings, plan = check_acquisition(recording, job, detects=True)
        with (
            open_cluster(config) as cluster,
            open_steps(input, recording, config, cluster, output) as steps,
        ):
            detected = detect_recording(steps, detector, plan, config)
            results = Results(**vars(detected), findings=findings)
            save_results(results, output, steps.skipped)
        steps.raise_if_skipped(results, output)
    return results
