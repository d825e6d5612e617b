import tracemalloc

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from cender.config import load_config
from cender.core.errors import VolumeError
from cender.core.types import VoxelSize
from cender.detection.multifield.anchors import Anchors, decode_regions
from cender.detection.multifield.module import MultiFieldDetector
from cender.head.axes import find_longest_chord
from cender.head.grouping import MAX_NUCLEI, find_main_animal
from cender.head.spots import find_spots
from tests.helpers import EVERYWHERE, VOXEL, blobs, shipped_detector, small_animal

CPU, COARSE = torch.device("cpu"), VoxelSize(0.45, 0.45, 1.5)
DETECTORS = ["dense", "multifield", "curvature", "hessian"]
WHOLE_FRAME = {"head.region": [0, 0, 9999, 9999]}


def load_detector(config):
    if config.detector.name == "multifield" and config.detector.network == "paper":
        narrow = config.detector.model_copy(update={"width": 2})
        return MultiFieldDetector.from_settings(narrow, merge=config.merge).eval()
    return shipped_detector(config)


def detect_all(name, volumes, voxel=VOXEL, **settings):
    config = load_config({"detector": name, **settings})
    found = load_detector(config).detect(enumerate(volumes), voxel, config.head, CPU, 4)
    return [points for _, points in found]


def lattice(layers, side):
    """Nuclei 5.4 µm apart, in COARSE voxels."""
    cell = blobs((6, 12, 12), [[2.7, 2.7, 4.5]], voxel=COARSE, sigma=1.1)
    return np.random.default_rng(0).normal(np.tile(cell, (layers, side, side)), 5)


def peak_memory(function):
    tracemalloc.start()
    try:
        return function(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.fixture(scope="module")
def animal():
    return small_animal()[0][0, 0]


@pytest.mark.slow
@pytest.mark.parametrize("name", DETECTORS)
def test_thousands_of_nuclei_are_refused_and_the_next_volume_is_not(name):
    refused, few = detect_all(name, [lattice(8, 20), lattice(1, 4)], COARSE, **WHOLE_FRAME)
    assert isinstance(refused, VolumeError)
    assert "nuclei, and the most is 3,000" in str(refused)
    assert refused.__traceback__ is None
    assert len(few) == 16


@pytest.mark.parametrize("name", DETECTORS)
def test_each_detector_counts_its_peaks(name, animal, monkeypatch):
    monkeypatch.setattr("cender.core.limits.MAX_PEAKS_PER_VOLUME", 10)
    assert "over 10 peaks" in str(*detect_all(name, [animal], **WHOLE_FRAME))


def test_the_papers_peak_rule_refuses_noise():
    noise = np.random.default_rng(0).normal(400, 20, (18, 768, 768))
    assert "over 100,000 peaks" in str(*detect_all("paper", [noise], **WHOLE_FRAME))


def test_the_head_search_counts_its_spots():
    specks = np.zeros((1, 2000, 2000), np.uint8)
    specks[:, ::6, ::6] = 100
    with pytest.raises(VolumeError, match="over 100,000 peaks"):
        find_spots(np.pad(specks, [(0, 0), (0, 2100), (0, 0)]), VoxelSize(0.75, 0.75, 2))


@pytest.mark.parametrize("head", [{}, {"head.method": "blob"}, WHOLE_FRAME])
@pytest.mark.parametrize("name", DETECTORS)
def test_camera_noise_gives_no_animal(name, head):
    rng, shape = np.random.default_rng(0), (6, 128, 128)
    noises = [rng.normal(400, 20, shape), rng.poisson(5, shape), rng.integers(0, 4096, shape)]
    assert [len(found) for found in detect_all(name, noises, **head)] == [0, 0, 0]


@pytest.mark.parametrize("name", DETECTORS)
def test_a_vast_area_is_refused_before_it_is_copied(name):
    detector = load_detector(load_config({"detector": name}))
    vast = np.broadcast_to(np.uint8(0), (100, 2048, 2048))

    def refusal():
        with pytest.raises(VolumeError, match=r"area to search, 61\d × 61\d × 150 µm"):
            detector.find(vast, VOXEL, EVERYWHERE)

    assert peak_memory(refusal)[1] < 1e7


@pytest.mark.parametrize("name", ["curvature", "hessian"])
def test_a_large_area_of_many_pieces_is_refused_before_its_watershed(name, monkeypatch):
    monkeypatch.setattr("cender.core.limits.MAX_NEURONS_PER_VOLUME", 2)
    monkeypatch.setattr("cender.detection.classical.segments.SLOW_WATERSHED_VOXELS", 1000)
    monkeypatch.setattr("cender.detection.classical.segments.watershed", None)
    apart = blobs((7, 40, 120), [[x, 6, 4.5] for x in (6, 18, 30)])
    assert "shows 3 nuclei" in str(*detect_all(name, [apart]))


def test_a_mixture_too_large_for_memory_is_refused(animal, monkeypatch):
    monkeypatch.setattr("cender.geometry.gaussians.MAX_WINDOW_VOXELS", 1000)
    assert "too many or too wide" in str(*detect_all("curvature", [animal]))


def test_too_many_regions_in_a_slice_are_not_compared():
    anchors = Anchors(np.tile([0.0, 0, 1, 1], (3001, 1)), np.zeros(3001), np.empty(0))
    with pytest.raises(VolumeError, match="3,001 nuclei"):
        decode_regions(anchors, np.ones((3001, 6)), 0.5, 0.3)


@pytest.mark.parametrize(
    ("name", "bound", "small"),
    [
        ("multifield", "multifield.module.FIELD_VALUES_PER_BATCH", 30_000),
        ("curvature", "classical.filters.VOXELS_PER_BATCH", 500),
        ("hessian", "classical.filters.VOXELS_PER_BATCH", 500),
    ],
)
def test_work_done_in_parts_gives_the_same_neurons(name, bound, small, animal, monkeypatch):
    (whole,) = detect_all(name, [animal])
    monkeypatch.setattr(f"cender.detection.{bound}", small)
    (in_parts,) = detect_all(name, [animal])
    assert len(whole) == 14
    assert in_parts.positions == pytest.approx(whole.positions, abs=1e-4)


@given(st.integers(0, 999), st.sampled_from([(300, 300), (3000, 1)]))
def test_many_points_are_grouped_as_few_are(seed, field):
    rng = np.random.default_rng(seed)
    points, weights = rng.integers(0, field, (200, 2)).astype(float), rng.random(200)
    points[:20] = points[20:40]
    expected = find_main_animal(points, weights, 15)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("cender.head.grouping.MAX_POINTS_FOR_ALL_PAIRS", 10)
        assert (find_main_animal(points, weights, 15) == expected).all()


def test_a_wide_gap_does_not_pair_every_point_with_every_other():
    points = np.random.default_rng(0).uniform(0, 300, (5000, 2))
    member, memory = peak_memory(lambda: find_main_animal(points, np.ones(5000), 1000))
    assert member.all()
    assert memory < 1e7


def test_scattered_specks_are_not_joined_without_end():
    specks = np.column_stack([20.0 * np.arange(900), np.zeros(900)])
    assert find_main_animal(specks, np.ones(900), 15).sum() == MAX_NUCLEI + 1


def test_a_ragged_outline_has_a_long_axis_in_bounded_memory():
    angles = np.linspace(0, 2 * np.pi, 8000, endpoint=False)
    outline = np.column_stack([100 * np.cos(angles), 30 * np.sin(angles)])
    axis, memory = peak_memory(lambda: find_longest_chord(outline, np.zeros(2)))
    assert abs(axis[0]) > 0.999
    assert memory < 3e8
