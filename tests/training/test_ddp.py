import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest
import torch

import cender
from cender import CenderError
from cender.cli.main import main
from cender.config import load_config
from cender.core.types import Points
from cender.detection.dense.cutout import cut_out
from cender.detection.dense.data import TrainingVolume
from cender.detection.extents import build_regions
from cender.detection.multifield.anchors import anchor_targets, propose_anchors
from cender.tracking.recognizer.features import volume_features
from cender.training.devices import list_devices
from cender.training.fit import fit
from tests.helpers import EVERYWHERE, VOXEL, small_animal
from tests.training.spies import DenseSpy, Line, MultifieldSpy, RecognizerSpy

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="DDP needs Linux or macOS")
ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def scene():
    volumes, labels = small_animal()
    return volumes[0, 0], labels.query("t == 0")[["x", "y", "z"]].to_numpy()


def with_processes(workspace, count, name=""):
    folder = workspace.logs.with_name(f"{count}{name}")
    return replace(workspace, checkpoints=folder, logs=folder, processes=count)


def spied_on(module, examples, validation, batch_size, workspace):
    """What each process noted in two epochs."""
    module.notes, count = workspace.logs.parent, workspace.processes
    fit(module, "spy", examples, validation, 2, batch_size, workspace)
    return [torch.load(module.notes / f"{rank}-of-{count}.pt") for rank in range(count)]


def assert_one_model_from_different_samples(first, second):
    assert not set(first["losses"]) & set(second["losses"])
    torch.testing.assert_close(first["weights"], second["weights"], rtol=0, atol=0)
    assert {*first["hosts"], *second["hosts"]} in ({"127.0.0.1"}, {"::1"})


def assert_two_train_as_one(build, examples, validation, workspace):
    modules = []
    for count in (1, 2):
        torch.manual_seed(0)
        modules.append(build())
        # The batches are odd, so the processes' shares are unequal.
        notes = spied_on(modules[-1], examples, validation, 7, with_processes(workspace, count))
    assert_one_model_from_different_samples(*notes)
    one, two = modules
    torch.manual_seed(0)
    assert not any(map(torch.equal, one.parameters(), build().parameters()))
    torch.testing.assert_close(two.state_dict(), one.state_dict(), rtol=1e-3, atol=2e-4)
    assert min(one.best_scores.values()) > 0
    assert two.best_scores == pytest.approx(one.best_scores)
    logs = (with_processes(workspace, n).logs / "spy/version_0/metrics.csv" for n in (1, 2))
    pd.testing.assert_frame_equal(*map(pd.read_csv, logs), rtol=1e-3)


@pytest.mark.slow
def test_two_processes_train_the_multifield_detector_as_one_does(scene, multifield, workspace):
    volume, positions = scene
    settings = load_config({"detector": {"width": 4, "training": {"epochs": 2}}}).detector
    anchors = propose_anchors(volume, VOXEL, EVERYWHERE / 30, settings)
    truth = Points.unidentified(positions, build_regions(positions, np.array([2.7, 4.6]), 1.5, 7))
    arrays = anchors.fields, anchor_targets(anchors, truth, settings.training)
    examples = [torch.from_numpy(array[:22]) for array in arrays]
    assert_two_train_as_one(
        lambda: MultifieldSpy(settings, multifield.merge), examples, [(anchors, truth)], workspace
    )


@pytest.mark.slow
def test_two_processes_train_the_recognizer_as_one_does(scene, config, workspace):
    settings, ids = config.tracker.model_copy(update={"width": 16}), np.arange(14)
    features = volume_features(Points(scene[1], ids), settings)
    noise = torch.randn(28, features.shape[2], generator=torch.Generator().manual_seed(0))
    examples = [torch.from_numpy(features[0]).repeat(2, 1) + noise / 99, torch.arange(28) % 14]
    assert_two_train_as_one(
        lambda: RecognizerSpy(settings, ids), examples, [(features, ids)], workspace
    )


@pytest.mark.slow
def test_two_processes_train_one_dense_detector_on_different_patches(scene, config, workspace):
    volume, positions = scene
    example = TrainingVolume(cut_out(volume, VOXEL, EVERYWHERE), positions, np.full((14, 2), 3.0))
    detector = DenseSpy(config.detector.model_copy(update={"channels": 4}))
    detector.examples, before = [[example]], detector.network.stem.matrix.detach().clone()
    notes = spied_on(detector, [torch.arange(4)], [[example]], 2, with_processes(workspace, 2))
    assert_one_model_from_different_samples(*notes)
    assert len(notes[0]["losses"]) == 4
    assert not torch.equal(detector.network.stem.matrix, before)
    assert "f1_centres" in detector.best_scores


