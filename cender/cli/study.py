"""An Optuna study that is stored as it runs, so that repeating the command goes on with it.

Only the process that the user started writes the study. Jobs leave their scores in files, which
it takes in after each batch, and when it starts in case it was killed.
"""

import logging
import os
from pathlib import Path
from typing import Any

import optuna
import yaml
from hydra.utils import instantiate
from optuna.storages import BaseStorage, JournalStorage
from optuna.storages.journal import JournalFileBackend, JournalFileOpenLock
from optuna.trial import FrozenTrial, TrialState

from cender.cli import ranking
from cender.cli.launching import Launcher
from cender.cli.sampling import Proposer, StudySettings
from cender.cli.search_space import parse_values
from cender.core.errors import CenderError, one_line
from cender.core.paths import atomic_write
from cender.store.digests import json_digest

DEFAULT_NAME = "cender"
IDENTITY, FOLDER, SCORES = "identity", "out", "scores"  # attributes of the study and its trials

log = logging.getLogger(__name__)


def _open_journal(file: Path) -> BaseStorage:
    """Open Optuna's journal file, which unlike SQLite is safe on NFS. `out=` must be claimed."""
    content = file.read_bytes() if file.exists() else b""
    if content[:1] not in (b"", b"{"):
        raise ValueError("it is not from a sweep")
    # A kill during a write leaves the lock, and perhaps half a line.
    Path(f"{file}.lock").unlink(missing_ok=True)
    if content and not content.endswith(b"\n"):
        os.truncate(file, content.rfind(b"\n") + 1)
    return JournalStorage(JournalFileBackend(str(file), JournalFileOpenLock(str(file))))


def _open_storage(out: Path, given: str | dict[str, Any] | None) -> BaseStorage:
    try:
        if given is None:
            return _open_journal(out.absolute() / ranking.STUDY)
        return optuna.storages.RDBStorage(given) if isinstance(given, str) else instantiate(given)
    except Exception as error:  # each database's driver has errors of its own
        name = "hydra.sweeper.storage" if given else out / ranking.STUDY
        fix = "check its URL" if given else "move it away, or give another out="
        raise CenderError(f"{name} cannot be opened ({one_line(error)}); {fix}.") from None


def _find_conflict(study: optuna.Study | None, identity: dict[str, str]) -> str | None:
    """Say what the folder holds, unless it is the study with this identity."""
    if study is None or IDENTITY not in study.user_attrs:
        return "the trials of another study, a grid or an earlier release"
    stored = study.user_attrs[IDENTITY]
    for key in identity | stored:
        if stored.get(key) != identity.get(key):
            return f"a study with other settings or data ({key} was {stored.get(key, 'not set')})"
    return None


def _choose_name(out: Path, settings: StudySettings) -> str:
    if settings.storage is None:
        return settings.study_name or DEFAULT_NAME
    return settings.study_name or f"{out.resolve().name}-{json_digest(str(out.resolve()))[:6]}"


def _load_study(out: Path, storage: BaseStorage, name: str, is_shared: bool) -> optuna.Study | None:
    if name not in optuna.get_all_study_names(storage):
        return None
    study = optuna.load_study(study_name=name, storage=storage)
    if is_shared and study.trials and study.user_attrs.get(FOLDER) != str(out.resolve()):
        raise CenderError(
            f"The study {name} in hydra.sweeper.storage has its trials elsewhere than in {out}; "
            "give its own out=, or another hydra.sweeper.study_name."
        )
    return study


