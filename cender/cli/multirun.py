"""cender VERB -m: Hydra's multirun, with each job in a numbered folder of out=."""

import logging
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from omegaconf import DictConfig

from cender.cli import ranking
from cender.cli.arguments import parse_settings
from cender.cli.calling import call_verb
from cender.cli.search_space import SearchSpace, parse_search_space
from cender.config import GROUPS
from cender.core.errors import CenderError
from cender.core.paths import CONF
from cender.inputs.provenance import inherit_settings
from cender.store.digests import json_digest
from cender.verbs._job import start_job

SPLIT_KEYS = {"seed", "training.volumes", "training.validation"}

log = logging.getLogger(__name__)


def _build_overrides(space: SearchSpace, seed: int) -> list[str]:
    fixed = {
        # Through the environment, the folder's name never meets Hydra's grammar.
        "hydra.sweep.dir": "${oc.env:CENDER_SWEEP_FOLDER}",
        "hydra.output_subdir": "null",
        "hydra/job_logging": "none",
        "hydra/hydra_logging": "none",
    }
    if space.uses_optuna:  # seeded, so that a repeated command meets its finished trials again
        fixed["hydra.sweeper.direction"] = "maximize"
        if space.get_choice("sweeper/sampler") != "grid":
            fixed["hydra.sweeper.sampler.seed"] = str(seed % 2**32)
    # Which method a setting belongs to is decided in each job, so Hydra must let it through.
    varied = [
        f"{'' if key in GROUPS else '++'}{key}={(override.input_line or '').partition('=')[2]}"
        for key, override in space.varied.items()
    ]
    words = {key: f"{key}={value}" for key, value in fixed.items()} | space.hydra
    return [*words.values(), *varied]


def _launch(job: Callable[[DictConfig], Any], out: Path, words: list[str]) -> None:
    """Run Hydra's multirun, which takes its arguments from sys.argv alone."""
    argv, environment = sys.argv, os.environ.copy()
    try:
        sys.argv = ["cender", "-m", *words]
        os.environ.update(CENDER_SWEEP_FOLDER=str(out.absolute()), HYDRA_FULL_ERROR="1")
        hydra.main(str(CONF), "config", version_base="1.3")(job)()
    except HydraException as error:
        raise CenderError(f"The sweep is not valid: {str(error).splitlines()[0]}") from None
    finally:
        sys.argv = argv
        os.environ.clear()
        os.environ.update(environment)


def run_sweep(verb: str, paths: dict[str, Any], words: list[str]) -> None:
    if "out" not in paths:
        raise CenderError("-m needs out=, the folder that gets a numbered folder for each job.")
    out, space = Path(paths["out"]).expanduser(), parse_search_space(words)
    is_ranked = verb == "train"
    if space.uses_optuna and not is_ranked:
        raise CenderError("Optuna needs a score, which only `cender train` has; list the values.")
    # Hydra makes the folder before it looks at the settings, so they are checked here first.
    for settings in space.sample_settings():
        if verb == "run" and "neurons" in paths:
            settings = inherit_settings(paths["neurons"], settings, paths.get("model")) | settings
        with start_job(verb, settings) as checked:
            config = checked.config
    shared: dict[str, Any] = {"progress": False} if space.get_choice("launcher") else {}
    if is_ranked:
        identity = [str(out.resolve()), *sorted(word for word in words if "launcher" not in word)]
        shared["wandb.group"] = f"{out.resolve().name}-{json_digest(identity)[:6]}"
        if moved := sorted(SPLIT_KEYS & {*space.varied}):
            log.warning(
                "%s changes the validation volumes, so the scores differ by luck too.", moved[0]
            )
    shared |= paths | space.fixed

    def job(_: DictConfig) -> float | None:
        state = HydraConfig.get()
        folder, varied = out / str(state.job.num), parse_settings(state.overrides.task)
        log.info("Job %s: %s", state.job.num, " ".join(w.lstrip("+") for w in state.overrides.task))
        call_verb(verb, shared | varied | {"out": folder})
        if not is_ranked:
            return None
        scores = ranking.read_validation_scores(folder)
        ranking.record_trial(out, state.job.num, scores | varied)
        if space.uses_optuna and not scores:
            raise CenderError(
                "No volume is left for validation; label more, or raise training.validation."
            )
        return scores.get("score")

    if is_ranked:
        ranking.prepare_folder(out, config.overwrite)
    finished = False
    try:
        _launch(job, out, _build_overrides(space, config.seed))
        finished = True
    finally:
        if is_ranked:
            ranking.rank_trials(out, replace_better=finished or config.overwrite)
