import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from cender.core.types import Points, VoxelSize
from cender.detection.extents import build_regions
from cender.detection.labelled import LabelledVolume
from cender.detection.multifield.anchors import (
    Anchors,
    anchor_fields,
    anchor_targets,
    decode_regions,
    propose_anchors,
)
from cender.detection.multifield.crop import Crop, crop_head, find_peaks
from cender.detection.multifield.data import flip_depths, flip_fields, make_rows
from cender.detection.multifield.network import build_network
from cender.geometry.boxes import box_centres, box_sizes, boxes_around
from tests.helpers import EVERYWHERE, VOXEL, blobs, regions


def nearest_anchor(anchors, position):
    centres = np.column_stack([box_centres(anchors.boxes), anchors.z])
    return np.linalg.norm(centres - position, axis=1).min()


@pytest.mark.parametrize("voxel", [VOXEL, VoxelSize(0.16, 0.16, 0.5), VoxelSize(0.6, 0.45, 1.5)])
def test_an_anchor_sits_on_the_nucleus_at_any_voxel_size(multifield, voxel):
    shape = np.rint(np.array([9, 40, 50]) / voxel[::-1]).astype(int)
    centre = [31.2, 18, 3.5 if voxel.z < 1 else 4.5]  # in the middle of a slab
    volume = blobs(shape, [centre], voxel=voxel)
    anchors = propose_anchors(volume, voxel, EVERYWHERE, multifield.detector)
    assert nearest_anchor(anchors, centre) < 0.05


def test_a_dim_nucleus_on_a_bright_flank_gets_an_anchor_unlike_in_the_paper(multifield, paper):
    volume = blobs((5, 120, 120), [[15, 18, 3], [17.7, 18, 3]], heights=[1000, 200])
    found, published = (
        propose_anchors(volume, VOXEL, EVERYWHERE, c.detector) for c in (multifield, paper)
    )
    assert nearest_anchor(found, [17.7, 18, 3]) < 1 < nearest_anchor(published, [17.7, 18, 3])


def test_two_anchor_sizes_give_each_peak_two_boxes(multifield):
    design = multifield.detector.model_copy(update={"anchors": (2.1, 3.3)})
    anchors = propose_anchors(blobs((1, 99, 99), [[15, 15, 0]]), VOXEL, EVERYWHERE, design)
    small, large = np.split(np.arange(len(anchors.z)), 2)
    assert box_sizes(anchors.boxes)[[small[0], large[0]], 0] == pytest.approx([2.1, 3.3])
    assert box_centres(anchors.boxes[small]) == pytest.approx(box_centres(anchors.boxes[large]))
    assert [np.count_nonzero(anchors.fields[rows[0], 0]) for rows in (small, large)] == [25, 81]


def test_the_papers_fields_are_padded_or_shrunk_to_41_pixels(paper):
    ramp = np.broadcast_to(np.arange(1, 202, dtype=np.float32), (1, 201, 201)).copy()
    crop = Crop(ramp, np.ones((201, 201), bool), np.zeros(2), 0.3, 1.5)
    fields = anchor_fields(crop, np.array([[0, 100, 100]]), paper.detector)[0]
    assert [np.count_nonzero(field) for field in fields] == [9**2, 15**2, 31**2, 41**2, 41**2]
    assert fields[4, 20, [0, 20, 40]] == pytest.approx([61, 101, 141])


@given(st.integers(0, 10**6))
def test_correcting_an_anchor_by_its_target_gives_the_true_box(multifield, seed):
    rng = np.random.default_rng(seed)
    box = boxes_around(10 + rng.uniform(-0.4, 0.4, (1, 2)), rng.uniform(2.2, 3.5, (1, 2)))
    truth = Points(np.array([[10, 10, 3.7]]), np.array([0]), regions([*box[0], 3]))
    boxes = boxes_around(np.array([[10.0, 10], [10, 10], [20, 10]]), 2.7)
    anchors = Anchors(boxes, np.array([3, 4.5, 3]), None)
    targets = anchor_targets(anchors, truth, multifield.detector.training)
    assert list(targets[:, 0]) == [1, 0, 0]
    found, depths = decode_regions(anchors, targets, threshold=0.6, max_overlap=0.3)
    assert found.boxes == pytest.approx(box, abs=1e-5)
    assert depths == pytest.approx([3.7])


