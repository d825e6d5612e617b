"""How every verb starts: its settings are checked, and become a job."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

from cender.config import Config, flatten_settings, load_config
from cender.core.errors import CenderError
from cender.core.progress import showing_progress
from cender.execution.job import Job
from cender.verbs._catalogue import PATH_KEYS, VERBS


@contextmanager
def start_job(
    verb: str, settings: Mapping[str, Any], models: Mapping[str, str] | None = None
) -> Iterator[Job]:
    """Check the settings. The choices in `models` hold unless the user makes others."""
    overrides = dict(flatten_settings(settings))
    foreign = {*Config.model_fields, *PATH_KEYS} - set(VERBS[verb].settings)
    for key in overrides:
        if key.split(".")[0] in foreign:
            raise CenderError(f"{verb} does not take {key}=; see `cender {verb} --help`.")
    config = load_config(overrides, models)
    with showing_progress(config.progress), ExitStack() as claims:
        yield Job(verb, VERBS[verb].settings, config, overrides, claims)
