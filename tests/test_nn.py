"""cender.nn with a plain Trainer."""

import doctest
import inspect
import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import yaml
from pytorch_lightning import Trainer
from pytorch_lightning.callbacks import EarlyStopping, LambdaCallback

import cender
from cender import CenderError, nn
from cender.core.paths import CHECKPOINTS
from tests import own_parts
from tests.helpers import VOXEL, small_animal
from tests.naming.animals import draw_head

pytestmark = pytest.mark.filterwarnings("ignore:::pytorch_lightning")
SMALL = {"tracker": {"width": 32, "training": {"copies": 30, "learning_rate": 0.01}}}
DETECTORS = {
    nn.DenseDetector: {"detector": {"name": "dense", "training": {"steps": 3}}},
    nn.MultiFieldDetector: {
        "detector": {"name": "multifield", "training": {"learning_rate": 0.002}}
    },
}


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)


def plain(**options):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    return Trainer(accelerator="cpu", **quiet | options)


def score(module, data):
    ((value,),) = (row.values() for row in plain().test(module, data, verbose=False))
    return value


@pytest.fixture(scope="module")
def table(simulated):
    return pd.read_csv(simulated / "labels.csv").assign(id=lambda rows: 7 * rows["id"] + 3)


def images(**settings):
    recording, labels = small_animal()
    return nn.DetectionDataModule(recording, labels=labels, voxel_size=VOXEL, **settings)


@pytest.mark.slow
def test_the_recognizer_learns_and_comes_back_from_a_checkpoint_and_a_folder(table):
    data = nn.RecognitionDataModule(table)
    module = nn.Recognizer(data.ids[::-1], loss=nn.MarginLoss(s=12, m3=0.2), **SMALL)
    assert score(module, data) < 0.1
    (trainer := plain(max_epochs=6)).fit(module, datamodule=data)
    (tested,) = trainer.test(module, datamodule=data, verbose=False)
    assert list(tested) == ["test/top1"] and tested["test/top1"] > 0.9

    predicted = pd.concat(trainer.predict(module, datamodule=data), ignore_index=True)
    pd.testing.assert_frame_equal(predicted[list("txyz")], table[list("txyz")])
    held_out = table["t"].isin(data.split["test"])
    assert (predicted["id"] == table["id"])[held_out].mean() == pytest.approx(tested["test/top1"])

    loaded = nn.Recognizer.load_from_checkpoint(
        trainer.checkpoint_callback.best_model_path, weights_only=True
    )
    assert (loaded.loss.s, loaded.loss.m1, loaded.loss.m3) == (12, 1.05, 0.2)
    loaded.save_model("model")
    assert (
        score(loaded, data) == score(nn.Recognizer.from_model("model"), data) == tested["test/top1"]
    )
    tracked = cender.track(table.drop(columns="id"), model="model", tracker={"min_confidence": 0})
    scores = cender.evaluate(tracked, labels=table, model="model")
    assert (scores["volumes"], scores["top1"]) == (1, pytest.approx(tested["test/top1"], abs=0.02))


def test_whole_volumes_are_held_out_and_none_serves_twice(table):
    split = nn.RecognitionDataModule(table).split
    assert sorted(t for times in split.values() for t in times) == list(range(8))
    assert [len(times) for times in split.values()] == [6, 1, 1]


def test_a_test_on_a_volume_that_the_module_has_learned_brings_a_warning(table, caplog):
    first, second = (nn.RecognitionDataModule(table, seed=seed) for seed in (0, 1))
    assert set(second.split["test"]) <= set(first.split["training"])
    fit_briefly(module := nn.Recognizer(first.ids, **SMALL), first)
    score(module, first)
    assert "too high" not in caplog.text
    score(module, second)
    assert "too high" in caplog.text


def test_with_two_volumes_the_test_says_that_it_is_the_validation(table, caplog):
    data = nn.RecognitionDataModule(table.query("t < 2"))
    assert [batch.t for batch in data.test_dataloader()] == data.split["validation"]
    assert "it uses the validation's" in caplog.text
    with pytest.raises(CenderError, match="No labelled volume is held out"):
        nn.RecognitionDataModule(table.query("t == 0")).test_dataloader()


