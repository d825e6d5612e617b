"""cender track"""

from typing import Any

from cender.pipeline.inputs import PathLike, TableSource, load_neurons
from cender.pipeline.results import NEURON_FILES, Results, saved
from cender.pipeline.tracking import track_neurons
from cender.training.devices import resolve_device
from cender.verbs.job import start
from cender.verbs.trained import Weights


def track(
    input: TableSource,
    *,
    out: PathLike | None = None,
    model: PathLike | None = None,
    **settings: Any,
) -> Results:
    """Give identities to the rows of a points table or of earlier results, keeping their order."""
    weights = Weights(model)
    with start("track", settings, weights.preset) as job:
        tables, tracker = load_neurons(input, job.config.merge), weights.tracker(job)
        facts: dict[str, Any] = {"model": weights.used, "ids_from": tracker.source_of_ids}
        output = job.optional_output(out, NEURON_FILES, {"input": input}, **facts)
        tracked, template = track_neurons(tables, tracker, resolve_device(job.config.device))
    if output:
        output.record["template"] = template
    return saved(Results(**vars(tracked), ids_from=tracker.source_of_ids), output)
