import os
import subprocess
import sys
import time

import pandas as pd
import pytest
import yaml

import cender
from cender.cli import search_space as spaces
from cender.cli.main import main
from cender.cli.search_space import parse_search_space
from tests.helpers import contents, small_animal

BRIEF = ["tracker.assignment=probability", "tracker.training.copies=0", "tracker.width=16"]
# With the first rate nothing is learned, so the second trial must win.
RATES = ["tracker.training.learning_rate=1e-9,0.02", "tracker.training.epochs=25"]
ONE_TRIAL = ["hydra/sweeper=optuna", "hydra.sweeper.n_trials=1"]


@pytest.fixture(scope="module")
def points(tmp_path_factory):
    path = tmp_path_factory.mktemp("points") / "points.csv"
    small_animal()[1].to_csv(path, index=False)
    return path


def sweep(points, out, *words):
    return main(["train", "-m", f"input={points}", f"out={out}", *BRIEF, *words])


def manifest(folder):
    return yaml.safe_load((folder / "model.yaml").read_text())


@pytest.mark.slow
def test_a_sweep_says_when_its_best_trials_tie(points, tmp_path, caplog):
    caplog.set_level("INFO")
    assert sweep(points, tmp_path, "wandb.project=one,other") == 0
    assert "2 trials share that score" in caplog.text


@pytest.mark.slow
def test_a_grid_ranks_its_trials_and_the_best_is_a_model(points, tmp_path):
    out = tmp_path / "Zoé's [a,b=c]"
    assert sweep(points, out, *RATES) == 0
    trials = pd.read_csv(out / "trials.csv")
    assert trials["job"].tolist() == [1, 0]
    assert trials["tracker.training.learning_rate"].tolist() == [0.02, 1e-9]
    assert trials["score"][0] == manifest(out / "best")["recognizer"]["validation"]["top1"]
    labels = pd.read_csv(points)
    tracked = cender.track(labels.drop(columns="id"), model=out / "best").neurons
    assert (tracked["id"] == labels["id"]).mean() > 0.8

    models = contents(out / "0") | contents(out / "1")
    assert sweep(points, out, "tracker.training.learning_rate=1e-9,0.5", RATES[1]) == 1
    assert pd.read_csv(out / "trials.csv").equals(trials)
    assert manifest(out / "best") == manifest(out / "1")
    assert sweep(points, out, "tracker.training.learning_rate=choice(1e-9)", RATES[1]) == 0
    assert pd.read_csv(out / "trials.csv")["job"].tolist() == [0]
    assert manifest(out / "best") == manifest(out / "0")
    assert contents(out / "0") | contents(out / "1") == models


@pytest.mark.slow
def test_the_shipped_sweep_varies_the_papers_settings_in_one_group_and_resumes(points, tmp_path):
    words = ["sweep=recognizer", "hydra.sweeper.n_trials=2", "tracker.training.epochs=8"]
    words += ["tracker.training.learning_rate=0.02"]
    assert sweep(points, tmp_path, *words, "wandb.mode=offline") == 0
    trials = pd.read_csv(tmp_path / "trials.csv")
    varied = {name.split(".")[-1] for name in trials if name.startswith("tracker.")}
    assert varied == {"k", "q", "d", "s", "m1", "m2", "m3"}
    best = yaml.safe_load((tmp_path / "optimization_results.yaml").read_text())
    assert best["best_value"] == trials["score"].max() > trials["score"].min()
    design = manifest(tmp_path / "best")["recognizer"]["design"]
    assert (design["k"], design["s"]) == (
        trials["tracker.k"][0],
        pytest.approx(trials["tracker.s"][0]),
    )

    (group,) = {manifest(tmp_path / job)["config"]["wandb"]["group"] for job in "01"}
    runs = list(tmp_path.glob("*/logs/wandb/offline-run-*/*.wandb"))
    # Once in the run's copy of the settings, and once as its group.
    assert [run.read_bytes().count(group.encode()) >= 2 for run in runs] == [True, True]
    assert sweep(points, tmp_path, *words, "wandb.mode=offline") == 0
    assert list(tmp_path.glob("*/logs/wandb/offline-run-*/*.wandb")) == runs


@pytest.mark.slow
@pytest.mark.parametrize(
    ("words", "jobs"),
    [
        (["hydra/launcher=joblib", "hydra.launcher.n_jobs=2", "tracker.k=2,3"], [0, 1]),
        pytest.param(
            ["hydra/launcher=submitit_local", "tracker.k=choice(2)", *ONE_TRIAL],
            [0],
            marks=pytest.mark.skipif(
                sys.platform == "win32", reason="submitit needs POSIX signals"
            ),
        ),
    ],
)
def test_jobs_run_in_other_processes(points, tmp_path, words, jobs):
    assert sweep(points, tmp_path, *words) == 0
    trials = pd.read_csv(tmp_path / "trials.csv").sort_values("job")
    assert trials["job"].tolist() == jobs
    assert [manifest(tmp_path / str(job))["recognizer"]["design"]["k"] - 2 for job in jobs] == jobs
    assert (tmp_path / "best/recognizer.pt").exists()


@pytest.mark.slow
def test_a_failed_trial_leaves_the_others_ranked(points, tmp_path, caplog):
    assert sweep(points, tmp_path, "training.volumes=4,99") == 1
    assert "only 6 are labelled" in caplog.text
    assert "changes the validation volumes" in caplog.text
    assert pd.read_csv(tmp_path / "trials.csv")["job"].tolist() == [0]