@pytest.mark.slow
@pytest.mark.parametrize("kind", DETECTORS)
def test_a_detector_starts_from_the_shipped_weights_and_works_with_every_method(kind):
    data, module = images(**DETECTORS[kind]), kind(**DETECTORS[kind])
    before = [weight.detach().clone() for weight in module.parameters()]
    assert score(module, data) > 0.95 > 0.7 > score(kind(pretrained=False), data)
    stop = EarlyStopping("validation/score", min_delta=1, patience=2, mode="max")
    (trainer := plain(max_epochs=-1, callbacks=[stop])).fit(module, datamodule=data)
    assert trainer.current_epoch == 3
    assert not all(map(torch.equal, before, module.parameters()))
    assert max(trainer.validate(module, data, verbose=False)[0].values()) > 0.6

    loaded = kind.load_from_checkpoint(
        trainer.checkpoint_callback.best_model_path, weights_only=True
    )
    assert loaded.threshold == module.threshold
    loaded.save_model("model")
    found = cender.detect(small_animal()[0], model="model", voxel_size=VOXEL).neurons
    for same in (module, kind.from_model("model")):
        predicted = pd.concat(trainer.predict(same, datamodule=data), ignore_index=True)
        pd.testing.assert_frame_equal(predicted, found[list("txyz")], atol=0.01)


def test_the_dense_detector_learns_from_the_batch_that_it_is_given(monkeypatch):
    monkeypatch.setattr(nn.DenseDetector, "log", lambda *_, **__: None)
    module, batches = nn.DenseDetector(), iter(images().train_dataloader())
    first, second = next(batches), next(batches)
    assert (
        module.training_step(first) == module.training_step(first) != module.training_step(second)
    )


@pytest.mark.slow
@pytest.mark.parametrize("epochs", [1, 12])
@pytest.mark.parametrize("kind", ["recognizer", "dense"])
def test_the_rate_ends_at_zero_whatever_the_number_of_epochs(table, kind, epochs):
    if kind == "dense":
        data, module = (
            images(),
            nn.DenseDetector(detector={"channels": 2, "training": {"patches": 1}}),
        )
    else:
        module = nn.Recognizer((data := nn.RecognitionDataModule(table)).ids, **SMALL)
    rates = []
    note = LambdaCallback(
        on_train_batch_start=lambda t, *_: rates.append(t.optimizers[0].param_groups[0]["lr"])
    )
    trainer = plain(max_epochs=epochs, limit_train_batches=4, limit_val_batches=0, callbacks=[note])
    trainer.fit(module, data)
    assert min(rates) > 0 == trainer.optimizers[0].param_groups[0]["lr"]


@pytest.mark.slow
@pytest.mark.parametrize(("dimensions", "precision"), [(2, "bfloat16"), (3, "float32")])
def test_a_backbone_of_ordinary_convolutions_learns_to_detect(dimensions, precision):
    schedule = {"steps": 80, "patches": 3, "rate": 0.01, "pretrained": False}
    # A 2D backbone cannot tell up from down, so a nucleus between slices gets half a vote in each.
    detector = {"precision": precision, "threshold": 0.5, "training": schedule}
    build, data = partial(own_parts.convolutions, 19, dimensions), images(detector=detector)
    module = nn.DenseDetector(network=build(), detector=detector)
    assert score(module, data) < 0.3
    (trainer := plain(max_epochs=1)).fit(module, data)
    assert score(module, data) > 0.85
    file = trainer.checkpoint_callback.best_model_path
    with pytest.raises(CenderError, match=r"needs the network torch\.nn.*Sequential"):
        nn.DenseDetector.load_from_checkpoint(file)
    assert score(nn.DenseDetector.load_from_checkpoint(file, network=build()), data) == score(
        module, data
    )


@pytest.mark.slow
@pytest.mark.parametrize("kind", DETECTORS)
def test_a_checkpoint_of_release_0_6_loads_and_resumes(kind):
    data = images(**DETECTORS[kind])
    (trainer := plain(max_epochs=1)).fit(kind(**DETECTORS[kind]), data)
    old = torch.load(trainer.checkpoint_callback.best_model_path, weights_only=True)
    del old["state_dict"]["calibration_line"]
    old["hyper_parameters"]["detector"].pop("slab", None)
    for tensors in (old["state_dict"], *old["optimizer_states"][0]["state"].values()):
        tensors |= {key: value[:6] for key, value in tensors.items() if value.shape == (8, 33)}
    torch.save(old, "old.ckpt")
    loaded = kind.load_from_checkpoint("old.ckpt", weights_only=True)
    assert loaded.calibration == (1, 0)
    if kind is nn.MultiFieldDetector:
        assert loaded.settings.slab is loaded.hparams["detector"]["slab"] is None
        data = images(detector={"name": "multifield", "slab": None})
    else:
        assert not loaded.network.head.matrix[6:].any()
    (trainer := plain(max_epochs=2)).fit(loaded, data, ckpt_path="old.ckpt", weights_only=True)
    assert trainer.current_epoch == 2


