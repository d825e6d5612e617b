import numpy as np
import pandas as pd
import pytest
import torch
import wandb
import yaml
from scipy.spatial import KDTree

import cender
from cender import CenderError
from cender.core.errors import DivergenceError
from cender.core.paths import CHECKPOINTS
from cender.core.types import Points
from cender.detection.dense.module import DenseDetector
from cender.detection.fitting import AverageWithStart
from cender.detection.multifield.module import MultiFieldDetector
from cender.inputs.splitting import split_volumes
from cender.tracking.recognizer.module import Recognizer
from tests.helpers import TINY_TRAINING, VOXEL, blobs, expect_shortfall, small_animal

BRIEF = {
    "training.volumes": 3,
    "detector": {"training": {"epochs": 3, "steps": 2}},
    "tracker": {"width": 16, "training": {"epochs": 3, "copies": 6}},
}
BRIEF_MULTIFIELD = BRIEF | {"detector": {"width": 4, "training": {"epochs": 3, "first_period": 1}}}


def manifest(folder):
    return yaml.safe_load((folder / "model.yaml").read_text())


def logged(folder, column, part="detector"):
    """The value in each epoch, over all the sittings of a training."""
    files = sorted(folder.glob(f"logs/{part}/*/metrics.csv"))
    return pd.concat(map(pd.read_csv, files))[column].dropna().tolist()


def assert_loss_fell(folder, part="detector"):
    first, *_, last = logged(folder, "loss", part)
    assert 0 < last < 0.97 * first


def assert_fine_tuning_worked(model):
    """The shipped weights replace a training that failed, so only its log can show a failure."""
    scores = logged(model, "validation/f1_centres")
    assert min(scores) > 0.97
    # Both terms of the loss count, and so few steps barely move the shipped weights' scores.
    assert logged(model, "loss") == pytest.approx([3.1, 2.93], abs=0.1)
    stored = manifest(model)["detector"]["validation"]
    assert stored["f1_centres"] == round(max(scores), 4)
    is_shipped = torch.equal(head_weights(model), head_weights(CHECKPOINTS / "default"))
    assert is_shipped == (stored["f1_held_out"] < stored["f1_held_out_shipped"])


def median_error(found, labels):
    """The median distance in µm from the labels of one volume to the neurons found in it."""
    (t,) = set(labels["t"])
    neurons = found.neurons[found.neurons["t"] == t]
    return np.median(KDTree(neurons[list("xyz")]).query(labels[list("xyz")])[0])


def head_weights(folder):
    return torch.load(folder / "detector.pt")["network.head.matrix"]


@pytest.mark.slow
def test_a_trained_model_detects_and_identifies_other_volumes(
    model, recording, simulated, tmp_path
):
    results = cender.run(recording, model=model, out=tmp_path)
    scores = cender.evaluate(tmp_path, labels=simulated, model=model)
    assert (scores["volumes"], scores["ids_renamed"]) == (3, False)
    assert scores["f1_3d"] > 0.97
    assert scores["top1_on_labels"] > 0.98
    assert scores["end_to_end"] > 0.97
    assert median_error(results, pd.read_csv(simulated / "labels.csv").query("t == 7")) < 0.13
    assert_fine_tuning_worked(model)
    assert_loss_fell(model, "recognizer")


@pytest.mark.slow
def test_the_model_folder_says_how_it_was_made(model):
    stored = manifest(model)
    assert stored["recording"]["voxel_size"] == [0.45, 0.45, 1.5]
    assert [len(stored["volumes"][side]) for side in ("training", "validation")] == [4, 1]
    assert_fine_tuning_worked(model)
    assert sorted(path.name for path in model.iterdir()) == [
        "animal.pt",
        "detector.pt",
        "logs",
        "model.yaml",
        "recognizer.pt",
    ]


