"""The user's own classes, by _target_."""

import json
import shutil
import sys
from contextlib import nullcontext
from pathlib import Path

import pandas as pd
import pytest
import torch
import yaml

import cender
from cender import CenderError, nn
from cender.cli.main import main
from tests.helpers import VOXEL, small_animal

OWN = "tests.own_parts"
BRIEF = {"tracker.assignment": "probability", "tracker.training.copies": 4}
NETWORK = """
import pathlib, torch
pathlib.Path("imported").touch()

class Net(torch.nn.Sequential):
    def __init__(self, in_features, d, activation):
        super().__init__(torch.nn.Linear(in_features, d), activation)
"""
CONFIG = """
network: {_target_: mine.Net, d: 24, activation: {_target_: torch.nn.Tanh}}
tracker: {training.copies: 4}
"""


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield
    sys.modules.pop("mine", None)


@pytest.fixture(scope="module")
def labels():
    return small_animal()[1]


@pytest.mark.slow
def test_both_parts_train_with_the_users_callback_logger_and_optimizer(labels):
    model = cender.train(
        small_animal()[0],
        labels=labels,
        out="model",
        voxel_size=VOXEL,
        detector={"training.steps": 1, "network": {"_target_": f"{OWN}.convolutions"}},
        tracker={"loss": {"_target_": f"{OWN}.LearnedScale"}},
        optimizer={"_target_": "torch.optim.RMSprop", "lr": 0.001},
        trainer={"max_epochs": 9},
        callbacks={
            "witness": {"_target_": f"{OWN}.Witness", "file": "notes"},
            "stop": {
                "_target_": "pytorch_lightning.callbacks.EarlyStopping",
                **{"monitor": "validation/score", "mode": "max", "min_delta": 1, "patience": 2},
            },
        },
        logger={"_target_": f"{OWN}.KeyLogger"},
        **BRIEF,
    )
    assert Path("notes").read_text().splitlines() == [
        "DenseDetector DetectionDataModule VoteLoss RMSprop 3",
        "Recognizer RecognitionDataModule LearnedScale RMSprop 3",
    ]
    assert json.loads((model / "logs/keys.json").read_text()) == [
        *("detector/loss", "detector/validation/f1_centres", "epoch"),
        *("recognizer/loss", "recognizer/validation/top1"),
    ]
    assert len(cender.track(labels, model=model).neurons) == len(labels)  # it needs no loss
    with pytest.raises(CenderError, match=f"needs the network {OWN}.convolutions"):
        cender.detect(small_animal()[0], voxel_size=VOXEL, model=model)
    network = {"_target_": f"{OWN}.convolutions"}
    cender.detect(small_animal()[0], voxel_size=VOXEL, model=model, network=network)


def forget_the_network():
    del sys.modules["mine"]
    Path("imported").unlink()


@pytest.mark.slow
def test_a_model_names_the_network_that_it_needs_and_only_a_config_imports_it(labels):
    Path("code").mkdir()
    Path("code/mine.py").write_text(NETWORK)
    Path("code/mine.yaml").write_text(CONFIG)
    model, hidden = (
        cender.train(labels, config="code/mine.yaml", out="model"),
        labels.drop(columns="id"),
    )
    forget_the_network()
    with pytest.raises(CenderError, match=r"needs the network mine\.Net") as refusal:
        cender.track(hidden, model=model)
    with pytest.raises(CenderError, match=r"needs the network mine\.Net"):
        nn.Recognizer.from_model(model)
    with pytest.raises(CenderError, match="activation"):  # the user has not named that class
        cender.track(hidden, model=model, network={"_target_": "mine.Net"})
    assert not Path("imported").exists()

    Path("advised.yaml").write_text(str(refusal.value).split("`")[1])
    for config in ("code/mine.yaml", "advised.yaml", model):
        assert cender.track(hidden, model=model, config=config).neurons["id"].equals(labels["id"])
    with pytest.raises(CenderError, match=r"tracker\.network\.d is fixed by training"):
        cender.track(hidden, model=model, config="advised.yaml", tracker={"network.d": 3})

    Path("code/mine.py").write_text(NETWORK + "# changed")
    with pytest.raises(CenderError, match="overwrite=true"):  # and not "already holds this model"
        cender.train(labels, config="code/mine.yaml", out="model")