@pytest.mark.slow
def test_a_diverged_training_leaves_the_grid_going(points, tmp_path, caplog):
    assert sweep(points, tmp_path, "tracker.s=1e38,16", "tracker.training.epochs=2") == 0
    assert caplog.text.count("training diverged") == 1
    trials = pd.read_csv(tmp_path / "trials.csv")
    assert trials[["job", "state"]].values.tolist() == [[1, "complete"], [0, "failed"]]
    assert manifest(tmp_path / "best") == manifest(tmp_path / "1")


@pytest.mark.slow
def test_a_killed_study_ends_as_an_unbroken_one(points, tmp_path, caplog):
    words = ["hydra/sweeper=optuna", "hydra.sweeper.n_trials=3", "tracker.s=interval(8,64)"]
    words += ["tracker.training.epochs=20"]
    killed, unbroken = tmp_path / "killed", tmp_path / "unbroken"
    command = ["-m", "cender", "train", "-m", f"input={points}", f"out={killed}", *BRIEF, *words]
    with subprocess.Popen([sys.executable, *command], stderr=subprocess.DEVNULL) as process:
        while process.poll() is None and not any(killed.glob("1/unfinished-*/*.ckpt")):
            time.sleep(0.005)
        process.kill()
    assert (killed / "0/model.yaml").exists() and not (killed / "1/model.yaml").exists()

    assert sweep(points, killed, *words) == 0
    assert "1 of 3 trials are done" in caplog.text and "Job 0:" not in caplog.text
    assert f"Resuming the unfinished training in {killed / '1'}" in caplog.text
    assert sweep(points, unbroken, *words) == 0
    for name in ("trials.csv", "best/recognizer.pt", "1/recognizer.pt"):
        assert (killed / name).read_bytes() == (unbroken / name).read_bytes()


@pytest.mark.parametrize("file", ["best/recognizer.pt", "trials.csv"])
def test_a_users_own_files_are_kept(points, tmp_path, caplog, file):
    (tmp_path / file).parent.mkdir(exist_ok=True)
    (tmp_path / file).write_text("mine")
    assert sweep(points, tmp_path, "tracker.k=2,3") == 1
    assert "move it away" in caplog.text
    assert list(contents(tmp_path).values()) == [b"mine"]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("tracker.k=2,0", "tracker.k=0 is not valid"),
        ("tracker.kk=2,3", "did you mean tracker.k?"),
        ("tracker.s=interval(8,9)", "add hydra/sweeper=optuna"),
        ("tracker.k=range(5,2)", "has no values"),
        ("hydra/sweeper=optuna tracker.k=interval(2,9)", "valid integer"),
        ("hydra/sweeper=optuna tracker.s=interval(9,8)", "has no values"),
        ("hydra/sweeper=optuna tracker.training.m2=tag(log,interval(0,1))", "above 0"),
        ("hydra/launcher=rocket tracker.k=2,3", "The sweep is not valid"),
        ("sweep=recogniser", "or recognizer"),
        ("tracker=glob(*)", "list its values"),
        ("hydra/sweeper=ax tracker.k=2,3", "use basic or optuna"),
        ("hydra/sweeper/sampler=tpe tracker.k=2,3", "add hydra/sweeper=optuna"),
        ("+hydra.sweeper.params.seed=1", "give the values directly"),
        ("sweep=recognizer hydra/sweeper/sampler=best", "use cmaes or grid"),
        ("sweep=recognizer hydra/sweeper/sampler=grid", "list its values"),
        ("sweep=recognizer hydra.sweeper.n_jobs=0", "hydra.sweeper.n_jobs=0 is not valid"),
        ("sweep=recognizer hydra.sweeper.sampler.n_startup_trials=few", "cannot propose"),
        ("sweep=recognizer hydra.sweeper.storage=nowhere", "check its URL"),
    ],
)
def test_a_faulty_sweep_is_refused_before_any_job(points, tmp_path, caplog, words, message):
    before = list(sys.argv), dict(os.environ)
    assert sweep(points, tmp_path / "out", *words.split()) == 1
    assert (sys.argv, dict(os.environ)) == before
    assert message in caplog.text
    assert not (tmp_path / "out").exists()


def test_a_missing_plugin_names_the_extra(monkeypatch):
    monkeypatch.setattr(spaces, "find_spec", lambda name: None)
    with pytest.raises(cender.CenderError, match=r"hydra-joblib-launcher.*\[sweep\]"):
        parse_search_space(["hydra/launcher=joblib"])
    with pytest.raises(cender.CenderError, match=r"Optuna 5.*\[sweep\]"):
        parse_search_space(["hydra/sweeper=optuna"])


def test_a_sweep_file_is_read_as_the_command_line_would_be(tmp_path):
    text = "tracker:\n  k: 4,8\n  grids: [5, 11]\n  d: 8, 16\nwandb.group: 1.10\nseed: 010\n"
    (tmp_path / "mine.yaml").write_text(text, "utf-16")
    space = parse_search_space([f"sweep={tmp_path / 'mine.yaml'}", "tracker.d=32"])
    fixed = parse_search_space(
        ["tracker.grids=[5,11]", "tracker.d=32", "wandb.group=1.10", "seed=010"]
    ).fixed
    assert list(space.sample_settings()) == [fixed | {"tracker.k": k} for k in (4, 8)]