@pytest.mark.slow
@pytest.mark.parametrize(
    "brief",
    [
        {"name": "dense", "training": {"epochs": 2, "steps": 25}},
        {"name": "multifield", "training": {"epochs": 25, "first_period": 25, "batch_size": 32}},
    ],
    ids=["dense", "multifield"],
)
def test_the_centres_of_two_volumes_teach_what_a_lab_counts_as_a_neuron(tmp_path, brief):
    """Here the large cells are the neurons, which is not what the shipped weights assume."""
    rng = np.random.default_rng(0)
    grid = np.array([[5.0 + 8 * (i // 5), 5 + 8 * (i % 5), 7.5] for i in range(30)])
    volumes, rows = [], []
    for t in range(3):
        large, small = np.split(rng.permutation(grid + rng.uniform(-1, 1, grid.shape)), 2)
        cells = [blobs((10, 140, 170), c, sigma=s) for c, s in ((large, 1.3), (small, 1.05))]
        volumes.append([rng.normal(sum(cells), 15)])
        rows += [(t, *centre) for centre in large]
    volumes, labels = np.array(volumes), pd.DataFrame(rows, columns=["t", "x", "y", "z"])
    cender.train(
        volumes, labels=labels.query("t < 2"), out=tmp_path, voxel_size=VOXEL, detector=brief
    )
    settings = {"voxel_size": VOXEL, "detector": brief["name"]}
    before, after = (cender.detect(volumes, model=m, **settings) for m in (None, tmp_path))
    scores = manifest(tmp_path)["detector"]["validation"]
    assert scores["f1_held_out"] > scores["f1_held_out_shipped"]
    assert cender.evaluate(before, labels=labels.query("t == 2"))["f1_centres"] < 0.72
    assert cender.evaluate(after, labels=labels.query("t == 2"))["f1_centres"] > 0.95
    assert (after.regions["x1"] - after.regions["x0"]).median() == pytest.approx(3.7, abs=0.15)
    assert median_error(after, labels.query("t == 2")) < 0.07


@pytest.mark.slow
def test_a_few_clicks_add_missed_nuclei_and_lose_no_others(tmp_path, caplog):
    """A third are so large that the shipped weights take them for other cells."""
    rng = np.random.default_rng(0)
    grid = np.array([[6.0 + 9 * (i // 6), 6 + 9 * (i % 6), 7.5] for i in range(42)])
    volumes, clicks = [], []
    for t in range(3):
        every = rng.permutation(grid + rng.uniform(-1, 1, grid.shape))
        kinds = (every[:14], 150, 1.9), (every[14:], 1000, 0.9)
        light = sum(blobs((10, 190, 220), c, h, sigma=s) for c, h, s in kinds)
        volumes.append([rng.normal(light, 10)])
        clicks += [(t, *centre) for centre in every[:6] if t < 2]
    volumes, last = np.array(volumes), np.column_stack([np.full(42, 2), every])
    brief = {"training": {"epochs": 2, "steps": 25, "rate": 0.001}}
    cender.train(volumes, labels=np.array(clicks), out=tmp_path, voxel_size=VOXEL, detector=brief)
    assert "few of the nuclei are labelled" in caplog.text
    before, after = (cender.detect(volumes, model=m, voxel_size=VOXEL) for m in (None, tmp_path))
    assert cender.evaluate(before, labels=last)["f1_centres"] < 0.85
    assert cender.evaluate(after, labels=last)["f1_centres"] > 0.95


def test_clicks_on_nuclei_without_a_peak_are_accepted_but_not_clicks_on_nothing(tmp_path, caplog):
    bright = np.array([[6.0 + 9 * (i // 3), 6 + 9 * (i % 3), 6] for i in range(12)])
    dim = bright[:4] + np.array([2.2, 0, 0])
    light = blobs((9, 160, 140), np.vstack([bright, dim]), [1000] * 12 + [150] * 4)
    volumes = np.random.default_rng(0).normal(light, 5, (2, 1, *light.shape))

    def train(centres, name):
        labels = np.array([(t, *centre) for t in range(2) for centre in centres])
        brief = {"training": {"epochs": 1, "steps": 1}}
        cender.train(volumes, labels=labels, out=tmp_path / name, voxel_size=VOXEL, detector=brief)

    train(dim, "dim")
    assert "Partly labelled volumes cannot validate" in caplog.text
    train(bright[:8], "most")
    assert "the rest are learned as background" in caplog.text
    with pytest.raises(CenderError, match="lie on a nucleus"):
        train(bright[::3] + np.array([0, 30, 0]), "astray")


def test_one_labelled_volume_counts_as_much_as_the_shipped_weights(tmp_path, monkeypatch):
    recording, labels = small_animal()
    one, brief = labels.loc[labels["t"] == 0, list("txyz")], {"training": {"epochs": 1, "steps": 3}}

    def trained(name):
        out = tmp_path / name
        cender.train(recording, labels=one, out=out, voxel_size=VOXEL, detector=brief)
        return head_weights(out)

    shipped, averaged = head_weights(CHECKPOINTS / "default"), trained("averaged")
    monkeypatch.setattr(AverageWithStart, "average", lambda self, module: None)
    plain = trained("plain")
    assert (plain - shipped).abs().max() > 1e-4
    assert torch.allclose(averaged, (plain + shipped) / 2, atol=1e-6, rtol=0)


def test_a_region_without_labels_is_refused(recording, simulated, tmp_path):
    with pytest.raises(CenderError, match=r"lies in head\.region"):
        cender.train(recording, labels=simulated, out=tmp_path, head={"region": [0, 0, 9, 9]})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shipped", "ruinous"),
    [
        ("default", {"training": {"epochs": 1, "steps": 5, "rate": 0.3}}),
        ("multifield", {"name": "multifield", "training": {"epochs": 1, "learning_rate": 1}}),
    ],
)
def test_the_shipped_weights_stand_if_training_does_harm(
    recording, simulated, tmp_path, caplog, shipped, ruinous
):
    only = {"volumes": 2, "recognizer": False}
    cender.train(recording, labels=simulated, out=tmp_path, detector=ruinous, training=only)
    assert "the shipped weights are kept" in caplog.text
    kept, original = (torch.load(f / "detector.pt") for f in (tmp_path, CHECKPOINTS / shipped))
    assert not torch.equal(kept.pop("calibration_line"), original.pop("calibration_line"))
    torch.testing.assert_close(kept, original)
    stored = manifest(tmp_path)["detector"]
    assert stored["threshold"] == pytest.approx(
        stored["validation"]["f1_held_out_shipped"] / 2, abs=0.011
    )


def test_a_design_of_ones_own_is_kept_with_a_warning_if_it_is_worse(tmp_path, caplog):
    recording, labels = small_animal()
    untrained = {"channels": 4, "training": {"epochs": 1, "steps": 1}}
    labels = labels[list("txyz")]
    cender.train(recording, labels=labels, out=tmp_path, voxel_size=VOXEL, detector=untrained)
    assert "F1 is 0.000 trained and 1.000 as shipped" in caplog.text
    assert manifest(tmp_path)["detector"]["design"]["channels"] == 4


@pytest.mark.slow
def test_a_single_volume_calibrates_the_scores_to_a_lab_that_leaves_out_doubtful_nuclei(
    recording, tmp_path
):
    before = cender.detect(recording, reading={"volumes": 2}).neurons
    sure = before[before["score"] > before["score"].quantile(0.15)]
    idle = {"training": {"epochs": 1, "steps": 1, "rate": 1e-9}}
    cender.train(recording, labels=sure.query("t == 0")[list("txyz")], out=tmp_path, detector=idle)
    after = cender.detect(recording, model=tmp_path, reading={"volumes": 2}).neurons
    counts = [len(table.query("t == 1")) for table in (sure, after, before)]
    assert abs(counts[1] - counts[0]) < 0.75 * (counts[2] - counts[0])


@pytest.mark.slow
def test_centres_alone_train_the_multifield_detector(recording, simulated, tmp_path):
    labels = pd.read_csv(simulated / "labels.csv")[["t", "x", "y", "z"]]
    narrow = {"width": 16, "training": {"epochs": 14, "first_period": 2}}
    cender.train(recording, labels=labels, out=tmp_path, detector=narrow, training={"volumes": 5})
    assert "recognizer" not in manifest(tmp_path)
    found = cender.detect(recording, model=tmp_path)
    assert cender.evaluate(found, labels=labels, model=tmp_path)["f1_centres"] > 0.91


@pytest.mark.slow
def test_a_points_table_trains_a_recognizer_that_gives_back_the_users_ids(
    simulated, tmp_path, caplog
):
    caplog.set_level("INFO")
    labels = pd.read_csv(simulated / "labels.csv").assign(id=lambda rows: 10**12 - 7 * rows["id"])
    cender.train(labels[labels["t"] < 6], out=tmp_path, tracker=TINY_TRAINING["tracker"])
    assert_loss_fell(tmp_path, "recognizer")  # the ids are right even without learning
    top1 = manifest(tmp_path)["recognizer"]["validation"]["top1"]
    assert f"top-1 accuracy is {top1:.3f}" in caplog.text
    later = labels[labels["t"] >= 6].sample(frac=1, random_state=0)
    tracked = cender.track(later.drop(columns="id"), model=tmp_path).neurons
    assert (tracked["id"].to_numpy() == later["id"].to_numpy()).mean() > 0.98


@pytest.mark.slow
@pytest.mark.parametrize("stopped_in", [DenseDetector, MultiFieldDetector, Recognizer])
def test_a_resumed_training_equals_an_unbroken_one(
    recording, simulated, tmp_path, monkeypatch, stopped_in
):
    def train(name, **more):
        brief = BRIEF_MULTIFIELD if stopped_in is MultiFieldDetector else BRIEF
        return cender.train(recording, labels=simulated, out=tmp_path / name, **brief, **more)

    step, epochs_run = stopped_in.training_step, []

    def step_until_stopped(self, batch):
        is_first_try = self.current_epoch not in epochs_run
        epochs_run.append(self.current_epoch)
        if self.current_epoch == 2 and is_first_try:
            raise OSError("power cut")
        return step(self, batch)

    whole = train("whole")
    monkeypatch.setattr(stopped_in, "training_step", step_until_stopped)
    with pytest.raises(OSError, match="power cut"):
        train("broken")
    with pytest.raises(CenderError, match="unfinished training with other settings"):
        train("broken", seed=1)
    steps_before = len(epochs_run)
    resumed = train("broken")
    assert epochs_run[steps_before] == 2
    assert manifest(resumed) == manifest(whole)
    for part in ("detector", "recognizer"):  # the shipped weights may replace both trainings
        assert logged(resumed, "loss", part) == logged(whole, "loss", part)
    for name in ("detector.pt", "recognizer.pt", "animal.pt"):
        torch.testing.assert_close(
            *(torch.load(f / name, weights_only=True) for f in (whole, resumed)), rtol=0, atol=0
        )


@pytest.mark.slow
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
    assert logged(model, "loss")[0] > 0
    assert (torch.load(model / "detector.pt")["network.0.weight"] != 1).all()  # it starts at 1
    assert_loss_fell(model, "recognizer")
    design = manifest(model)["recognizer"]["design"]
    assert (design["frame"], design["density_from"]) == ("image_axes", "regions")
    cender.run(recording, model=model, out=tmp_path / "r", detector={"threshold": 0.1})
    assert yaml.safe_load((tmp_path / "r/results.yaml").read_text())["config"]["preset"] == "paper"


def test_validation_takes_whole_volumes_and_never_an_ids_only_one(config):
    labels = {t: Points(np.zeros((2, 3)), np.array([0, 1 + (t == 4)])) for t in range(20)}
    splits = [split_volumes(labels, config.training, seed) for seed in range(20)]
    for split in splits:
        assert sorted(split.training + split.validation) == list(range(20))
        assert len(split.validation) == 3
        assert 4 in split.training
    assert len({tuple(split.validation) for split in splits}) > 17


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
@pytest.mark.parametrize("brief", [BRIEF, BRIEF_MULTIFIELD])
def test_labels_that_do_not_fit_the_recording_are_refused(
    recording, simulated, tmp_path, spoil, message, brief
):
    labels = spoil(pd.read_csv(simulated / "labels.csv"))
    with pytest.raises(CenderError, match=message):
        cender.train(recording, labels=labels, out=tmp_path / "model", **brief)
    assert not (tmp_path / "model").exists()


def use_precision(monkeypatch, precision):
    """Keep what follows small: most CPUs only emulate bfloat16, and slowly."""
    options = {"accelerator": "cpu", "precision": precision}
    monkeypatch.setattr("cender.training.devices.trainer_options", lambda device: options)


FROM_RANDOM_WEIGHTS = {
    "dense": {"channels": 8, "training": {"epochs": 2, "steps": 40, "patches": 1, "rate": 0.02}},
    "multifield": {"width": 8, "training": {"epochs": 20, "first_period": 1, "batch_size": 32}},
}


@pytest.mark.slow
@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed"])
@pytest.mark.parametrize("name", FROM_RANDOM_WEIGHTS)
def test_training_from_random_weights_works_in_either_precision(
    tmp_path, monkeypatch, name, precision
):
    use_precision(monkeypatch, precision)
    recording, labels = small_animal()
    detector = {"name": name, **FROM_RANDOM_WEIGHTS[name]}
    seen, unseen = labels.query("t < 4"), labels.query("t >= 4")
    settings = {"voxel_size": VOXEL, "detector": detector, "tracker": BRIEF["tracker"]}
    cender.train(recording, labels=seen, out=tmp_path, **settings)
    assert_loss_fell(tmp_path)
    assert_loss_fell(tmp_path, "recognizer")
    found = cender.detect(recording, model=tmp_path, voxel_size=VOXEL)
    assert cender.evaluate(found, labels=unseen)["f1_centres"] > 0.9
    if name == "dense":  # the other one's error varies from 0.15 to 0.7 µm with the rounding
        assert median_error(found, labels.query("t == 5")) < 0.22


@pytest.mark.slow
def test_running_works_in_mixed_precision(recording, simulated, monkeypatch):
    use_precision(monkeypatch, "bf16-mixed")
    labels = pd.read_csv(simulated / "regions.csv").query("t < 2")
    results = cender.run(recording, reading={"volumes": 2})
    right = cender.evaluate(results, labels=labels)["end_to_end"]
    assert right > 0.95
    expect_shortfall(right > 0.96, "96% right ids")


@pytest.mark.parametrize("rate", [1e12, 1e30])
@pytest.mark.parametrize("name", ["recognizer", "dense", "multifield"])
def test_a_rate_that_is_far_too_high_gives_one_line(tmp_path, name, rate):
    recording, labels = small_animal()
    settings = {
        "recognizer": {"training.detector": False, "tracker.training.learning_rate": rate},
        "dense": {"detector.training": {"steps": 2, "rate": rate}},
        "multifield": {"detector": "multifield", "detector.training.learning_rate": rate},
    }[name]
    with pytest.raises(DivergenceError, match="lower its learning rate"):
        cender.train(
            recording,
            labels=labels,
            out=tmp_path,
            voxel_size=VOXEL,
            tracker=BRIEF["tracker"],
            **settings,
        )


@pytest.mark.slow
def test_training_inside_the_callers_wandb_run_leaves_it_open(tmp_path):
    with wandb.init(mode="offline", dir=str(tmp_path)) as run:
        cender.train(
            small_animal()[1],
            out=tmp_path / "m",
            tracker=BRIEF["tracker"],
            wandb={"mode": "offline"},
        )
        assert wandb.run is run
    assert b"recognizer/loss" in next(tmp_path.glob("wandb/offline-run-*/*.wandb")).read_bytes()
