"""cender demo"""

from typing import Any

from cender.core.paths import PathLike, as_path
from cender.pipeline.analysis import analysed
from cender.pipeline.config import flattened
from cender.pipeline.inputs import load_neurons
from cender.pipeline.recordings import open_recording
from cender.pipeline.results import write_results
from cender.pipeline.steps import LocalRunner, Work
from cender.training.devices import resolve_device
from cender.verbs.catalogue import DEMO_FOLDER, VERBS
from cender.verbs.evaluate import SCORES, activity_scores, paired, score, write_scores
from cender.verbs.job import start
from cender.verbs.run import RUN_FILES, add_report
from cender.verbs.simulate import RECORDING, simulate
from cender.verbs.trained import Weights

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
    weights = Weights(None)
    with start("demo", settings) as job:
        config, detector, tracker = job.config, weights.detector(job), weights.tracker(job)
        facts: dict[str, Any] = {"model": weights.used, "ids_from": tracker.ids_from}
        output = job.output(out, (*RUN_FILES, SCORES), {}, **facts)
        own = {k: v for k, v in flattened(settings) if k.split(".")[0] in SIMULATOR_SETTINGS}
        simulated = simulate(out=as_path(out) / "simulated", **own)
        with open_recording(simulated / RECORDING, config) as recording, output.writing() as folder:
            work = Work(recording, LocalRunner(recording, resolve_device(config.device)))
            results = analysed(work, detector, tracker, config)
            write_results(results, folder)
            add_report(job, folder, results, work)
            found, truth = (load_neurons(source, config) for source in (results, simulated))
            radius = config.evaluation.radius
            scores = score(found, truth, radius, rename=True)
            scores |= activity_scores(results, simulated, paired(found, truth), radius, rename=True)
            write_scores(scores, folder)
    return scores
