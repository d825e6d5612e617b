import os
import signal
import socket
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import pandas as pd
import psutil
import pytest
import torch

import cender
from cender import CenderError
from cender.cli.main import main
from cender.training.devices import list_devices
from cender.training.hardware import Hardware
from tests.helpers import KILL, VOXEL, small_animal
from tests.training.fake_driver import TURING, install_gpus
from tests.training.spies import fit_line

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="DDP needs Linux or macOS")
ROOT = Path(__file__).parents[2]
BRIEF = {"tracker.assignment": "probability", "tracker.width": 16, "tracker.training.copies": 6}


def with_processes(workspace, count, name=""):
    folder = workspace.logs.with_name(f"{count}{name}")
    hardware = Hardware(torch.device("cpu"), count)
    return replace(workspace, checkpoints=folder, logs=folder, hardware=hardware)


def read_log(context):
    files = sorted(context.logs.glob("line/*/metrics.csv"))
    return pd.concat(map(pd.read_csv, files), ignore_index=True)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("detector", "parts", "rows"),
    [
        ({"channels": 4, "training": {"epochs": 2, "steps": 2}}, ["detector", "recognizer"], 3),
        ({"width": 4, "training": {"epochs": 2, "batch_size": 16}}, ["detector"], 8),
    ],
)
def test_two_processes_share_each_batch_and_train_one_model(tmp_path, detector, parts, rows):
    recording, labels = small_animal()
    cender.train(
        recording,
        labels=labels,
        out=tmp_path / "model",
        voxel_size=VOXEL,
        detector=detector,
        training={"recognizer": "recognizer" in parts},
        ddp={"processes": 2},
        callbacks={"spy": {"_target_": "tests.training.spies.Spy", "folder": str(tmp_path)}},
        **BRIEF,
    )
    for part in parts:
        first, second = (torch.load(tmp_path / f"{part}-{rank}.pt") for rank in (0, 1))
        assert not set(first["losses"]) & set(second["losses"])
        torch.testing.assert_close(first["weights"], second["weights"], rtol=0, atol=0)
        assert {*first["hosts"], *second["hosts"]} in ({"127.0.0.1"}, {"::1"})
        assert first["scored"] == second["scored"] == 2  # one volume, in each epoch
        if part == "detector":
            assert {*first["rows"], *second["rows"]} <= {rows - 1, rows, rows + 1}


def training_processes(parent):
    return [p for p in parent.children() if "--multiprocessing-fork" in p.cmdline()]


@pytest.mark.slow
def test_after_a_failure_two_processes_resume_and_end_as_one_does(workspace, monkeypatch):
    """The one batch holds every row, so the processes' mean gradient must be the whole batch's."""
    for name in ("NODE_RANK", "LOCAL_RANK", "SLURM_PROCID"):  # as in one of a cluster's many jobs
        monkeypatch.setenv(name, "3")
    two, one = (with_processes(workspace, count) for count in (2, 1))
    exact, environment = {"batch_size": 10, "noise": 0}, dict(os.environ)
    with pytest.raises(CenderError, match=r"^A training process failed \(ValueError: two lines\)"):
        fit_line(two, fault="error", **exact)
    assert not training_processes(psutil.Process())
    resumed, whole = fit_line(two, **exact), fit_line(one, **exact)
    assert 0 < resumed.weight.item() == resumed.scores["weight"]
    assert resumed.weight.item() == pytest.approx(whole.weight.item())
    assert set(pd.read_csv(two.logs / "line/version_1/metrics.csv")["epoch"]) == {2, 3}
    pd.testing.assert_frame_equal(read_log(two), read_log(one))
    assert dict(os.environ) == environment


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "processes", "message"),
    [
        ("death", 2, "signal 9 ended it"),
        ("memory", 2, "^The GPU .* ran out of memory in the line's training; lower .* from 5"),
        ("memory", 1, "^The GPU .* ran out of memory in the line's training; lower .* from 5"),
        (None, 6, "cannot share the line's batches of 5"),
        (lambda: None, 2, "cannot be sent to other processes"),
    ],
)
def test_the_cause_of_a_stop_is_named(workspace, fault, processes, message):
    with pytest.raises(CenderError, match=message):
        fit_line(with_processes(workspace, processes), fault=fault)


