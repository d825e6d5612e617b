"""cender VERB -m: Hydra's multirun, with each job in a numbered folder of out=."""

import logging
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest.mock import patch

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from omegaconf import DictConfig

from cender.cli import ranking
from cender.cli.arguments import parse_settings
from cender.cli.search_space import SearchSpace, search_space
from cender.core.errors import CenderError
from cender.core.resources import CONF
from cender.pipeline.config import GROUPS
from cender.pipeline.digests import digest_of
from cender.pipeline.provenance import repeated_settings
from cender.verbs.job import start

Perform = Callable[[str, dict[str, Any]], None]
CHANGE_THE_SPLIT = {"seed", "training.volumes", "training.validation"}

log = logging.getLogger(__name__)


def _hydra_words(space: SearchSpace, seed: int) -> list[str]:
    own = {
        # Through the environment, the folder's name never meets Hydra's grammar.
        "hydra.sweep.dir": "${oc.env:CENDER_SWEEP_FOLDER}",
        "hydra.output_subdir": "null",
        "hydra/job_logging": "none",
        "hydra/hydra_logging": "none",
    }
    if space.by_optuna:  # seeded, so that a repeated command meets its finished trials again
        own["hydra.sweeper.direction"] = "maximize"
        if space.choice("sweeper/sampler") != "grid":
            own["hydra.sweeper.sampler.seed"] = str(seed % 2**32)
    # Which method a setting belongs to is decided in each job, so Hydra must let it through.
    varied = [
        f"{'' if key in GROUPS else '++'}{key}={(it.input_line or '').partition('=')[2]}"
        for key, it in space.varied.items()
    ]
    words = {key: f"{key}={value}" for key, value in own.items()} | space.hydra
    return [*words.values(), *varied]


def _launch(job: Callable[[DictConfig], Any], out: Path, words: list[str]) -> None:
    environment = {"CENDER_SWEEP_FOLDER": str(out.absolute()), "HYDRA_FULL_ERROR": "1"}
    try:
        with (
            patch.dict(os.environ, environment),
            patch.object(sys, "argv", ["cender", "-m", *words]),
        ):
            hydra.main(str(CONF), "config", version_base="1.3")(job)()
    except HydraException as error:
        raise CenderError(f"The sweep is not valid: {str(error).splitlines()[0]}") from None


def sweep(verb: str, perform: Perform, paths: dict[str, Any], words: list[str]) -> None:
    if "out" not in paths:
        raise CenderError("-m needs out=, the folder that gets a numbered folder for each job.")
    out, space, is_ranked = Path(paths["out"]).expanduser(), search_space(words), verb == "train"
    if space.by_optuna and not is_ranked:
        raise CenderError("Optuna needs a score, which only `cender train` has; list the values.")
    # Hydra makes the folder before it looks at the settings, so they are checked here first.
    for settings in space.samples():
        if verb == "run" and "neurons" in paths:
            settings = repeated_settings(paths["neurons"], settings, paths.get("model")) | settings
        with start(verb, settings) as checked:
            config = checked.config
    shared: dict[str, Any] = {"progress": False} if space.choice("launcher") else {}
    if is_ranked:
        identity = [str(out.resolve()), *sorted(word for word in words if "launcher" not in word)]
        shared["wandb.group"] = f"{out.resolve().name}-{digest_of(identity)[:6]}"
        if moved := sorted(CHANGE_THE_SPLIT & {*space.varied}):
            log.warning(
                "%s changes the validation volumes, so the scores differ by luck too.", moved[0]
            )
    shared |= paths | space.fixed

    def job(_: DictConfig) -> float | None:
        state = HydraConfig.get()
        folder, own = out / str(state.job.num), parse_settings(state.overrides.task)
        log.info("Job %s: %s", state.job.num, " ".join(w.lstrip("+") for w in state.overrides.task))
        perform(verb, shared | own | {"out": folder})
        if not is_ranked:
            return None
        scores = ranking.validation_scores(folder)
        ranking.note(out, state.job.num, scores | own)
        if space.by_optuna and not scores:
            raise CenderError(
                "No volume is left for validation; label more, or raise training.validation."
            )
        return scores.get("score")

    if is_ranked:
        ranking.begin(out, config.overwrite)
    finished = False
    try:
        _launch(job, out, _hydra_words(space, config.seed))
        finished = True
    finally:
        if is_ranked:
            ranking.conclude(out, replace_better=finished or config.overwrite)
