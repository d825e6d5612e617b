"""cender VERB -m: a grid or an Optuna study, with each job in a numbered folder of out=."""

import json
import logging
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from cender.cli import ranking
from cender.cli.calling import call_verb
from cender.cli.gpus import claim_gpus
from cender.cli.launching import Launcher, open_launcher
from cender.cli.preview import check_arguments
from cender.cli.search_space import SearchSpace, parse_search_space
from cender.config import Config, flatten_settings
from cender.core.errors import CenderError, DivergenceError
from cender.core.paths import as_path
from cender.execution.job import Job
from cender.inputs.provenance import describe_source
from cender.inputs.recording import open_recording
from cender.inputs.table import is_table
from cender.store.digests import digest_code, json_digest
from cender.store.folders import claim_folder
from cender.verbs._catalogue import VERBS, require_paths

SPLIT_KEYS = {"seed", "training.volumes", "training.validation"}

log = logging.getLogger(__name__)


def _describe_input(key: str, path: str, config: Config) -> str:
    if key == "input" and not is_table(path):
        with open_recording(path, config) as recording:
            source = describe_source(path, recording)
    else:
        source = describe_source(path)
    if not source.files and not as_path(path).exists():
        raise CenderError(f"{path} is not a file that exists, and matches none; check the path.")
    return f"the data with digest {source.fingerprint.digest[:12]}"


def identify_study(paths: dict[str, Any], space: SearchSpace, checked: list[Job]) -> dict[str, str]:
    """Return, by key, all that must stay the same for a study's scores to be comparable."""
    settings = defaultdict[str, set[str]](set)
    for job in checked:
        for key, value in flatten_settings(job.result_settings()):
            settings[key].add(json.dumps(value, ensure_ascii=False))
        for name, digest in digest_code(job.result_settings()).items():
            settings[name].add(f"the code with digest {digest}")
    identity = {key: "".join(space.get_text(key).split()) for key in space.varied}
    identity["hydra/sweeper/sampler"] = space.get_choice("sweeper/sampler") or "tpe"
    for key in sorted(paths.keys() - {"out"}):
        identity[key] = _describe_input(key, paths[key], checked[0].config)
    return identity | {k: ",".join(sorted(v)) for k, v in settings.items() if k not in identity}


@dataclass(frozen=True)
class SweepJob:
    """What each job does, perhaps in another process or on another machine."""

    verb: str
    paths: dict[str, Any]
    shared: dict[str, Any]
    needs_score: bool

    @contextmanager
    def _choose_device(self, settings: dict[str, Any]) -> Iterator[dict[str, str]]:
        if "device" not in VERBS[self.verb].settings or torch.cuda.device_count() < 2:
            yield {}
        else:
            _, job = check_arguments(self.verb, self.paths | settings)
            with claim_gpus(job.config) as device:
                yield {"device": device}

    def _call(self, folder: Path, settings: dict[str, Any]) -> None:
        with self._choose_device(settings) as device:
            call_verb(self.verb, self.paths | settings | device | {"out": folder})

    def __call__(self, number: int, varied: dict[str, Any]) -> None:
        out = as_path(self.paths["out"])
        folder, settings = out / str(number), self.shared | varied
        log.info("Job %d: %s", number, " ".join(f"{key}={value}" for key, value in varied.items()))
        if self.verb != "train":
            return self._call(folder, settings)
        try:
            self._call(folder, settings)
        except DivergenceError:
            ranking.record_trial(out, number, None)
            raise
        if not (scores := ranking.read_validation_scores(folder)) and self.needs_score:
            raise CenderError(
                "No volume is left for validation; label more, or raise training.validation."
            )
        ranking.record_trial(out, number, scores)


def _build_job(verb: str, paths: dict[str, Any], space: SearchSpace, config: Config) -> SweepJob:
    shared: dict[str, Any] = {"progress": False} if space.get_choice("launcher") else {}
    if verb == "train" and config.wandb.group is None:
        out = as_path(paths["out"]).resolve()
        # The group stays the same when a study is extended, or is launched in another way.
        fixed = {key: value for key, value in space.fixed.items() if key != "overwrite"}
        digest = json_digest([str(out), fixed, {key: space.get_text(key) for key in space.varied}])
        shared["wandb.group"] = f"{out.name}-{digest[:6]}"
    return SweepJob(verb, paths, shared | space.fixed, space.uses_optuna)


def _run_grid(grid: list[dict[str, Any]], launcher: Launcher) -> None:
    limit = launcher.config.hydra.sweeper.max_batch_size or 0
    jobs, size = list(enumerate(grid)), limit if limit > 0 else len(grid)
    for first in range(0, len(jobs), size):
        if errors := launcher.run(dict(jobs[first : first + size])):
            raise errors[min(errors)]


def _train_grid(
    out: Path, space: SearchSpace, launcher: Launcher, overwrite: bool
) -> list[ranking.Row]:
    if (out / ranking.STUDY).exists() and not overwrite:
        raise CenderError(
            f"{out} holds an Optuna study; give another out=, or overwrite=true to start again."
        )
    ranking.forget_sweep(out)
    grid, finished = space.list_grid(), False
    try:
        _run_grid(grid, launcher)
        finished = True
    finally:
        records = ranking.read_records(out)
        ranking.clear_records(out)
        rows = [ranking.build_row(n, records[n], vs) for n, vs in enumerate(grid) if n in records]
        ranking.rank_trials(out, rows, replace_better=finished or overwrite)
    return rows


def _train_study(
    paths: dict[str, Any], space: SearchSpace, checked: list[Job], launcher: Launcher
) -> list[ranking.Row]:
    # Optuna is an extra.
    from cender.cli.sampling import Proposer
    from cender.cli.study import Study

    config, identity = checked[0].config, identify_study(paths, space, checked)
    proposer = Proposer(launcher.config, space, config.seed)
    study = Study(as_path(paths["out"]), proposer, identity, config.overwrite)
    study.run(launcher)
    return study.list_rows()


def _train(
    paths: dict[str, Any], space: SearchSpace, checked: list[Job], launcher: Launcher
) -> None:
    out, overwrite = as_path(paths["out"]), checked[0].config.overwrite
    if moved := sorted(SPLIT_KEYS & {*space.varied}):
        log.warning(
            "%s changes the validation volumes, so the scores differ by luck too.", moved[0]
        )
    with claim_folder(out):
        if not overwrite:
            ranking.require_replaceable(out)
        if space.uses_optuna:
            rows = _train_study(paths, space, checked, launcher)
        else:
            rows = _train_grid(out, space, launcher, overwrite)
    if all(row["state"] == ranking.FAILED for row in rows):
        raise CenderError("Every trial failed, so none is best; try other values.")


def run_sweep(verb: str, typed: dict[str, Any], words: list[str]) -> None:
    """`typed` are the paths on the command line; a config among them may hold the others."""
    space = parse_search_space(words)
    if space.uses_optuna and verb != "train":
        raise CenderError("Optuna needs a score, which only `cender train` has; list the values.")
    samples = [check_arguments(verb, typed | settings) for settings in space.sample_settings()]
    paths, checked = samples[0][0], [job for _, job in samples]
    require_paths(verb, paths)
    if "out" not in paths:
        raise CenderError("-m needs out=, the folder that gets a numbered folder for each job.")
    job = _build_job(verb, typed | {"out": paths["out"]}, space, checked[0].config)
    with open_launcher(as_path(paths["out"]), space.get_hydra_words(), job) as launcher:
        if verb == "train":
            _train(paths, space, checked, launcher)
        else:
            _run_grid(space.list_grid(), launcher)