@pytest.mark.slow
@pytest.mark.parametrize("ending", [KILL, signal.SIGINT])
def test_a_script_without_a_main_guard_runs_once_and_its_end_leaves_no_orphan(tmp_path, ending):
    (tmp_path / "script.py").write_text(
        f"import sys; sys.path.insert(0, {str(ROOT)!r}); open('runs', 'a').write('x')\n"
        "sys.ps1 = '>>> '  # as in a notebook\n"
        "import pathlib, signal, torch\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "from cender.training.fit import Hardware, TrainingContext\n"
        "from tests.training.spies import fit_line\n"
        "here = TrainingContext(*[pathlib.Path()] * 2, Hardware(torch.device('cpu'), 2), 0)\n"
        "fit_line(here, fault='stall')\n"
    )
    environment = os.environ | {"TMPDIR": str(tmp_path)}
    with subprocess.Popen([sys.executable, "script.py"], cwd=tmp_path, env=environment) as parent:
        try:
            wait_until(lambda: (tmp_path / "line-last.ckpt").exists() or parent.poll() is not None)
            children = training_processes(psutil.Process(parent.pid))
            assert list(tmp_path.glob("cender-ddp-*"))
        finally:
            parent.send_signal(ending)

    def has_ended(process):
        try:
            return process.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    wait_until(lambda: all(map(has_ended, children)))
    assert (len(children), (tmp_path / "runs").read_text()) == (2, "x")
    assert not list(tmp_path.glob("cender-ddp-*"))


@pytest.mark.slow
def test_two_nodes_write_once_the_model_that_two_processes_train(simulated, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    labels, words = simulated / "labels.csv", [f"{key}={value}" for key, value in BRIEF.items()]
    command = [sys.executable, "-m", "cender", "train", f"input={labels}", "device=cpu", *words]
    cluster = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port), "WORLD_SIZE": "2"}
    cluster |= {"OMP_NUM_THREADS": str(max(torch.get_num_threads() // 2, 1))}
    nodes = [
        subprocess.Popen(
            [*command, "trainer.num_nodes=2", f"out={tmp_path / 'nodes'}"],
            env=os.environ | cluster | {"NODE_RANK": str(rank)},
        )
        for rank in range(2)
    ]
    try:
        assert [node.wait(300) for node in nodes] == [0, 0]
    finally:
        for node in nodes:
            node.kill()
    cender.train(labels, out=tmp_path / "local", device="cpu", trainer={"devices": 2}, **BRIEF)
    weights = [(tmp_path / name / "recognizer.pt").read_bytes() for name in ("nodes", "local")]
    assert weights[0] == weights[1]
    assert {path.name for path in (tmp_path / "nodes").iterdir()} == {
        "logs",
        "model.yaml",
        "recognizer.pt",
    }
    assert len(list((tmp_path / "nodes").glob("logs/recognizer/*"))) == 1


def test_batch_normalisation_is_synchronised_on_several_gpus(monkeypatch):
    install_gpus(monkeypatch, *[TURING] * 4)
    two, one = (Hardware(torch.device("cuda:1"), count).trainer_options() for count in (2, 1))
    assert (two["devices"], two["sync_batchnorm"], two["precision"]) == ([1, 2], True, "16-mixed")
    assert (one["devices"], one["sync_batchnorm"], one["strategy"]) == ([1], False, "auto")
    described = Hardware(torch.device("cuda:1"), 2).describe_devices()
    assert described == ["cuda:1 (Card 1)", "cuda:2 (Card 2)"]


def wait_until(condition):
    for _ in range(3000):
        if condition():
            return
        time.sleep(0.1)
    pytest.fail("It never happened.")


@pytest.mark.slow
def test_the_command_and_the_function_give_the_same_model_in_one_folder_each(simulated, tmp_path):
    settings = {"ddp.processes": 2, "device": "cpu", **BRIEF}
    labels, first, second = simulated / "labels.csv", tmp_path / "first", tmp_path / "second"
    words = [f"{key}={value}" for key, value in settings.items()]
    assert main(["train", f"input={labels}", f"out={first}", *words]) == 0
    cender.train(labels, out=second, wandb={"mode": "offline"}, **settings)
    assert (first / "recognizer.pt").read_bytes() == (second / "recognizer.pt").read_bytes()
    assert {path.name for path in tmp_path.iterdir()} == {"first", "second"}
    assert len(list(second.glob("logs/recognizer/*"))) == 1
    (run,) = second.glob("logs/wandb/offline-run-*/*.wandb")
    assert b"recognizer/validation/top1" in run.read_bytes()


def test_each_process_needs_a_gpu_of_its_own(monkeypatch, simulated, tmp_path):
    install_gpus(monkeypatch, *[TURING] * 3)
    assert [device.index for device in list_devices(torch.device("cuda:1"), 2)] == [1, 2]
    with pytest.raises(CenderError, match="finds 1 from cuda:2 on"):
        list_devices(torch.device("cuda:2"), 2)
    with pytest.raises(CenderError, match="cannot share MPS"):
        list_devices(torch.device("mps"), 2)
    with pytest.raises(CenderError, match="needs a GPU for each, but PyTorch finds 3"):
        cender.train(simulated / "labels.csv", out=tmp_path, ddp={"processes": 4})