@pytest.mark.parametrize(
    "smuggled", [{"_target_": "mine.Net"}, "${oc.create:{_target_: mine.Net}}"]
)
def test_a_model_cannot_hide_a_target_in_the_arguments_of_a_trusted_class(labels, smuggled):
    Path("mine.py").write_text(NETWORK)
    nn.Recognizer([0], network=torch.nn.LazyLinear(4)).save_model("model")
    manifest = yaml.safe_load(Path("model/model.yaml").read_text())
    manifest["recognizer"]["design"]["network"] = {
        "_target_": "torch.nn.Linear",
        "out_features": 4,
        "bias": smuggled,
    }
    Path("model/model.yaml").write_text(yaml.safe_dump(manifest))
    with pytest.raises(CenderError, match="needs the network"):
        cender.track(labels, model="model", network={"_target_": "torch.nn.Linear"})
    assert not Path("imported").exists()


def test_a_checkpoint_imports_nothing_that_it_names():
    Path("mine.py").write_text(NETWORK)
    sys.path.append(".")
    module = nn.Recognizer([0])
    for part in ("network", "loss", "optimizer"):
        arguments = {**module.hparams, "tracker": {part: {"_target_": "mine.Net"}}}
        stored = {"hyper_parameters": arguments, "state_dict": module.state_dict()}
        torch.save(
            stored | {"scores": {}, "split": {}, "pytorch-lightning_version": "2.6.0"}, "a.ckpt"
        )
        with pytest.raises(CenderError) if part == "network" else nullcontext():
            nn.Recognizer.load_from_checkpoint("a.ckpt")
    assert not Path("imported").exists()


@pytest.mark.slow
def test_an_own_detector_and_tracker_run_and_their_results_import_neither(tiny, labels, caplog):
    shutil.copy(Path(__file__).parents[1] / "own_parts.py", "mine.py")
    words = "detector._target_=mine.Peaks", "detector.level=300", "tracker._target_=mine.Nearest"
    assert main(["run", f"input={tiny}", *words, "tracker.first_id=50", "out=results"]) == 0
    neurons = pd.read_csv("results/neurons.csv")
    assert set(neurons["confidence"]) == {0.75}
    assert cender.evaluate("results", labels=labels)["end_to_end"] == 1
    assert pd.read_csv("results/traces.csv").notna().all(axis=None)

    del sys.modules["mine"]
    cender.run(tiny, neurons="results")
    assert "mine" not in sys.modules
    assert "tracked by mine.Nearest; to use it again" in caplog.text
    again = cender.run(config="results").neurons
    assert again["id"].equals(neurons["id"]) and "mine" in sys.modules


def test_a_checkpoint_of_a_detector_runs_as_it_is(tiny):
    nn.DenseDetector().save_model("model")
    own = {"_target_": "cender.nn.DenseDetector.from_model", "folder": "model"}
    found, expected = cender.detect(tiny, detector=own).neurons, cender.detect(tiny).neurons
    pd.testing.assert_frame_equal(found[list("txyz")], expected[list("txyz")], atol=0.01)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"tracker": {"_target_": "absent.Mine"}}, "cannot be imported .*No module named 'absent'"),
        ({"tracker": {"_target_": f"{OWN}.Absent"}}, "cannot be imported .*has no attribute"),
        ({"tracker": {"_target_": f"{OWN}.Nearest", "radios": 1}}, "cannot be built .*'radios'"),
        ({"tracker": {"_target_": f"{OWN}.LearnedScale"}}, "is no Tracker"),
        ({"tracker": "custom"}, "needs _target_"),
        ({"tracker": {"_target_": f"{OWN}.Nearest", "fault": "repeated"}}, "each id once"),
        ({"tracker": {"_target_": f"{OWN}.Nearest", "fault": "short"}}, "each of its 14 neurons"),
        ({"tracker": {"_target_": f"{OWN}.Nearest", "fault": "percent"}}, "from 0 to 1"),
        ({"tracker": {"_target_": f"{OWN}.Nearest", "fault": "array"}}, "one Identities for each"),
        ({"detector": {"_target_": f"{OWN}.Peaks", "level": 300, "in_voxels": True}}, "in µm"),
        ({"detector": {"_target_": f"{OWN}.Peaks", "level": object()}}, "holds an object"),
        ({"tracker": {"network": {"_target_": "torch.nn.Linear"}}}, "fixed by training"),
    ],
)
def test_a_faulty_method_is_named(tiny, settings, message):
    with pytest.raises(CenderError, match=message):
        cender.run(tiny, reading={"volumes": 2}, **settings)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"loss": {"_target_": "torch.nn.CrossEntropyLoss"}}, "detector.loss or tracker.loss"),
        ({"callbacks": [torch.nn.ReLU()]}, "holds an object"),
        ({"callbacks": {"a": {"_target_": "torch.nn.ReLU"}}}, "is no Callback"),
        (
            {"tracker.optimizer": {"_target_": "torch.optim.SGD", "rate": 1}},
            "cannot be built.*'rate'",
        ),
        (
            {
                "tracker.network": {
                    "_target_": "torch.nn.Linear",
                    "in_features": 3,
                    "out_features": 3,
                }
            },
            "Linear fails",
        ),
    ],
)
def test_a_faulty_part_is_named_before_any_training(labels, settings, message, monkeypatch):
    monkeypatch.setattr(nn.DenseDetector, "training_step", lambda *_: pytest.fail("It trained."))
    with pytest.raises(CenderError, match=message):
        cender.train(small_animal()[0], labels=labels, voxel_size=VOXEL, out="model", **settings)
    assert not Path("model").exists()


