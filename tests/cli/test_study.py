"""Studies whose training is a stand-in, so that they can have many trials."""

import shutil
from copy import deepcopy
from dataclasses import dataclass

import optuna
import pandas as pd
import pytest
import yaml
from hydra.core.config_store import ConfigStore
from optuna.storages.journal import JournalFileBackend

from cender.cli import multirun
from cender.cli.main import main
from cender.config import load_config
from cender.core.errors import CenderError, DivergenceError
from cender.io.manifests import MODEL, write_manifest
from tests.helpers import contents
from tests.training.fake_driver import TURING, install_gpus

pytestmark = pytest.mark.slow

SPACE = "hydra/sweeper=optuna tracker.s=interval(8,64) tracker.k=range(2,32)"
TRIALS = "hydra.sweeper.n_trials"


class Sweeps:
    """Runs sweeps in which a trial's score is its tracker.s / 100, unless it meets a fault."""

    def __init__(self, folder):
        self.out, self.points = folder / "out", folder / "points.csv"
        self.points.write_text("t,id,x,y,z\n0,0,1,2,3\n")
        self.calls, self.faults = {}, {}

    def train(self, verb, settings):
        folder = settings["out"]
        self.calls[int(folder.name)] = settings
        if fault := self.faults.pop(int(folder.name), None):
            raise fault
        scores = {"validation": {"top1": settings.get("tracker.s", 1) / 100}}
        write_manifest(folder / MODEL, {"files": {}, "recognizer": scores})

    def run(self, words, n_trials=None):
        self.calls = {}
        total = [f"{TRIALS}={n_trials}"] if n_trials else []
        return main(
            ["train", "-m", f"input={self.points}", f"out={self.out}", *words.split(), *total]
        )

    def table(self):
        return pd.read_csv(self.out / "trials.csv", index_col="job")

    def states(self):
        return self.table().sort_index()["state"].tolist()


@pytest.fixture
def sweeps(tmp_path, monkeypatch):
    monkeypatch.setattr(multirun, "call_verb", (sweeps := Sweeps(tmp_path)).train)
    return sweeps


@pytest.mark.parametrize(
    "sampler",
    [
        "tpe hydra.sweeper.sampler.n_startup_trials=2",
        "cmaes +hydra.sweeper.sampler.popsize=4",
        "nsgaii hydra.sweeper.sampler.population_size=2",
        "grid tracker.s=int(interval(8,64))",
    ],
)
def test_a_stopped_and_extended_study_proposes_what_an_unbroken_one_does(sweeps, sampler):
    words = f"{SPACE} hydra/sweeper/sampler={sampler}"
    assert sweeps.run(words, 6) == 0
    unbroken = sweeps.table()
    assert len(unbroken.drop_duplicates(["tracker.s", "tracker.k"])) >= 4
    shutil.rmtree(sweeps.out)

    sweeps.faults = {1: KeyboardInterrupt()}
    assert sweeps.run(words, 3) == 130
    stopped = sweeps.calls[1]
    assert sweeps.table().index.tolist() == [0]
    assert sweeps.run(words, 3) == 0
    assert list(sweeps.calls) == [1, 2] and sweeps.calls[1] == stopped
    assert sweeps.run(words, 6) == 0
    assert list(sweeps.calls) == [3, 4, 5]
    assert sweeps.calls[5]["wandb.group"] == stopped["wandb.group"]
    assert sweeps.table().equals(unbroken)
    best = (sweeps.out / str(unbroken.index[0]) / MODEL).read_bytes()
    assert (sweeps.out / "best" / MODEL).read_bytes() == best


