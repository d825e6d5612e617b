"""cender demo"""

from typing import Any

from cender.config import flatten_settings
from cender.core.paths import PathLike, as_path
from cender.execution.steps import LocalRunner, StepCache
from cender.inputs.recording import open_recording
from cender.inputs.table import load_neurons
from cender.pipeline.run import run_stages
from cender.store.results import write_results
from cender.training.devices import resolve_device
from cender.verbs._catalogue import DEMO_FOLDER, VERBS
from cender.verbs._job import start_job
from cender.verbs._methods import MethodLoader
from cender.verbs.evaluate import SCORES, pair_volumes, score_activity, score_tables, write_scores
from cender.verbs.run import RUN_FILES, add_report
from cender.verbs.simulate import RECORDING, simulate

SIMULATOR_SETTINGS = (
    "seed",
    "voxel_size",
    "rate",
    "overwrite",
    "progress",
    *VERBS["simulate"].own,
)


def demo(*, out: PathLike = DEMO_FOLDER, **settings: Any) -> dict[str, Any]:
    """Simulate into `out`/simulated, run the shipped weights into `out`, and return the scores."""
    weights = MethodLoader(None)
    with start_job("demo", settings) as job:
        config, detector, tracker = job.config, weights.detector(job), weights.tracker(job)
        facts: dict[str, Any] = {"model": weights.used, "ids_from": tracker.ids_from}
        output = job.output(out, (*RUN_FILES, SCORES), {}, **facts)
        own = {k: v for k, v in flatten_settings(settings) if k.split(".")[0] in SIMULATOR_SETTINGS}
        simulated = simulate(out=as_path(out) / "simulated", **own)
        with open_recording(simulated / RECORDING, config) as recording, output.writing() as folder:
            work = StepCache(recording, LocalRunner(recording, resolve_device(config.device)))
            results = run_stages(work, detector, tracker, config)
            write_results(results, folder)
            add_report(job, folder, results, work)
            found, truth = (load_neurons(source, config) for source in (results, simulated))
            radius = config.evaluation.radius
            scores = score_tables(found, truth, radius, rename=True)
            scores |= score_activity(
                results, simulated, pair_volumes(found, truth), radius, rename=True
            )
            write_scores(scores, folder)
    return scores