@pytest.mark.slow
def test_the_benchmark_measures_an_own_tracker_again_only_once_it_has_changed(monkeypatch):
    monkeypatch.setattr("cender.benchmarks.parts.trackers.TRACKERS", {"`cpd`": {"tracker": "cpd"}})
    code = (
        "from cender import nn\nimport numpy as np\nclass Mine(nn.Tracker):\n"
        "    def identify(self, input):\n"
        "        return [nn.Identities.given({}) for v in input.volumes.values()]\n"
    )

    def measure(ids, **more):
        sys.modules.pop("mine", None)
        Path("mine.py").write_text(code.format(ids))
        settings = {"parts": "trackers-simulated", "quick": True, "tracker._target_": "mine.Mine"}
        cender.benchmark(out="bench", **settings, **more)
        return pd.read_csv("bench/benchmarks/tables/trackers-simulated.csv", index_col="tracker")

    first = measure("v.ids")
    assert first["accuracy"].to_dict() == {
        "`cpd`": pytest.approx(1, abs=0.1),
        "yours: `mine.Mine`": 0,
    }
    pd.testing.assert_frame_equal(measure("v.ids"), first)
    with pytest.raises(CenderError, match="another tracker of yours"):
        measure("np.arange(len(v))")
    second = measure("np.arange(len(v))", overwrite=True)
    assert second["accuracy"].iloc[1] > 0 and second["seconds"].iloc[0] == first["seconds"].iloc[0]
    with pytest.raises(CenderError, match="None of these parts takes your tracker"):
        cender.benchmark(out="bench", parts="names", tracker="cpd")


def test_results_are_out_of_date_once_a_file_among_the_arguments_changes(labels):
    own = {"_target_": "cender.nn.DenseDetector.from_model", "folder": "model"}
    settings = {"detector": own, "voxel_size": VOXEL, "out": "results"}
    nn.DenseDetector().save_model("model")
    for _ in range(2):
        cender.detect(small_animal()[0][:1], **settings)
    nn.DenseDetector(pretrained=False).save_model("model", overwrite=True)
    with pytest.raises(CenderError, match="overwrite=true"):
        cender.detect(small_animal()[0][:1], **settings)


def test_a_rate_that_an_own_optimizer_ignores_brings_a_warning(labels, caplog):
    own = {"optimizer": {"_target_": "torch.optim.AdamW"}, "tracker.training.learning_rate": 0.1}
    cender.train(labels, out="model", **own, **BRIEF)
    assert "learning_rate is for the built-in optimizer" in caplog.text


@pytest.mark.slow
def test_the_answers_of_an_own_tracker_are_followed_in_the_images_only_on_request(tiny, labels):
    given = labels.query("not (t == 2 and id == 30)").drop(columns="id")
    own = {"_target_": f"{OWN}.Nearest"}
    plain, followed = (
        cender.run(tiny, neurons=given, tracker=own, **more) for more in ({}, {"follow": True})
    )
    assert (len(plain.neurons), len(followed.neurons)) == (len(given), len(labels))
