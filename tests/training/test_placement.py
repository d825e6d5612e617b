from types import SimpleNamespace

import numpy as np
import pytest
import torch
from lightning_utilities import apply_to_collection

from cender import CenderError
from cender.core.types import Points
from cender.detection.dense.data import RandomPatches, make_example
from cender.detection.dense.module import DenseDetector
from cender.detection.extents import build_regions
from cender.detection.labelled import LabelledVolume
from cender.detection.multifield.anchors import anchor_targets, propose_anchors
from cender.detection.multifield.data import LabelledAnchors
from cender.detection.multifield.module import MultiFieldDetector
from cender.tracking.recognizer.data import FeatureVolume
from cender.tracking.recognizer.features import volume_features
from cender.tracking.recognizer.module import Recognizer
from cender.training.devices import AdaptiveBatcher, shared_batcher
from cender.training.module import TrainableModule
from tests.helpers import EVERYWHERE, VOXEL, shipped_detector, small_animal
from tests.training.fake_gpu import GPU, FakeGpu, WrongDevice, location_of


@pytest.fixture(scope="module")
def scene():
    volumes, labels = small_animal()
    positions = labels.query("t == 0")[["x", "y", "z"]].to_numpy()
    regions = build_regions(positions, np.array([2.7, 4.6]), VOXEL.z, 7)
    return volumes[0, 0], Points(positions, np.arange(14), regions)


@pytest.fixture(autouse=True)
def without_a_trainer(monkeypatch):
    monkeypatch.setattr(TrainableModule, "log", lambda *_, **__: None)
    monkeypatch.setattr(
        TrainableModule,
        "trainer",
        SimpleNamespace(sanity_checking=False, state=SimpleNamespace(fn="fit")),
    )
    shared_batcher.cache_clear()


def train_and_validate(module, batch, validation):
    with FakeGpu() as gpu:
        module.to(GPU).train()
        gpu.uploads.clear()
        pinned = apply_to_collection(
            batch, torch.Tensor, torch.Tensor.pin_memory
        )  # as its loader does
        loss = module.training_step(module.transfer_batch_to_device(pinned, GPU, 0))
        loss.backward()
        uploads = set(gpu.uploads)
        with torch.no_grad():
            module.eval().validation_step(validation)
            module.on_validation_epoch_end()
    assert location_of(loss) == "gpu"
    assert uploads == {("pinned", True)}
    assert module.scores.keys() - {"threshold"}
    assert all(weight.grad is not None for weight in module.parameters())


def dense_steps(scene, config):
    volume, truth = scene
    example = make_example(LabelledVolume(volume, VOXEL, EVERYWHERE, truth))
    batch = RandomPatches([example], 2).__getitems__([0, 1])
    train_and_validate(shipped_detector(config), batch, example)


def test_the_dense_detectors_steps_keep_to_the_gpu(scene, config):
    dense_steps(scene, config)


@pytest.mark.parametrize(
    ("name", "fault"),
    [
        ("cender.detection.dense.network.to_device", lambda tensor, device: tensor),
        ("torch.zeros_like", lambda tensor: torch.zeros(tensor.shape)),
        ("torch.Tensor.cpu", lambda tensor: tensor),
    ],
)
def test_a_tensor_on_the_wrong_device_would_be_noticed(scene, config, monkeypatch, name, fault):
    monkeypatch.setattr(name, fault)
    with pytest.raises(WrongDevice):
        dense_steps(scene, config)


@pytest.mark.parametrize("preset", ["multifield", "paper"])
def test_the_multifield_detectors_steps_keep_to_the_gpu(scene, preset, request):
    config = request.getfixturevalue(preset)
    settings = config.detector.model_copy(update={"width": 2})
    anchors = propose_anchors(scene[0], VOXEL, EVERYWHERE / 30, settings)
    arrays = anchors.fields, anchor_targets(anchors, scene[1], settings.training)
    batch = [torch.from_numpy(array[:8]) for array in arrays]
    train_and_validate(
        MultiFieldDetector(detector=settings), batch, LabelledAnchors(anchors, scene[1], VOXEL.z)
    )


@pytest.mark.parametrize("preset", ["config", "paper"])
def test_the_recognizers_steps_keep_to_the_gpu(scene, preset, request):
    settings, truth = request.getfixturevalue(preset).tracker, scene[1]
    recognizer, features = Recognizer(truth.ids, tracker=settings), volume_features(truth, settings)
    batch = [torch.from_numpy(features[0]), torch.arange(14)]
    train_and_validate(recognizer, batch, FeatureVolume(truth, features))
    with FakeGpu():
        assert len(recognizer.identify([truth.without_ids()])[0].ids) == 14


def test_the_networks_run_forwards_and_backwards_on_meta_tensors():
    dense = DenseDetector().to("meta")
    anchors = MultiFieldDetector().to("meta")
    outputs = {
        dense.network.head.matrix: dense(np.zeros((1, 2, 12, 24)), [1.5]).offsets,
        anchors.network[-1].weight: anchors(torch.empty(2, 10, 15, 15, device="meta")),
    }
    for weight, output in outputs.items():
        output.sum().backward()
        assert weight.grad.is_meta


def test_passes_of_anchors_are_pinned_and_halve(multifield, caplog):
    detector = shipped_detector(multifield, precision="float32")
    fields = np.random.default_rng(0).random((300, 10, 15, 15), np.float32)
    expected = detector.predict_anchors(fields)
    with FakeGpu(room=200) as gpu:
        detector.to(GPU)
        gpu.uploads.clear()
        assert detector.predict_anchors(fields) == pytest.approx(expected, abs=1e-4)
    assert [shape[0] for shape in gpu.passes if shape[1] == 10] == [128, 128, 44]
    assert gpu.uploads == {("pinned", True)}
    assert caplog.text.count("ran out of memory") == 1


@pytest.mark.parametrize(
    ("message", "raised"),
    [("MPS backend out of memory (MPS allocated: 8 GB)", CenderError), ("other", RuntimeError)],
)
def test_only_a_lack_of_memory_halves_a_pass(message, raised):
    sizes = []

    def run_pass(rows):
        sizes.append(rows.stop - rows.start)
        raise RuntimeError(message)

    with pytest.raises(raised):
        AdaptiveBatcher(torch.device("mps"), "volume", 5).map(9, run_pass)
    assert sizes == ([5, 2, 1] if raised is CenderError else [5])