@given(st.booleans(), st.booleans(), st.booleans())
def test_flips_move_a_field_and_its_target_alike(x, y, swap):
    field = torch.zeros(1, 1, 15, 15)
    field[..., 7 + 1 : 7 + 4, 7 - 5 : 7 - 0] = 1  # 5 wide and 3 high, centred on (-3, 2)
    field, target = flip_fields(field, torch.tensor([[1.0, -3, 2, 5, 3, 9]]), x, y, swap)
    rows, columns = np.nonzero(field[0, 0].numpy())
    seen = [columns.mean() - 7, rows.mean() - 7, np.ptp(columns) + 1, np.ptp(rows) + 1]
    assert target[0].tolist() == [1, *seen, 9]


def test_a_flip_in_depth_gives_the_fields_of_a_stack_that_was_scanned_the_other_way(multifield):
    design, volume = multifield.detector, blobs((9, 99, 99), [[15, 15, 5.5], [17, 14, 9]])
    crops = [crop_head(v, VOXEL, EVERYWHERE / 30, design) for v in (volume, volume[::-1])]
    peak = find_peaks(crops[0], design.peaks)[:1]
    fields = torch.from_numpy(anchor_fields(crops[0], peak, design))
    flipped, targets = flip_depths(fields, torch.ones(1, 6), design.upside_down)
    expected = anchor_fields(crops[1], peak * [-1, 1, 1] + [8, 0, 0], design)
    assert flipped.numpy() == pytest.approx(expected, abs=1e-5)
    assert not torch.allclose(flipped, fields, atol=0.01)
    assert targets.tolist() == [[1, 1, 1, 1, 1, -1]]


@pytest.mark.parametrize(("slices", "step"), [(27, 0.25), (30, 0.25), (10, 0.8), (11, 0.5)])
def test_slabs_are_centred_on_their_slices(multifield, slices, step):
    ramp = np.broadcast_to(np.arange(slices)[:, None, None] * step, (slices, 20, 20))
    design = multifield.detector.model_copy(update={"scaling": "zscore"})
    crop = crop_head(ramp, VoxelSize(0.4, 0.4, step), EVERYWHERE, design)
    assert 1.4 < crop.z_step <= 1.6
    assert abs(2 * crop.top + (len(crop.image) - 1) * crop.z_step - ramp.max()) <= step + 1e-6
    assert np.diff(crop.image[1:-1, 9, 9], 2) == pytest.approx(0, abs=1e-5)


def test_a_nucleus_with_one_box_between_the_middles_of_slabs_is_still_learned(multifield):
    voxel, centres = (
        VoxelSize(0.4, 0.4, 0.4),
        np.array([[8.0 * i + 6, 8.8, 4 + 0.4 * i] for i in range(4)]),
    )
    truth = Points.unidentified(centres, build_regions(centres, (2.7, 0.1), voxel.z, 25))
    labelled = LabelledVolume(blobs((25, 45, 95), centres, voxel=voxel), voxel, EVERYWHERE, truth)
    _, targets = make_rows(labelled, multifield.detector)
    assert (len(truth.regions), targets[:, 0].sum()) == (4, 4)


def test_a_centre_becomes_boxes_in_the_slices_that_it_spans():
    made = build_regions(np.array([[5, 6, 3.1], [1, 1, 0]]), (2, 4.6), z_step=1.5, slices=9)
    assert list(zip(made.neuron, made.z, strict=True)) == [
        (0, 1.5),
        (0, 3),
        (0, 4.5),
        (1, 0),
        (1, 1.5),
    ]
    assert list(made.boxes[0]) == [4, 5, 6, 7]
    assert list(build_regions(np.array([[0, 0, 4.0]]), (2, 4.6), 10, 3).z) == [0]


def test_the_papers_network_has_the_published_size(paper):
    network = build_network(paper.detector).eval()
    assert round(sum(weight.numel() for weight in network.parameters()) / 1e6, 1) == 48.7
    assert network(torch.zeros(2, 5, 41, 41)).shape == (2, 5)
