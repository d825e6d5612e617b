import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cender.core.types import Points
from cender.detection.extents import build_regions, measure_sizes, measure_slopes
from cender.detection.fitting import Fold, plan_more_folds
from cender.detection.labelled import LabelledVolume, LabelledVolumes, add_boxes, complete_labels
from cender.detection.rehearsal import plan_rehearsal
from cender.geometry.hulls import grow_hull, is_in_hull
from cender.traces.intensities import is_on_peak
from tests.helpers import VOXEL, shipped_detector, turned


def labelled(seed=0, nuclei=60, weight=1.0):
    rng = np.random.default_rng(seed)
    positions = turned(rng.uniform(0, [100, 20, 10], (nuclei, 3)), rng.uniform(0, 6))
    return LabelledVolume(
        None, VOXEL, grow_hull(positions[:, :2], 8), Points.unidentified(positions), weight
    )


@pytest.mark.parametrize(
    ("training", "validation", "held_out"),
    [(1, 1, [1]), (2, 0, [1, 1]), (4, 1, [1, 1]), (8, 2, [2]), (26, 4, [])],
)
def test_more_folds_hold_out_other_volumes_and_never_learn_from_them(
    training, validation, held_out
):
    first = Fold(*([labelled() for _ in range(count)] for count in (training, validation)))
    folds = plan_more_folds(first)
    assert [len(fold.held_out) for fold in folds] == held_out
    scored = [volume for fold in (first, *folds) for volume in fold.held_out]
    assert len(set(scored)) == len(scored)
    for fold in folds:
        assert set(fold.training) == {*first.training, *first.held_out} - set(fold.held_out)


@given(st.integers(0, 999))
def test_a_single_volume_is_cut_into_halves_that_share_no_label(seed):
    whole = labelled(seed)
    one, other = plan_more_folds(Fold([whole], []))
    assert (one.training, one.held_out) == (other.held_out, other.training)
    points = whole.truth.positions[:, :2]
    inside = np.array([is_in_hull(points, fold.held_out[0].hull) for fold in (one, other)])
    assert inside.sum(axis=1).tolist() == [30, 30]
    assert inside.any(axis=0).all()


def test_partly_labelled_and_tiny_volumes_are_never_held_out():
    assert not plan_more_folds(Fold([labelled(weight=0.15), labelled(weight=0.15)], []))
    assert not plan_more_folds(Fold([labelled(weight=0.15)], []))
    assert not plan_more_folds(Fold([labelled(nuclei=10)], []))


@given(st.integers(0, 999))
def test_the_boxes_of_a_leaning_nucleus_give_back_its_slope(seed):
    rng = np.random.default_rng(seed)
    positions, slopes = rng.uniform(4, 10, (5, 3)), rng.uniform(-1, 1, (5, 2))
    regions = build_regions(positions, np.array([2.7, 4.6]), 1.5, 10, slopes=slopes)
    assert measure_slopes(regions, 5) == pytest.approx(slopes)


def test_neurons_that_the_user_added_or_moved_get_boxes_of_their_own(worm, config):
    truth, volume = worm.truth(0), worm.recording.read(0, 0)
    positions = np.vstack([truth.positions, truth.positions[1] + 30 * np.eye(3)[0]])
    positions[0, 1] += 6
    edited = Points.unidentified(positions, truth.regions)
    found = shipped_detector(config).find(volume, VOXEL, grow_hull(positions[:, :2], 8))
    regions = add_boxes(edited, 0, found, 1.5, len(volume), None).regions
    assert set(regions.neuron) == set(range(len(positions)))
    assert np.abs(regions.centres - positions[regions.neuron])[:, :2].max() < 3.3
    assert (
        regions.boxes[regions.neuron == 5] == truth.regions.boxes[truth.regions.neuron == 5]
    ).all()
    widths = measure_sizes(regions, len(positions), 1.5)[:, 0]
    assert widths[-1] == pytest.approx(np.median(widths), rel=0.12)
    fixed = add_boxes(edited, 0, found, 1.5, len(volume), (4, 1)).regions
    assert measure_sizes(fixed, len(positions), 1.5)[-1] == pytest.approx([4, 1.5])


def test_labels_stay_on_their_nuclei_when_a_volume_is_trimmed_and_zoomed(worm, config):
    volumes = LabelledVolumes(worm.recording, 0, config.head, {0: worm.truth(0)}, 1)
    (trimmed,), _ = complete_labels(volumes, lambda *_: Points.none(), "all")
    assert trimmed.volume.size < 0.9 * worm.recording.read(0, 0).size
    for example in (trimmed, trimmed.zoom(1.2, 0.8)):
        truth = example.truth
        assert is_on_peak(example.volume, example.voxel, truth.positions).mean() > 0.95
        assert is_in_hull(truth.positions[:, :2], example.hull).all()
        offsets = truth.regions.centres - truth.positions[truth.regions.neuron]
        assert np.abs(offsets.mean(axis=0)).max() < 0.2


@pytest.mark.parametrize("is_region", [False, True])
def test_a_cluttered_copy_keeps_its_labels_and_looks_no_further_than_a_region(worm, is_region):
    truth, volume = worm.truth(0), worm.recording.read(0, 0)
    own = LabelledVolume(volume, VOXEL, grow_hull(truth.positions[:, :2], 5), truth, 1, is_region)
    scenes, (copy,) = plan_rehearsal([own], seen=6)
    assert len(scenes) == 2 and copy.truth is truth
    assert (copy.volume - volume).min() >= 0 and (copy.volume - volume).max() > 20
    assert is_in_hull(copy.hull, grow_hull(own.hull, 1)).all() == is_region
