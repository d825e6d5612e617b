"""The settings with which a verb would run, for `--cfg job` and for checking a sweep."""

from typing import Any

import yaml

from cender.core.errors import CenderError
from cender.execution.job import Job
from cender.inputs.provenance import inherit_settings
from cender.pipeline.methods import MethodLoader
from cender.verbs._arguments import expand_arguments
from cender.verbs._catalogue import is_path_argument
from cender.verbs._job import start_job


def check_arguments(verb: str, given: dict[str, Any]) -> tuple[dict[str, Any], Job]:
    """Check the settings as the verb will, and return its paths and job without doing any work."""
    settings = expand_arguments(verb, given)
    paths = {key: settings.pop(key) for key in [*settings] if is_path_argument(key)}
    model, neurons = paths.get("model"), paths.get("neurons")
    if verb in ("run", "view") and neurons:
        settings = inherit_settings(neurons, settings, model) | settings
    with start_job(verb, settings, MethodLoader(model).choices) as job:
        return {key: path for key, path in paths.items() if path is not None}, job


def print_config(verb: str, given: dict[str, Any], package: str | None) -> None:
    """Print what `config=` would read back: everything, or the one section `package`."""
    paths, job = check_arguments(verb, given)
    settings = paths | job.config.model_dump(mode="json", include=set(job.sections))
    for key in package.split(".") if package else ():
        if not isinstance(settings, dict) or key not in settings:
            raise CenderError(f"{verb} has no section {package}; see `cender {verb} --cfg job`.")
        settings = settings[key]
    text = yaml.safe_dump(settings, sort_keys=False, allow_unicode=True)
    print(text.removesuffix("...\n"), end="")  # which ends a document of one value
