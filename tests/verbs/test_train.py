import numpy as np
import pandas as pd
import pytest
import torch
import yaml

import cender
from cender import CenderError
from cender.core.types import Points
from cender.detection.module import Detector
from cender.identity.module import Recognizer
from cender.pipeline.learning import detector_example, split_volumes
from tests.helpers import TINY_TRAINING

BRIEF = {
    "training.volumes": 3,
    "detector": {"width": 4, "training": {"epochs": 3, "first_period": 1}},
    "tracker": {"width": 16, "training": {"epochs": 3, "copies": 6}},
}


def manifest(folder):
    return yaml.safe_load((folder / "model.yaml").read_text())


def test_a_trained_model_detects_and_identifies_other_volumes(
    model, recording, simulated, tmp_path
):
    cender.run(recording, model=model, out=tmp_path)
    scores = cender.evaluate(tmp_path, labels=simulated, model=model)
    assert (scores["volumes"], scores["ids_renamed"]) == (3, False)
    assert scores["f1_3d"] > 0.85
    assert scores["top1_on_labels"] > 0.85
    assert scores["end_to_end"] > 0.7


def test_the_model_folder_says_how_it_was_made(model):
    stored = manifest(model)
    assert stored["recording"]["voxel_size"] == [0.45, 0.45, 1.5]
    assert [len(stored["volumes"][side]) for side in ("training", "validation")] == [4, 1]
    log = pd.read_csv(model / "logs/detector/version_0/metrics.csv")
    assert stored["detector"]["validation"]["f1_2d"] == pytest.approx(
        log["validation/f1_2d"].max(), abs=1e-4
    )
    assert sorted(path.name for path in model.iterdir()) == [
        "animal.pt",
        "detector.pt",
        "logs",
        "model.yaml",
        "recognizer.pt",
    ]


def test_centres_alone_train_a_detector(recording, simulated, tmp_path):
    labels = pd.read_csv(simulated / "labels.csv")[["t", "x", "y", "z"]]
    cender.train(recording, labels=labels, out=tmp_path, **TINY_TRAINING)
    assert "recognizer" not in manifest(tmp_path)
    found = cender.detect(recording, model=tmp_path)
    assert cender.evaluate(found, labels=labels, model=tmp_path)["f1_centres"] > 0.88


def test_a_points_table_trains_a_recognizer_that_gives_back_the_users_ids(simulated, tmp_path):
    labels = pd.read_csv(simulated / "labels.csv").assign(id=lambda rows: 10**12 - 7 * rows["id"])
    cender.train(labels[labels["t"] < 6], out=tmp_path, tracker=TINY_TRAINING["tracker"])
    later = labels[labels["t"] >= 6].sample(frac=1, random_state=0)
    tracked = cender.track(later.drop(columns="id"), model=tmp_path).neurons
    assert (tracked["id"].to_numpy() == later["id"].to_numpy()).mean() > 0.85


@pytest.mark.parametrize("stopped_in", [Detector, Recognizer])
def test_a_resumed_training_equals_an_unbroken_one(
    recording, simulated, tmp_path, monkeypatch, stopped_in
):
    def train(name, **more):
        return cender.train(recording, labels=simulated, out=tmp_path / name, **BRIEF, **more)

    step, epochs_run = stopped_in.training_step, set()

    def step_until_stopped(self, batch):
        if self.current_epoch == 2 and 2 not in epochs_run:
            epochs_run.add(2)
            raise OSError("power cut")
        epochs_run.add(self.current_epoch)
        return step(self, batch)

    whole = train("whole")
    monkeypatch.setattr(stopped_in, "training_step", step_until_stopped)
    with pytest.raises(OSError, match="power cut"):
        train("broken")
    with pytest.raises(CenderError, match="unfinished training with other settings"):
        train("broken", seed=1)
    epochs_run.difference_update({0, 1})
    resumed = train("broken")
    assert epochs_run == {2}
    assert manifest(resumed) == manifest(whole)
    for name in ("detector.pt", "recognizer.pt", "animal.pt"):
        torch.testing.assert_close(
            *(torch.load(f / name, weights_only=True) for f in (whole, resumed)), rtol=0, atol=0
        )


