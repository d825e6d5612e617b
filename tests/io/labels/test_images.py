import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st

from cender import CenderError

MASK = np.zeros((5, 20, 30), "u2")
MASK[2:5, 15:18, 19:22], MASK[0, 1:4, 2:7] = 70, 3
CENTRES = [[2, 0.5, 0], [10, 4, 6]]
SHAPE = (2, 1, *MASK.shape)


def write(path, image):
    tifffile.imwrite(path, image, photometric="minisblack")
    return path


@pytest.mark.slow
@given(st.permutations(range(4)), st.sampled_from(["u1", ">u2", "i4", "u8", "f4"]))
def test_any_axis_order_and_type_gives_the_same_neurons(rows, tmp_path_factory, order, dtype):
    image = np.stack([MASK * 0, MASK]).transpose(order).astype(dtype)
    path = write(tmp_path_factory.mktemp("masks") / "a.tif", image)
    axes = "".join("TZYX"[axis] for axis in order)
    assert rows(path, axes=axes, label_values="id") == [[1, 3, *CENTRES[0]], [1, 70, *CENTRES[1]]]


def test_values_are_no_ids_unless_the_user_says_so(load, tmp_path, caplog):
    path = write(tmp_path / "a.tif", np.stack([MASK, MASK]))
    volume = load(path, shape=SHAPE).volumes()[1]
    assert volume.ids.tolist() == [-1, -1]
    assert "table.label_values=id" in caplog.text
    assert volume.regions.boxes[0].tolist() == [0.75, 0.125, 3.25, 0.875]
    assert volume.regions.neuron.tolist() == [0, 1, 1, 1]
    assert load(path, shape=SHAPE, label_values="id_plus_1").volumes()[1].ids.tolist() == [2, 69]


def test_a_binary_mask_is_split_into_its_pieces(rows, tmp_path):
    path = write(tmp_path / "a.tif", (MASK > 0).astype("u1") * 255)
    assert [row[2:] for row in rows(path, axes="ZYX")] == CENTRES


def test_a_few_segmented_volumes_are_placed_by_their_names(rows, tmp_path):
    for number in (9, 20):
        write(tmp_path / f"worm3_t{number}_masks.tif", MASK)
    long = (50, *SHAPE[1:])
    with pytest.raises(CenderError, match=r"table\.first_index"):
        rows(tmp_path, shape=long)
    assert [row[0] for row in rows(tmp_path, shape=long, first_index=1)] == [8, 8, 19, 19]
    assert [row[0] for row in rows(tmp_path, shape=SHAPE)] == [0, 0, 1, 1]


NOISE = np.random.default_rng(0).poisson(30, MASK.shape).astype("u2")


@pytest.mark.parametrize(
    ("image", "settings", "message"),
    [
        (MASK, {}, r"table\.axes"),
        (MASK, {"axes": "ZXY", "shape": SHAPE}, "made for"),
        (MASK, {"axes": "ZYX", "voxel_size": None}, "voxel_size="),
        (MASK / 9, {"axes": "ZYX"}, "fractional"),
        (NOISE, {"axes": "ZYX"}, "hardly any background"),
        (NOISE * (NOISE > 33), {"axes": "ZYX"}, "like intensities"),
    ],
)
def test_what_is_no_fitting_label_image_is_refused(load, tmp_path, image, settings, message):
    with pytest.raises(CenderError, match=message):
        load(write(tmp_path / "a.tif", image), **settings)


def test_a_real_filtered_recording_is_not_taken_for_labels(load, data):
    with pytest.raises(CenderError, match="one channel"):
        load(data / "moving-worm/volumes.tif")
