import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cender.geometry.boxes import (
    boxes_around,
    find_neuron_hits,
    find_region_hits,
    iou,
    mean_intensities,
    suppress_overlaps,
)
from tests.helpers import regions

seeds = st.integers(0, 10**6)


def random_boxes(rng, count):
    corner = rng.integers(0, 12, (count, 2))
    return np.hstack([corner, corner + rng.integers(1, 8, (count, 2))]).astype(float)


@given(seeds)
def test_iou_equals_counting_pixels(seed):
    boxes = random_boxes(np.random.default_rng(seed), 2)
    masks = np.zeros((2, 20, 20), bool)
    for mask, (x0, y0, x1, y1) in zip(masks, boxes.astype(int), strict=True):
        mask[y0:y1, x0:x1] = True
    assert iou(boxes, boxes)[0, 1] == pytest.approx(masks.all(0).sum() / masks.any(0).sum())


@given(seeds)
def test_suppression_drops_exactly_the_boxes_beaten_by_a_survivor_in_their_slice(seed):
    rng = np.random.default_rng(seed)
    boxes, scores, slices = random_boxes(rng, 30), rng.random(30), rng.integers(2, size=30)
    kept = suppress_overlaps(boxes, scores, slices, 0.2)
    beaten = (iou(boxes, boxes) > 0.2) & (slices[:, None] == slices) & (scores[:, None] < scores)
    assert list(kept) == list(np.flatnonzero(~beaten[:, kept].any(axis=1)))


@given(seeds)
def test_mean_intensity_equals_slicing(seed):
    rng = np.random.default_rng(seed)
    volume, box = rng.random((2, 15, 17)), random_boxes(rng, 1)
    x0, y0, x1, y1 = box[0].astype(int)
    found = mean_intensities(volume, np.array([1]), box - 0.5)
    assert found[0] == pytest.approx(volume[1, y0:y1, x0:x1].mean())


def test_a_box_outside_the_volume_takes_the_nearest_pixel():
    volume = np.arange(4.0).reshape(1, 2, 2)
    assert mean_intensities(volume, np.array([0]), boxes_around(np.array([[9.0, 9]]), 2)) == [3]


def test_a_true_region_is_hit_once_and_only_in_its_slice():
    found = regions([0, 0, 2, 2, 0], [0, 0, 2, 2, 0], [0, 0, 2, 2, 1.5], [6.2, 0, 8.2, 2, 0])
    true = regions([0, 0, 2, 2, 0], [5, 0, 7, 2, 0])
    assert list(find_region_hits(found, true)) == [True, False, False, False]


@pytest.mark.parametrize(("slices", "hit"), [(3, True), (4, False)])
def test_3d_overlap_counts_every_slice_of_both_neurons(slices, hit):
    true = regions(*([0, 0, 2, 2, z] for z in range(slices)), neuron=[0] * slices)
    assert list(find_neuron_hits(regions([0, 0, 2, 2, 1]), true)) == [hit]