def test_an_ordinary_layer_trains_inside_the_built_in_network():
    module = nn.DenseDetector(detector={"precision": "bfloat16"})
    module.network.head = layer = torch.nn.Conv2d(32, 6, 1)
    before = layer.weight.detach().clone()
    plain(max_steps=1, limit_val_batches=0).fit(
        module, images(detector={"training": {"patches": 1}})
    )
    assert not torch.equal(layer.weight, before)


def test_a_loss_with_weights_trains_them_and_is_not_needed_to_load(table, caplog):
    data, loss = nn.RecognitionDataModule(table), own_parts.LearnedScale()
    optimizer = partial(torch.optim.SGD, lr=0.1)
    module = nn.Recognizer(
        data.ids, network=torch.nn.LazyLinear(8), loss=loss, optimizer=optimizer, **SMALL
    )
    (trainer := plain(max_steps=3)).fit(module, data)
    assert loss.scale != 16 and type(trainer.optimizers[0]) is torch.optim.SGD
    trainer.save_checkpoint("last.ckpt")
    module.save_model("model")
    loaded = nn.Recognizer.load_from_checkpoint("last.ckpt", network=torch.nn.LazyLinear(8))
    stored = nn.Recognizer.from_model("model", network=torch.nn.LazyLinear(8), loss=loss)
    assert score(loaded, data) == score(stored, data) == score(module, data)
    plain(max_steps=1).fit(loaded, data)
    assert "the built-in one replaces tests.own_parts.LearnedScale" in caplog.text
    with pytest.raises(CenderError, match="do not fit the network that was given"):
        nn.Recognizer.from_model("model", network=torch.nn.LazyLinear(9))


def test_the_merger_rebuilds_the_neurons_of_labelled_boxes(recording, simulated):
    data = nn.DetectionDataModule(recording, labels=simulated)
    (trainer := plain(max_epochs=1)).fit(nn.NeuronMerger(), data)
    assert trainer.callback_metrics["validation/f1"] > 0.95
    trainer.save_checkpoint("merger.ckpt")
    assert score(nn.NeuronMerger.load_from_checkpoint("merger.ckpt"), data) > 0.95
    assert score(nn.NeuronMerger(merge={"max_depth": 1.5}), data) < 0.7
    with pytest.raises(CenderError, match="nothing to merge"):
        score(nn.NeuronMerger(), images())


@pytest.mark.slow
def test_saving_keeps_the_other_part_and_replaces_nothing_unasked(model, table):
    folder = shutil.copytree(model, Path("model"))
    module, detector = nn.Recognizer([1, 2]), (model / "detector.pt").read_bytes()
    with pytest.raises(CenderError, match="overwrite=True"):
        module.save_model(folder)
    module.save_model(folder, overwrite=True)
    manifest = yaml.safe_load((folder / "model.yaml").read_text())
    assert (folder / "detector.pt").read_bytes() == detector
    assert set(manifest["files"]) == {"detector.pt", "recognizer.pt"} and "animal" not in manifest
    assert set(
        cender.track(table.query("t < 2").drop(columns="id"), model=folder).neurons["id"]
    ) <= {-1, 1, 2}


