"""The settings with which a verb would run, for `--cfg job` and for checking a sweep."""

from typing import Any

import yaml

from cender.core.errors import CenderError
from cender.inputs.provenance import inherit_settings
from cender.pipeline.methods import MethodLoader
from cender.verbs._arguments import expand_arguments
from cender.verbs._catalogue import VERBS
from cender.verbs._job import start_job


def check_arguments(verb: str, given: dict[str, Any]) -> dict[str, Any]:
    """Return the paths and all the nested settings with which the verb would run."""
    settings = expand_arguments(verb, given)
    paths = {
        key: settings.pop(key) for key in VERBS[verb].paths if key in settings and "." not in key
    }
    model, neurons = paths.get("model"), paths.get("neurons")
    if verb in ("run", "view") and neurons:
        settings = inherit_settings(neurons, settings, model) | settings
    with start_job(verb, settings, MethodLoader(model).choices) as job:
        return paths | job.config.model_dump(mode="json", include=set(job.sections))


def print_config(verb: str, given: dict[str, Any], package: str | None) -> None:
    """Print what `config=` would read back: everything, or the one section `package`."""
    settings = check_arguments(verb, given)
    for key in package.split(".") if package else ():
        if not isinstance(settings, dict) or key not in settings:
            raise CenderError(f"{verb} has no section {package}; see `cender {verb} --cfg job`.")
        settings = settings[key]
    print(
        yaml.safe_dump(settings, sort_keys=False, allow_unicode=True).removesuffix("...\n"), end=""
    )
