"""What users of similar tools have reported. Two more are tested elsewhere: an ImageJ file over
4 GB in test_size.py, and HDF5 in spawned workers in test_forms.py."""

import itertools

import numpy as np
import pandas as pd
import pytest
import tifffile

import cender
from cender import CenderError
from cender.cli.main import main
from tests.helpers import VOXEL, blobs, small_animal
from tests.io.recordings.forms import FORMS, GREY, SIZE, VOLUMES, Style, whole, write_imagej


def test_one_five_dimensional_tiff_needs_no_pattern_of_names(tmp_path):
    """github.com/WenChentao/3DeeCellTracker/issues/5"""
    assert np.array_equal(whole(*FORMS["imagej"](tmp_path, VOLUMES, Style())), VOLUMES)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.nd2", b"\xda\xce\xbe\x0a" + bytes(200)),
        ("a.tif", b"II*\0" + b"\xff" * 200),
        ("a.tif", b"\x89PNG\r\n"),
        ("a.mat", b"MATLAB 5.0"),
        ("a.h5", b"\x89HDF\r\n\x1a\n" + bytes(200)),
    ],
)
def test_a_failure_names_the_file_the_cause_and_the_fix(tmp_path, name, content):
    """github.com/Yemini-Lab/NeuroPAL_ID/issues/53"""
    (tmp_path / name).write_bytes(content)
    with pytest.raises(CenderError, match=rf"{name} is (damaged|no TIFF).*; .*export"):
        whole(tmp_path / name)


@pytest.mark.parametrize("axes", ["TCZYX", "CZYX", "TZYX", "ZYX"])
def test_every_order_of_the_axes_is_read_alike(axes):
    """github.com/weigertlab/spotiflow/issues/24 and napari-spotiflow/pull/6"""
    expected = VOLUMES[: None if "T" in axes else 1, : None if "C" in axes else 1]
    stored = expected.reshape([expected.shape["TCZYX".index(axis)] for axis in axes])
    for order in itertools.permutations(axes):
        array = stored.transpose([axes.index(axis) for axis in order])
        assert np.array_equal(whole(array, SIZE | {"axes": "".join(order)}), expected)


def test_three_slices_are_not_taken_for_colours(tmp_path):
    """github.com/MouseLand/cellpose/issues/226"""
    volume = VOLUMES[:1, :1, :3]
    tifffile.imwrite(tmp_path / "a.tif", volume[0, 0], photometric="rgb", planarconfig="separate")
    write_imagej(tmp_path / "wrong.tif", volume[0, 0], "CYX")
    with pytest.raises(CenderError, match="does not say what the axes"):
        whole(tmp_path / "a.tif", SIZE)
    for name in ("a.tif", "wrong.tif"):
        assert np.array_equal(whole(tmp_path / name, SIZE | {"axes": "ZYX"}), volume)


@pytest.mark.parametrize("kept", [np.s_[:1], np.s_[:, :1], np.s_[:, :, :1], np.s_[:1, :1]])
@pytest.mark.parametrize("ome", [False, True])
def test_axes_of_length_one_keep_their_place(tmp_path, kept, ome):
    """github.com/MouseLand/cellpose/issues/1255"""
    metadata = {"axes": "TCZYX"}
    tifffile.imwrite(tmp_path / "a.tif", VOLUMES[kept], ome=ome, metadata=metadata, **GREY)
    assert np.array_equal(whole(tmp_path / "a.tif", SIZE), VOLUMES[kept])


def test_the_command_line_and_python_use_the_same_voxel_size(tmp_path):
    """github.com/MouseLand/cellpose/issues/1191"""
    volume, labels = small_animal()
    tifffile.imwrite(tmp_path / "a.tif", volume[0, 0], **GREY)
    words = [f"input={tmp_path}/a.tif", f"out={tmp_path}/out", "axes=ZYX"]
    assert main(["detect", *words, "voxel_size=[0.3,0.3,1.5]"]) == 0
    found = pd.read_csv(tmp_path / "out/neurons.csv")[list("xyz")]
    expected = cender.detect(volume[0, 0], axes="ZYX", voxel_size=VOXEL).neurons[list("xyz")]
    assert np.allclose(found, expected, atol=0.01)
    assert found["z"].mean() == pytest.approx(labels["z"][:14].mean(), abs=0.3)


def test_voxels_six_times_as_deep_as_wide_give_each_nucleus_once(tmp_path):
    """github.com/MouseLand/cellpose/issues/1398"""
    voxel, centres = (0.25, 0.25, 1.5), small_animal()[1][list("xyz")].to_numpy()[:14]
    volume = np.random.default_rng(0).normal(blobs((7, 60, 132), centres, voxel=voxel), 5)
    metadata = {"axes": "ZYX", "unit": "um", "spacing": 1.5}
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, volume.astype("u2"), imagej=True, resolution=(4, 4), metadata=metadata)
    found = cender.detect(path).neurons[list("xyz")].to_numpy()
    assert len(found) == 14
    assert np.linalg.norm(found[:, None] - centres, axis=-1).min(axis=0).max() < 1
