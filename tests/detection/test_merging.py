import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cender.detection.merging import merge_regions
from tests.helpers import regions


def column(*xs, first=0):
    return [[x, 0, x + 3, 3, 1.5 * index] for index, x in enumerate(xs, first)]


@pytest.fixture
def sizes(config):
    def merged(rows, intensities=None, depths=None, **changes):
        settings = config.merge.model_copy(update=changes)
        arrays = [None if values is None else np.array(values) for values in (intensities, depths)]
        return list(
            np.bincount(merge_regions(regions(*rows), 1.5, settings, *arrays).regions.neuron)
        )

    return merged


def test_a_drifting_nucleus_is_one_neuron_at_the_mean_of_its_boxes(config):
    neurons = merge_regions(regions(*column(0, 1, 2)), 1.5, config.merge)
    assert neurons.positions.tolist() == [[2.5, 1.5, 1.5]]


def test_links_maximise_the_total_overlap_rather_than_the_best_pair(config):
    rows = column(0) + column(1.5) + column(0.6, first=1) + column(-0.9, first=1)
    merged = merge_regions(regions(*rows), 1.5, config.merge).regions
    assert list(merged.boxes[merged.neuron == 0, 0]) == [0, -0.9]


def test_no_link_crosses_an_empty_slice_or_a_tiny_overlap(sizes):
    assert sizes(column(0) + column(0, first=2)) == [1, 1]
    assert sizes(column(0, 2.8)) == [1, 1]


def test_a_dip_in_brightness_splits_and_joins_the_side_that_it_overlaps_more(sizes):
    assert sizes(column(0, 0, 0, 1, 1), [5, 9, 4, 8, 3]) == [3, 2]
    assert sizes(column(0, 0, 1, 1, 1), [5, 9, 4, 8, 3]) == [2, 3]
    assert sizes(column(0, 0, 1, 1, 1), [5, 9, 4, 8, 3], split=False) == [5]


def test_estimated_depths_part_stacked_nuclei_that_have_no_dip(sizes):
    assert sizes(column(0, 0, 0, 0), [1, 2, 3, 4], depths=[0.8, 0.9, 3.9, 4]) == [2, 2]


def test_depth_bounds(sizes):
    assert sizes(column(0, 0, 1, 1, 1), max_depth=4.5) == [2, 3]
    assert sizes(column(0, 0) + column(20), min_depth=3) == [2]


@given(st.integers(0, 10**6), st.sampled_from([1.5, 3, 4.5, 6]))
def test_every_region_ends_in_one_neuron_of_consecutive_slices(config, seed, max_depth):
    rng = np.random.default_rng(seed)
    rows = [row for _ in range(4) for row in column(*rng.uniform(0, 4, 9)) if rng.random() < 0.85]
    settings = config.merge.model_copy(update={"max_depth": max_depth})
    merged = merge_regions(regions(*rows), 1.5, settings, rng.random(len(rows))).regions
    assert sorted(merged.boxes[:, 0]) == sorted(row[0] for row in rows)
    for neuron in np.unique(merged.neuron):
        z = merged.z[merged.neuron == neuron]
        assert (np.diff(z) == 1.5).all()
        assert 1.5 * len(z) <= max_depth