class Study:
    """The study of a claimed folder. A trial's number is the name of its model folder."""

    def __init__(
        self, out: Path, proposer: Proposer, identity: dict[str, str], overwrite: bool
    ) -> None:
        settings = proposer.settings
        self._out, self._proposer, self._settings = out, proposer, settings
        self._name = _choose_name(out, settings)
        identity = identity | {"hydra.sweeper.direction": settings.direction}
        is_fresh = self._make_room(identity, overwrite)
        self._storage = _open_storage(out, settings.storage)
        self._study = optuna.create_study(
            storage=self._storage,
            study_name=self._name,
            sampler=proposer.build_listener(),
            direction=settings.direction,
            load_if_exists=True,
        )
        if is_fresh:
            self._study.set_user_attr(FOLDER, str(out.resolve()))
            self._study.set_user_attr(IDENTITY, identity)

    def _make_room(self, identity: dict[str, str], overwrite: bool) -> bool:
        """Return whether the study starts anew. Another may go if allowed, or if it did no work."""
        out, given, earlier = self._out, self._settings.storage, None
        if given or (out / ranking.STUDY).exists():
            storage = _open_storage(out, given)
            earlier = _load_study(out, storage, self._name, is_shared=bool(given))
        if not (conflict := _find_conflict(earlier, identity)):
            return False
        has_scores = earlier and earlier.get_trials(states=[TrialState.COMPLETE])
        if (has_scores or ranking.has_trials(out)) and not overwrite:
            raise CenderError(
                f"{out} holds {conflict}; give another out=, or overwrite=true to start again."
            )
        if earlier and given:
            optuna.delete_study(study_name=self._name, storage=storage)
        ranking.forget_sweep(out)
        return True

    def _list_unfinished(self) -> list[FrozenTrial]:
        return self._study.get_trials(states=[TrialState.RUNNING])

    def _take_in_records(self) -> None:
        records = ranking.read_records(self._out)
        study_id = self._storage.get_study_id_from_name(self._name)
        for number in sorted(records.keys() & {trial.number for trial in self._list_unfinished()}):
            if scores := records[number]:
                trial_id = self._storage.get_trial_id_from_study_id_trial_number(study_id, number)
                self._storage.set_trial_user_attr(trial_id, SCORES, scores)
                self._study.tell(number, scores["score"])
            else:
                self._study.tell(number, state=TrialState.FAIL)

    def list_rows(self) -> list[ranking.Row]:
        return [
            ranking.build_row(t.number, t.user_attrs.get(SCORES), parse_values(t.params.items()))
            for t in self._study.trials
            if t.state.is_finished()
        ]

    def _find_batch(self) -> range:
        """Return the numbers of the first batch with work left. A stop does not shift batches."""
        unfinished, size = self._list_unfinished(), self._settings.n_jobs
        number = unfinished[0].number if unfinished else len(self._study.trials)
        if number >= self._proposer.n_trials:
            return range(0)
        first = number - number % size
        return range(first, min(first + size, self._proposer.n_trials))

    def _run_batch(self, numbers: range, launcher: Launcher) -> None:
        while len(trials := self._study.trials) < numbers.stop:
            self._study.add_trial(self._proposer.propose(trials))
        pending = [trial for trial in self._list_unfinished() if trial.number in numbers]
        errors = launcher.run({t.number: parse_values(t.params.items()) for t in pending})
        self._take_in_records()
        if len(errors) / len(numbers) > self._settings.max_failure_rate:
            raise errors[min(errors)]  # these trials stay unfinished, for the next command
        for number, error in errors.items():
            log.warning("Job %d failed: %s", number, one_line(error))
            self._study.tell(number, state=TrialState.FAIL)

    def _save_best_values(self) -> None:
        if not self._study.get_trials(states=[TrialState.COMPLETE]):
            return
        best = self._study.best_trial
        summary = {"name": "optuna", "best_params": best.params, "best_value": best.value}
        with atomic_write(self._out / ranking.BEST_VALUES) as draft:
            draft.write_text(yaml.safe_dump(summary, sort_keys=False), "utf-8")

    def run(self, launcher: Launcher) -> None:
        """Run the trials that are left, and rank all of the study's."""
        self._take_in_records()
        if self._study.trials:
            done = len(self.list_rows()), self._proposer.n_trials
            log.info("Resuming the study in %s: %d of %d trials are done.", self._out, *done)
        try:
            while numbers := self._find_batch():
                ranking.save_ranking(self._out, self.list_rows())  # a kill leaves no time for it
                self._run_batch(numbers, launcher)
        finally:
            self._take_in_records()
            ranking.clear_records(self._out)
            self._save_best_values()
            ranking.rank_trials(self._out, self.list_rows())