def fitted_line(workspace, fault=None):
    line = Line(fault)
    fit(line, "line", [torch.arange(10.0)], [0], 4, 5, workspace)
    return line


def training_processes(parent):
    return [p for p in parent.children() if "cender.training.ddp_process" in p.cmdline()]


@pytest.mark.slow
def test_a_failure_is_one_line_and_the_training_resumes_to_the_same_best_epoch(workspace):
    two, one = (with_processes(workspace, count) for count in (2, 1))
    with pytest.raises(CenderError, match=r"^A training process failed \(ValueError: two lines\)"):
        fitted_line(two, "error")
    assert not training_processes(psutil.Process())
    resumed, whole = fitted_line(two), fitted_line(one)
    assert 0 < resumed.weight.item() == resumed.best_scores["weight"]
    assert resumed.weight.item() == pytest.approx(whole.weight.item())
    logs = [pd.read_csv(file) for file in sorted(two.logs.glob("line/*/metrics.csv"))]
    assert set(logs[1]["epoch"]) == {2, 3}
    unbroken = pd.read_csv(one.logs / "line/version_0/metrics.csv")
    pd.testing.assert_frame_equal(pd.concat(logs, ignore_index=True), unbroken)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "processes", "message"),
    [
        ("death", 2, "signal 9 ended it"),
        ("memory", 2, "^The GPU .* ran out of memory in the line's training; lower .* from 5"),
        ("memory", 1, "^The GPU .* ran out of memory in the line's training; lower .* from 5"),
        (None, 6, "cannot share the line's batches of 5"),
    ],
)
def test_the_cause_of_a_stop_is_named(workspace, fault, processes, message):
    with pytest.raises(CenderError, match=message):
        fitted_line(with_processes(workspace, processes), fault)


def wait_until(condition):
    for _ in range(3000):
        if condition():
            return
        time.sleep(0.1)
    pytest.fail("It never happened.")


@pytest.mark.slow
def test_a_script_without_a_main_guard_runs_once_and_its_death_leaves_no_orphan(tmp_path):
    (tmp_path / "script.py").write_text(
        f"import sys; sys.path.insert(0, {str(ROOT)!r}); open('runs', 'a').write('x')\n"
        "import pathlib, torch\n"
        "from cender.training.fit import TrainingContext, fit\n"
        "from tests.training.spies import Line\n"
        "here = TrainingContext(*[pathlib.Path()] * 2, torch.device('cpu'), 0, processes=2)\n"
        "fit(Line('stall'), 'line', [torch.arange(10.0)], [], 4, 5, here)\n"
    )
    with subprocess.Popen([sys.executable, "script.py"], cwd=tmp_path) as parent:
        try:
            wait_until(lambda: (tmp_path / "line.ckpt").exists() or parent.poll() is not None)
            children = training_processes(psutil.Process(parent.pid))
            scratch = Path(children[0].cmdline()[-1])
        finally:
            parent.kill()

    def has_ended(process):
        try:
            return process.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    wait_until(lambda: all(map(has_ended, children)))
    assert (len(children), (tmp_path / "runs").read_text()) == (2, "x")
    assert not scratch.exists()


@pytest.mark.slow
def test_the_command_and_the_function_give_the_same_model_in_one_folder_each(simulated, tmp_path):
    settings = {
        "ddp.processes": 2,
        "device": "cpu",
        "tracker.assignment": "probability",
        "tracker.width": 16,
        "tracker.training.copies": 6,
    }
    labels, first, second = simulated / "labels.csv", tmp_path / "first", tmp_path / "second"
    words = [f"{key}={value}" for key, value in settings.items()]
    assert main(["train", f"input={labels}", f"out={first}", *words]) == 0
    cender.train(labels, out=second, wandb={"mode": "offline"}, **settings)
    assert (first / "recognizer.pt").read_bytes() == (second / "recognizer.pt").read_bytes()
    assert {path.name for path in tmp_path.iterdir()} == {"first", "second"}
    assert len(list(second.glob("logs/recognizer/*"))) == 1
    (run,) = second.glob("logs/wandb/offline-run-*/*.wandb")
    assert b"validation/top1" in run.read_bytes()


def test_each_process_needs_a_gpu_of_its_own(monkeypatch, simulated, tmp_path):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 3)
    assert [device.index for device in list_devices(torch.device("cuda:1"), 2)] == [1, 2]
    with pytest.raises(CenderError, match="finds 1 from cuda:2 on"):
        list_devices(torch.device("cuda:2"), 2)
    with pytest.raises(CenderError, match="cannot share MPS"):
        list_devices(torch.device("mps"), 2)
    with pytest.raises(CenderError, match="needs a GPU for each, but PyTorch finds 3"):
        cender.train(simulated / "labels.csv", out=tmp_path, ddp={"processes": 4})