def fit_briefly(module, data):
    plain(max_steps=1).fit(module, data)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda _: nn.Recognizer([1, 1]), "distinct whole numbers"),
        (lambda _: nn.Recognizer([]), "distinct whole numbers"),
        (lambda _: nn.Recognizer([1], k=3), "did you mean tracker.k"),
        (lambda _: nn.MarginLoss(m1=0.5), "m1=0.5 is not valid"),
        (lambda _: nn.DenseDetector(preset="paper", detector="multifield"), "is detector=dense"),
        (lambda _: nn.Recognizer([1], network=torch.nn.Linear(3, 3)), r"\(2, 145\), Linear fails"),
        (lambda _: nn.DenseDetector(network=torch.nn.Conv2d(19, 4, 3)), r"gives \(2, 4, 22, 22\)"),
        (lambda _: nn.MultiFieldDetector(network=torch.nn.Flatten()), r"shape \(anchors, 6\)"),
        (lambda _: nn.MultiFieldDetector.from_model(CHECKPOINTS / "default"), "has no MultiF"),
        (
            lambda _: nn.DenseDetector.from_model(
                CHECKPOINTS / "default", detector={"channels": 4}
            ),
            "fixed by training",
        ),
        (lambda t: nn.RecognitionDataModule(t.drop(columns="id")), "has no ids"),
        (
            lambda t: fit_briefly(nn.Recognizer([1]), nn.RecognitionDataModule(t)),
            "none of the recognizer's ids",
        ),
        (
            lambda t: fit_briefly(nn.Recognizer([3]), nn.RecognitionDataModule(t, preset="paper")),
            "preset=paper",
        ),
        (
            lambda t: fit_briefly(nn.Recognizer([3]), nn.RecognitionDataModule(t, **SMALL)),
            "give both the same",
        ),
        (
            lambda _: fit_briefly(nn.DenseDetector(), images(detector="multifield")),
            "give both the same",
        ),
    ],
)
def test_a_mistake_is_named(table, mistake, message):
    with pytest.raises(CenderError, match=message):
        mistake(table)


def test_the_features_follow_the_module_and_the_model_records_what_it_learned_from(table):
    data = nn.RecognitionDataModule(table, tracker={"training": {"batch_size": 50}})
    module = nn.Recognizer(data.ids, preset="paper")
    (trainer := plain(max_steps=1)).fit(module, data)
    features, _ = next(iter(trainer.train_dataloader))
    assert features.shape == (pytest.approx(50, abs=3), 3 * 25 + 4 * 20)
    assert module.to_weights()["recognizer"].entry["design"]["density_from"] == "centres"


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [n for n in nn.__all__ if "Examples:" in inspect.getdoc(getattr(nn, n))]
)
def test_a_docstrings_example_runs(name, tiny):
    shutil.copy(tiny, "worm.tif")
    for file in ("labels.csv", "points.csv"):
        small_animal()[1].to_csv(file, index=False)
    pd.concat(draw_head(seed, 60).assign(animal=seed) for seed in range(5)).to_csv("animals.csv")
    names = {"nn": nn, "np": np, "torch": torch, "Trainer": plain}
    example = doctest.DocTestParser().get_doctest(
        inspect.getdoc(getattr(nn, name)), names, name, None, 0
    )
    assert doctest.DebugRunner().run(example).attempted


def test_plain_loaders_bring_their_volumes_ids_and_design_with_them(table):
    data = nn.RecognitionDataModule(table, preset="paper")
    plain(max_steps=1).fit(
        module := nn.Recognizer(data.ids, preset="paper"), data.train_dataloader()
    )
    assert module.split["training"] == data.split["training"]
    assert module.settings.frame == "neuron_axes" and module.scaler.is_fitted
    with pytest.raises(CenderError, match="for other ids"):
        plain(max_steps=1).fit(
            nn.Recognizer(data.ids[::-1], preset="paper"), data.train_dataloader()
        )
    other = nn.Recognizer(data.ids, preset="paper", tracker={"density_layout": "paper"})
    with pytest.raises(CenderError, match=r"another tracker\.density_layout"):
        plain(max_steps=1).fit(other, data.train_dataloader())


def test_clipping_works_in_mixed_precision_and_overfitting_repeats_its_batch(table):
    data, batches = nn.RecognitionDataModule(table), []
    note = LambdaCallback(
        on_train_batch_start=lambda _t, _m, batch, _i: batches.append(batch[1].tolist())
    )
    options = {"precision": "bf16-mixed", "gradient_clip_val": 1, "overfit_batches": 1}
    plain(max_epochs=2, callbacks=[note], **options).fit(nn.Recognizer(data.ids, **SMALL), data)
    assert batches[0] == batches[1]


def test_validating_alone_leaves_the_threshold():
    before = (module := nn.MultiFieldDetector()).threshold
    (scores,) = plain().validate(module, images(), verbose=False)
    assert module.threshold == before != pytest.approx(scores["validation/threshold"])
