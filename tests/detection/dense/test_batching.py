import pickle

import numpy as np
import pytest
import torch

import cender
from cender import CenderError
from cender.config import load_config
from cender.core.errors import VolumeError
from cender.core.types import VoxelSize
from cender.detection.dense.batching import forward_batch
from cender.detection.dense.cutout import Cutout
from cender.training.devices import resolve_device, shared_batcher
from tests.helpers import TINY_TRAINING, VOXEL, shipped_detector, small_animal
from tests.training.fake_gpu import CPU, GPU, FakeGpu

needs_gpu = pytest.mark.skipif(resolve_device("auto") == CPU, reason="there is no GPU")


@pytest.fixture(scope="module")
def volumes():
    """Animals of different lengths, a blank volume, and one with a rival far from the first."""
    animals = small_animal()[0][:, 0]
    frames = np.full((7, 7, 50, 460), 100.0)
    for frame, animal, length in zip(frames, animals, (110, 60, 85, 0, 110, 45), strict=False):
        frame[..., 40 : 40 + length] = animal[..., :length]
    frames[4, ..., 330:440] = animals[5]
    frames[6, ..., :440] = np.tile(animals[0], 4)
    return list(enumerate(frames))


@pytest.fixture(autouse=True)
def nothing_halved():
    shared_batcher.cache_clear()


def detected(volumes, device, voxel=VOXEL, name="dense", **settings):
    exact = {"detector.precision": "float32"} if name == "dense" else {}
    config = load_config({"detector": name, **exact, **settings})
    detector = pickle.loads(pickle.dumps(shipped_detector(config)))
    return dict(detector.detect(volumes, voxel, config.head, device, config.batch_size))


def assert_alike(found, expected, tolerance=1e-4):
    assert list(found) == list(expected)
    for t, points in expected.items():
        assert found[t].positions == pytest.approx(points.positions, abs=tolerance)
        assert found[t].regions.score == pytest.approx(points.regions.score, abs=tolerance)


def assert_same_bytes_in_any_company(volumes, device):
    together = detected(volumes, device)
    for company in (volumes[::-1], volumes[1:3], volumes[4:5]):
        for t, points in detected(company, device).items():
            assert pickle.dumps(points) == pickle.dumps(together[t])


def stem_passes(gpu):
    """The volumes in each pass."""
    return [shape[0] // 7 for shape in gpu.passes if shape[1] == 19]


def test_padding_changes_no_cell_even_at_the_edge(config):
    detector, rng = shipped_detector(config, precision="float32"), np.random.default_rng(0)
    images = [rng.random((3, *sides), np.float32) for sides in ((12, 192), (60, 36), (24, 24))]
    cutouts = [Cutout(image, np.eye(3, 4), 1 + index / 2) for index, image in enumerate(images)]
    for cutout, cells in zip(
        cutouts, forward_batch(detector.network, "float32", cutouts, 4), strict=True
    ):
        alone = detector(cutout.stacks, [cutout.z_step])
        torch.testing.assert_close(vars(cells), vars(alone), rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("voxel", [VOXEL, VoxelSize(0.3, 0.3, 5)])
def test_batches_from_pinned_memory_give_the_neurons_of_single_volumes(volumes, voxel):
    expected = detected(volumes, CPU, voxel)
    with FakeGpu() as gpu:
        assert_alike(detected(volumes, GPU, voxel), expected)
    assert len({len(points) for points in expected.values()}) >= 5
    # The last volume is too long to be padded like the others.
    assert stem_passes(gpu) == [4, 4, 4]
    assert ("pinned", True) in gpu.uploads


@pytest.mark.slow
def test_a_volume_gives_the_same_bytes_whichever_share_its_batch(volumes):
    with FakeGpu():
        assert_same_bytes_in_any_company(volumes[:6], GPU)


def test_a_batch_that_does_not_fit_is_halved_for_good_with_one_warning(volumes, caplog):
    expected = detected(volumes[:3], CPU)
    with FakeGpu(room=2 * 7) as gpu:
        assert_alike(detected(volumes[:3], GPU, batch_size=8), expected)
        gpu.room = torch.inf
        assert_alike(detected(volumes[:3], GPU, batch_size=8), expected)
    assert stem_passes(gpu) == [2, 2, 2, 2]
    assert caplog.text.count("ran out of memory") == 1


def test_a_gpu_too_small_for_one_volume_stops_the_run(volumes):
    with FakeGpu(room=6), pytest.raises(CenderError, match=r"even one volume.*device=cpu"):
        detected(volumes, GPU)


@pytest.mark.parametrize(
    ("limit", "maximum"),
    [("core.limits.MAX_NEURONS_PER_VOLUME", 30), ("detection.dense.cutout.MAX_VOXELS", 60_000)],
)
def test_a_refused_volume_leaves_the_rest_of_its_batch(volumes, monkeypatch, limit, maximum):
    monkeypatch.setattr(f"cender.{limit}", maximum)
    with FakeGpu():
        found = detected([volumes[6], volumes[0]], GPU)
    assert isinstance(found[6], VolumeError)
    assert len(found[0]) == 14


@needs_gpu
@pytest.mark.parametrize("name", ["dense", "multifield"])
def test_a_real_gpu_finds_the_cpus_neurons(volumes, name):
    found, expected = (detected(volumes, d, name=name) for d in (resolve_device("auto"), CPU))
    for t, points in expected.items():
        assert len(found[t]) == len(points)
        gaps = np.linalg.norm(found[t].positions[:, None] - points.positions, axis=2)
        assert (gaps.min(axis=0, initial=9) < 0.2).all()


@needs_gpu
def test_a_real_gpu_gives_the_same_bytes_whichever_share_a_batch(volumes):
    assert_same_bytes_in_any_company(volumes, resolve_device("auto"))


@pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no CUDA device")
def test_a_real_gpu_that_runs_out_of_memory_halves(volumes, caplog):
    torch.cuda.empty_cache()
    torch.cuda.set_per_process_memory_fraction(2**28 / torch.cuda.mem_get_info()[1])
    try:
        assert len(detected(volumes[:1], GPU, batch_size=256)[0]) == 14
    finally:
        torch.cuda.set_per_process_memory_fraction(1.0)
    assert caplog.text.count("ran out of memory") == 1


@pytest.mark.parametrize("processes", [1, 2])
def test_real_gpus_train(processes, request, tmp_path):
    if torch.cuda.device_count() < processes:
        pytest.skip(f"there are fewer CUDA devices than {processes}")
    recording, labels = map(request.getfixturevalue, ("recording", "simulated"))
    ddp = {"processes": processes}
    model = cender.train(recording, labels=labels, out=tmp_path, ddp=ddp, **TINY_TRAINING)
    assert cender.evaluate(cender.run(recording, model=model), labels=labels)["end_to_end"] > 0.7