def test_the_paper_preset_trains_from_boxes_and_its_model_brings_the_preset(
    recording, simulated, tmp_path
):
    narrow = {
        "detector": {"width": 2, "anchors": [2.1, 3.3], "training": {"epochs": 1}},
        "tracker.training.epochs": 2,
    }
    labels = simulated / "regions.csv"
    model = cender.train(
        recording,
        labels=labels,
        out=tmp_path / "m",
        preset="paper",
        training={"volumes": 2},
        **narrow,
    )
    design = manifest(model)["recognizer"]["design"]
    assert (design["frame"], design["density_from"]) == ("image_axes", "regions")
    cender.run(recording, model=model, out=tmp_path / "r", detector={"threshold": 0.1})
    assert yaml.safe_load((tmp_path / "r/results.yaml").read_text())["config"]["preset"] == "paper"


def test_neurons_that_the_user_added_or_moved_get_boxes_of_their_own(worm, config):
    truth = worm.truth(0)
    positions = np.vstack([truth.positions, truth.positions[1] + 30 * np.eye(3)[0]])
    positions[0, 1] += 6
    edited = Points.unidentified(positions, truth.regions)
    regions = detector_example(worm.recording, 0, edited, config)[1].regions
    assert set(regions.neuron) == set(range(len(positions)))
    assert np.abs(regions.centres - positions[regions.neuron])[:, :2].max() < 4
    assert (regions.neuron == 5).sum() == (truth.regions.neuron == 5).sum()


def test_wandb_logs_offline_when_asked(simulated, tmp_path):
    cender.train(simulated / "labels.csv", out=tmp_path, wandb={"mode": "offline"}, **BRIEF)
    assert list(tmp_path.glob("logs/wandb/offline-run-*/*.wandb"))


def test_validation_takes_whole_volumes_and_never_an_ids_only_one(config):
    labels = {t: Points(np.zeros((2, 3)), np.array([0, 1 + (t == 4)])) for t in range(20)}
    splits = [split_volumes(labels, config.training, seed) for seed in range(20)]
    for split in splits:
        assert sorted(split.training + split.validation) == list(range(20))
        assert len(split.validation) == 3
        assert 4 in split.training
    assert len({tuple(split.validation) for split in splits}) > 10


def test_one_labelled_volume_is_enough_to_train(simulated, tmp_path):
    cender.train(
        pd.read_csv(simulated / "labels.csv").query("t == 2"),
        out=tmp_path,
        tracker=BRIEF["tracker"],
    )
    assert manifest(tmp_path)["volumes"] == {"training": [2], "validation": []}


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda rows: rows.assign(x=rows.x / 0.45, y=rows.y / 0.45), "not voxels"),
        (lambda rows: rows.assign(t=rows.t + 1), "t=8, but"),
        (lambda rows: rows.assign(x=rows.y, y=rows.x), "of the labels lie on a nucleus"),
        (lambda rows: rows[:0], "nothing to train"),
    ],
)
def test_labels_that_do_not_fit_the_recording_are_refused(
    recording, simulated, tmp_path, spoil, message
):
    labels = spoil(pd.read_csv(simulated / "labels.csv"))
    with pytest.raises(CenderError, match=message):
        cender.train(recording, labels=labels, out=tmp_path / "model", **BRIEF)
    assert not (tmp_path / "model").exists()


def test_training_and_running_work_in_mixed_precision(recording, simulated, tmp_path, monkeypatch):
    options = {"accelerator": "cpu", "precision": "bf16-mixed"}
    monkeypatch.setattr("cender.training.devices.trainer_options", lambda device: options)
    cender.train(recording, labels=simulated, out=tmp_path, **BRIEF)
    assert manifest(tmp_path)["detector"]["validation"]["f1_2d"] > 0.3
    scores = cender.evaluate(cender.run(recording), labels=simulated)
    assert scores["end_to_end"] > 0.7
    assert (
        cender.evaluate(cender.detect(recording, model=tmp_path), labels=simulated)["f1_2d"] > 0.3
    )
