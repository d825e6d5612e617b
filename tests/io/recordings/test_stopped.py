"""A Micro-Manager acquisition that was stopped is not damaged, and a damaged one is not stopped."""

import numpy as np
import pytest
import tifffile

import cender
from cender import CenderError
from cender.io.recordings.vendors import micromanager
from tests.helpers import VOXEL
from tests.io.recordings.forms import VOLUMES, unreadable, whole
from tests.io.recordings.micromanager_files import write_mmstack, write_ndtiff

SECOND = "worm_MMStack_Pos0_1.ome.tif"


@pytest.mark.parametrize(
    ("write", "planes", "message"),
    [
        (write_mmstack, 20, "2 of the 4 planned volumes are whole"),
        (write_mmstack, 27, "2 of the 4 planned volumes are whole"),
        (write_mmstack, 39, "3 of the 4 planned volumes are whole"),
        (write_ndtiff, 27, "its first 2 volumes are whole"),
    ],
)
def test_its_whole_volumes_are_read_with_one_warning(tmp_path, caplog, write, planes, message):
    write(tmp_path, VOLUMES, VOXEL, planes=planes)
    assert np.array_equal(whole(tmp_path), VOLUMES[: planes // 10])
    assert cender.info(tmp_path)["problem"] is None
    (warning,) = caplog.messages
    assert f"was stopped early: {message}" in warning


def test_a_crash_that_leaves_the_reserved_zeros_is_a_stop(tmp_path, caplog):
    write_mmstack(tmp_path, VOLUMES, VOXEL, crashed=True)
    with tifffile.TiffFile(tmp_path / SECOND, is_mmstack=False) as file:
        end = file.pages[-3].offset
    (tmp_path / SECOND).write_bytes((tmp_path / SECOND).read_bytes()[:end] + bytes(9999))
    assert np.array_equal(whole(tmp_path), VOLUMES[:3])
    assert "3 of the 4 planned" in caplog.text


def test_a_stop_within_the_first_volume_leaves_only_a_run_of_planes(tmp_path):
    write_mmstack(tmp_path, VOLUMES, VOXEL, planes=7)
    with pytest.raises(CenderError, match="stopped within its first volume"):
        whole(tmp_path)
    run = whole(tmp_path, {"reading.slices": 2, "reading.volumes": 1})
    assert np.array_equal(run, VOLUMES[:1, :, :2])


@pytest.mark.parametrize("write", [write_mmstack, write_ndtiff])
def test_a_stopped_stack_that_is_then_cut_is_damaged(tmp_path, caplog, write):
    write(tmp_path, VOLUMES, VOXEL, planes=27)
    (path,) = tmp_path.glob("*_1.*")
    path.write_bytes(path.read_bytes()[:-300])
    assert "cut short" in cender.info(tmp_path)["problem"]
    assert not caplog.records


def test_a_full_file_without_its_successor_is_not_a_stop(tmp_path, monkeypatch, caplog):
    write_mmstack(tmp_path, VOLUMES, VOXEL, planes=40)
    monkeypatch.setattr(micromanager, "FULL_FILE_BYTES", (tmp_path / SECOND).stat().st_size)
    (tmp_path / SECOND).unlink()
    assert unreadable(tmp_path) == [2, 3]
    assert not caplog.records
