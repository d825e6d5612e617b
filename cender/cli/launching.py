"""Hydra's part in a sweep: composing the `hydra` words, and running jobs with its launchers.

Hydra is told only each job's number, so it neither checks nor resolves the user's settings.
"""

import io
import logging
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, redirect_stderr
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hydra import compose, initialize_config_dir
from hydra._internal.callbacks import Callbacks
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.core.plugins import Plugins
from hydra.core.utils import JobReturn
from hydra.errors import HydraException
from hydra.types import HydraContext
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from cender.config import escape_interpolation
from cender.core.errors import CenderError, DivergenceError
from cender.core.paths import CONF

Batch = Mapping[int, dict[str, Any]]  # the varied settings of each job, by its number
JobFunction = Callable[[int, dict[str, Any]], None]

log = logging.getLogger(__name__)


def _quote(text: str) -> str:
    """Make a folder's name plain text to Hydra's grammar and to OmegaConf's interpolation."""
    return QuotedString(escape_interpolation(text), Quote.single).with_quotes()


@contextmanager
def _start_hydra(out: Path, words: Mapping[str, str]) -> Iterator[DictConfig]:
    """Yield Hydra's configuration for `words`, which are whole words by their key."""
    defaults = {
        "hydra.sweep.dir": _quote(str(out.absolute())),
        "hydra.sweep.subdir": "${job_number}",
        "hydra.output_subdir": "null",
        "hydra/job_logging": "none",
        "hydra/hydra_logging": "none",
    }
    overrides = {key: f"{key}={value}" for key, value in defaults.items()} | dict(words)
    try:
        with initialize_config_dir(str(CONF), "cender", version_base="1.3"):
            yield compose("config", list(overrides.values()), return_hydra_config=True)
    except (HydraException, OmegaConfBaseException) as error:
        reason = str(error).strip().splitlines()[0]
        raise CenderError(f"The sweep is not valid: {reason}") from None


def _get_error(result: JobReturn) -> Exception | None:
    try:
        with redirect_stderr(io.StringIO()):  # Hydra announces an error before raising it
            return result.return_value
    except Exception as error:
        return error


@dataclass(frozen=True)
class Launcher:
    config: DictConfig
    context: HydraContext
    job: JobFunction

    def _launch(self, batch: Batch) -> Iterator[tuple[int, Exception | None]]:
        job = self.job  # the task is pickled, and should not take the launcher with it

        def task(config: DictConfig) -> None:
            job(config.job_number, batch[config.job_number])

        launcher = Plugins.instance().instantiate_launcher(self.context, task, self.config)
        results = launcher.launch([[f"+job_number={number}"] for number in batch], min(batch))
        return zip(batch, map(_get_error, results), strict=True)

    def run(self, batch: Batch) -> dict[int, Exception]:
        """Run the jobs and return their errors. A divergence is only reported."""
        # Jobs that take turns are launched singly, so that a divergence is reported at once.
        in_turn = self.config.hydra.runtime.choices["hydra/launcher"] == "basic"
        errors = {}
        for part in [{number: batch[number]} for number in batch] if in_turn else [batch]:
            for number, error in self._launch(part):
                if isinstance(error, DivergenceError):
                    log.warning("Job %d failed: %s", number, error)
                elif error:
                    errors[number] = error
        return errors


@contextmanager
def open_launcher(out: Path, words: Mapping[str, str], job: JobFunction) -> Iterator[Launcher]:
    """Yield the chosen launcher, and tell any `hydra.callbacks` when the sweep starts and ends."""
    with _start_hydra(out, words) as config:
        callbacks = Callbacks(config)
        callbacks.on_multirun_start(config=config, config_name="config")
        yield Launcher(config, HydraContext(GlobalHydra.instance().config_loader(), callbacks), job)
        callbacks.on_multirun_end(config=config, config_name="config")