def test_optuna_opens_the_study_and_a_kill_during_a_write_does_no_harm(sweeps):
    assert sweeps.run(SPACE, 1) == 0
    with (sweeps.out / "study.log").open("a") as journal:
        journal.write('{"op_code":4,"wor')
    (sweeps.out / "study.log.lock").touch()
    (sweeps.out / "best").rename(sweeps.out / "ready")
    (sweeps.out / "best").mkdir()
    (sweeps.out / "ready").rename(sweeps.out / "best/.ready")
    sweeps.out = sweeps.out.rename(sweeps.out.with_name("moved ${to} Zoé's"))
    assert sweeps.run(SPACE, 2) == 0
    storage = optuna.storages.JournalStorage(JournalFileBackend(str(sweeps.out / "study.log")))
    study = optuna.load_study(study_name="cender", storage=storage)
    assert [trial.value for trial in study.trials] == sweeps.table().sort_index()["score"].tolist()
    assert study.best_params["tracker.k"] == sweeps.table()["tracker.k"].iloc[0]


def test_another_study_is_refused_and_nothing_is_lost(sweeps, caplog):
    assert sweeps.run(SPACE, 2) == 0
    before = contents(sweeps.out)
    for words, message in [
        (f"{SPACE} tracker.s=interval(8,32)", "tracker.s was interval(8,64)"),
        (f"{SPACE} tracker.q=5,6", "tracker.q was"),
        (f"{SPACE} seed=1", "seed was 0"),
        (f"{SPACE} hydra.sweeper.direction=minimize", "direction was maximize"),
        (f"{SPACE} hydra.sweeper.study_name=other", "another study"),
        ("tracker.k=2,3", "holds an Optuna study"),
    ]:
        assert sweeps.run(words) == 1
        assert message in caplog.messages[-1] and "overwrite=true" in caplog.messages[-1]
    sweeps.points.write_text("t,id,x,y,z\n0,0,1,2,4\n")
    assert sweeps.run(SPACE, 3) == 1
    assert "input was" in caplog.messages[-1]
    assert contents(sweeps.out) == before

    assert sweeps.run(f"{SPACE} overwrite=true", 1) == 0
    assert list(sweeps.calls) == sweeps.table().index.tolist() == [0]
    assert sweeps.run(f"seed=0 device=cpu overwrite=true {SPACE}", 2) == 0
    assert list(sweeps.calls) == [1]


def test_numbered_folders_without_a_study_are_kept_unless_they_may_be_replaced(sweeps, caplog):
    assert sweeps.run("tracker.s=8,9") == 0
    before = contents(sweeps.out)
    assert sweeps.run(SPACE, 2) == 1
    assert "an earlier release" in caplog.messages[-1] and contents(sweeps.out) == before
    assert sweeps.run(f"{SPACE} overwrite=true", 2) == 0


def test_a_users_own_study_log_is_kept(sweeps):
    sweeps.out.mkdir()
    (sweeps.out / "study.log").write_text("mine\n")
    assert sweeps.run(SPACE, 1) == 1
    assert list(contents(sweeps.out).values()) == [b"mine\n"]


def test_a_study_that_did_no_work_does_not_stand_in_the_way(sweeps):
    sweeps.faults = {0: CenderError("Too few volumes.")}
    assert sweeps.run(f"{SPACE} training.volumes=99", 1) == 1
    assert sweeps.run(f"{SPACE} training.volumes=4", 1) == 0


def test_a_diverged_trial_fails_for_good_and_another_error_stops_the_study(sweeps, caplog):
    sweeps.faults = {0: DivergenceError("It diverged."), 3: CenderError("The disk is full.")}
    assert sweeps.run(SPACE, 5) == 1
    assert caplog.messages.count("Job 0 failed: It diverged.") == 1
    assert caplog.messages[-1] == "error: The disk is full."
    assert sweeps.states() == ["failed", "complete", "complete"]
    assert sweeps.run(SPACE, 5) == 0
    assert list(sweeps.calls) == [3, 4]


def test_max_failure_rate_gets_past_a_trial_that_always_fails(sweeps):
    for words, status in [(SPACE, 1), (f"{SPACE} hydra.sweeper.max_failure_rate=0.5", 0)]:
        sweeps.faults = {1: CenderError("Out of memory.")}
        assert sweeps.run(words, 3) == status
    assert sweeps.states() == ["complete", "failed", "complete"]


