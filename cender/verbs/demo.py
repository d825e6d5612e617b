"""cender demo"""

from typing import Any

from cender.config import flatten_settings
from cender.core.paths import PathLike, as_path
from cender.execution.resuming import open_steps
from cender.inputs.recording import open_recording
from cender.inputs.table import load_neurons
from cender.pipeline.methods import MethodLoader
from cender.pipeline.run import RUN_FILES, RunPlan, draw_report, run_stages
from cender.store.results import save_results
from cender.verbs._arguments import configurable
from cender.verbs._catalogue import DEMO_FOLDER, VERBS
from cender.verbs._job import start_job
from cender.verbs.evaluate import SCORES, format_scores, pair_volumes, score_activity, score_tables
from cender.verbs.simulate import RECORDING, simulate

SIMULATOR_SETTINGS = (
    "seed",
    "voxel_size",
    "rate",
    "overwrite",
    "progress",
    *VERBS["simulate"].specific,
)


@configurable
def demo(*, out: PathLike = DEMO_FOLDER, **settings: Any) -> dict[str, Any]:
    """Simulate a worm, run the shipped weights on it, and score the result.

    Args:
        out: The folder for the results. The recording goes into its subfolder `simulated`.
        **settings: Any that `cender demo --help` lists, such as `volumes=20`.

    Returns:
        The scores by name, as `evaluate` gives them.

    Examples:
        >>> accuracy = cender.demo(out="demo", volumes=20)["end_to_end"]
    """
    methods = MethodLoader(None)
    with start_job("demo", settings) as job:
        config = job.config
        plan = RunPlan(job, methods.load_detector(job), methods.load_tracker(job), methods.used)
        output = job.output(out, (*RUN_FILES, SCORES), {}, **plan.facts)
        passed = {
            k: v for k, v in flatten_settings(settings) if k.split(".")[0] in SIMULATOR_SETTINGS
        }
        simulated = simulate(out=as_path(out) / "simulated", **passed)
        path = simulated / RECORDING
        with (
            open_recording(path, config) as recording,
            open_steps(path, recording, config) as steps,
        ):
            steps.output = output  # for its devices alone: a demo is too short to resume
            results = run_stages(plan, steps).join()
            files = draw_report(job, results, steps)
        found, truth = (load_neurons(source, config) for source in (results, simulated))
        radius = config.evaluation.radius
        scores = score_tables(found, truth, radius, rename=True)
        scores |= score_activity(
            results, simulated, pair_volumes(found, truth), radius, rename=True
        )
        save_results(results, output, files=files | {SCORES: format_scores(scores)})
    return scores