@pytest.mark.parametrize("words", ["tracker.s=8,9", f"{SPACE} {TRIALS}=2"])
def test_a_sweep_in_which_all_diverge_is_an_error(sweeps, caplog, words):
    sweeps.faults = dict.fromkeys([0, 1], DivergenceError("It diverged."))
    assert sweeps.run(words) == 1
    assert "Every trial failed" in caplog.messages[-1]
    assert sweeps.states() == ["failed", "failed"] and not (sweeps.out / "best").exists()


def test_a_database_holds_a_named_study_for_one_folder(sweeps, tmp_path, caplog):
    url = f"sqlite:///{tmp_path}/studies.db"
    words = f"{SPACE} hydra.sweeper.storage='{url}' hydra.sweeper.study_name=mine"
    assert sweeps.run(words, 1) == sweeps.run(words, 2) == 0
    assert list(sweeps.calls) == [1] and not (sweeps.out / "study.log").exists()
    sweeps.out = tmp_path / "other"
    assert sweeps.run(f"{words} overwrite=true", 3) == 1
    assert "has its trials elsewhere" in caplog.messages[-1]
    assert len(optuna.load_study(study_name="mine", storage=url).trials) == 2


def test_the_grid_sampler_ends_with_its_grid_and_values_keep_their_types(sweeps):
    words = "hydra/sweeper=optuna hydra/sweeper/sampler=grid tracker.grids=[5,11],[3,7]"
    assert sweeps.run(rf"{words} wandb.project=${{wandb.mode}},b\,c") == 0
    keys = "tracker.grids", "wandb.project"
    assert sorted([call[key] for key in keys] for call in sweeps.calls.values()) == [
        [grids, project] for grids in ([3, 7], [5, 11]) for project in ("${wandb.mode}", "b,c")
    ]


def test_the_schemas_of_hydras_own_optuna_plugin_do_not_interfere(sweeps, monkeypatch):
    @dataclass
    class Schema:
        _target_: str = "hydra_plugins.hydra_optuna_sweeper.optuna_sweeper.OptunaSweeper"

    store = ConfigStore.instance()
    monkeypatch.setattr(store, "repo", deepcopy(store.repo))
    store.store("optuna", Schema, "hydra/sweeper")
    store.store("motpe", Schema, "hydra/sweeper/sampler")
    words = "hydra/sweeper/sampler=motpe hydra.sweeper.sampler.n_ehvi_candidates=3"
    assert sweeps.run(f"{SPACE} {words} hydra.sweeper.direction=[minimize]", 2) == 0
    best = yaml.safe_load((sweeps.out / "optimization_results.yaml").read_text())
    assert best["best_value"] == sweeps.table()["score"].min()


def test_each_job_is_given_its_gpu(sweeps, tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    install_gpus(monkeypatch, *[TURING] * 2)
    with multirun.claim_gpus(load_config()):
        assert sweeps.run("device=auto,cuda:0,cuda,cpu") == 0
    devices = [call["device"] for call in sweeps.calls.values()]
    assert devices == ["cuda:1", "cuda:0", "cuda:1", "cpu"]


def test_a_config_gives_a_study_its_paths_and_belongs_to_its_identity(sweeps, tmp_path, caplog):
    config = tmp_path / "mine.yaml"
    lines = (
        f"input: {sweeps.points}\nout: {sweeps.out}\nwandb.group: mine\ntracker.d: ${{tracker.k}}\n"
    )
    words = ["train", "-m", f"config={config}", *SPACE.split(), f"{TRIALS}=2"]
    config.write_text(lines)
    assert main(words) == 0
    assert sweeps.states() == ["complete"] * 2
    assert sweeps.calls[1]["config"] == str(config) and "wandb.group" not in sweeps.calls[1]
    config.write_text(lines + "# a comment")
    assert main(words) == 0
    config.write_text(lines + "trainer.max_epochs: 3")
    assert main(words) == 1
    assert "trainer.max_epochs" in caplog.messages[-1]
