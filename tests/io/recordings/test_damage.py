"""Damage spoils only the volumes that it touches, and never shows as zeros."""

import json
import pickle
import shutil
import threading

import h5py
import numpy as np
import pytest
import tifffile
import zarr

import cender
from cender import CenderError
from cender.core.errors import VolumeError
from cender.io.recordings import byte_stream
from cender.io.recordings.common import DamagedFile
from cender.io.recordings.tiff_pages import capture_tiff_errors
from tests.helpers import VOXEL
from tests.io.recordings.forms import (
    FORMS,
    GREY,
    SIZE,
    VOLUMES,
    Style,
    opened,
    unreadable,
    whole,
    write_imagej,
    write_mat7,
)
from tests.io.recordings.micromanager_files import write_mmstack

TZCYX = VOLUMES.swapaxes(1, 2)


def cut_at(path, plane):
    """Ends the file in the middle of this plane."""
    data = path.read_bytes()
    path.write_bytes(data[: data.index(plane.tobytes()) + 20])


def overwrite(path, start, data):
    with path.open("r+b") as file:
        file.seek(start)
        file.write(data)


@pytest.mark.parametrize(
    ("form", "file", "lost"),
    [
        ("imagej", "a.tif", [2, 3]),
        ("imagej_with_one_page_entry", "a.tif", [2, 3]),
        ("ome_in_many_files", "part2.ome.tif", [2]),
        ("mmstack", "worm_MMStack_Pos0_1.ome.tif", [2, 3]),
        ("ndtiff", "worm_NDTiffStack_1.tif", [2, 3]),
        ("folder_of_volumes", "vol_11.tif", [2]),
        ("folder_of_named_slices", "t10_z11_c9.tif", [2]),
        ("file_for_each_channel", "filtered_green.tif", [2, 3]),
        ("zephir", "data.h5", [2, 3]),
        ("lif", "a.lif", [2, 3]),
    ],
)
def test_a_cut_file_keeps_its_earlier_volumes(tmp_path, form, file, lost):
    source, given = FORMS[form](tmp_path, VOLUMES, Style())
    cut_at(tmp_path / file, VOLUMES[2, 1, 3])
    assert unreadable(source, given) == lost
    with opened(source, given) as recording, pytest.raises(VolumeError, match=f"{file}.*; copy"):
        recording.read(2, 1)
    assert f"{file} is damaged or cut short" in cender.info(source, **given)["problem"]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("share", [0, 0.4, 0.9])
def test_no_cut_gives_wrong_voxels_or_a_traceback(tmp_path, form, share):
    source, given = FORMS[form](tmp_path, VOLUMES, Style())
    files = sorted(path for path in tmp_path.rglob("*") if path.is_file())
    largest = max(files, key=lambda path: path.stat().st_size)
    largest.write_bytes(largest.read_bytes()[: int(share * largest.stat().st_size)])
    try:
        unreadable(source, given)
    except CenderError as error:
        assert "\n" not in str(error)


@pytest.mark.parametrize("form", ["flat_stack", "appended_volumes"])
def test_a_cut_file_of_unknown_length_is_refused(tmp_path, form):
    source, given = FORMS[form](tmp_path, VOLUMES, Style())
    cut_at(source, VOLUMES[2, 1, 3])
    with pytest.raises(CenderError, match="length is unknown"):
        whole(source, given)
    facts = cender.info(source, **given)
    assert "cut short" in facts["problem"]
    assert facts.keys() == cender.info(VOLUMES).keys()


@pytest.mark.parametrize("tag", [None, "StripByteCounts", "StripOffsets", "ImageWidth"])
def test_a_damaged_page_spoils_one_volume(tmp_path, tag):
    path = write_imagej(tmp_path / "a.tif", TZCYX, "TZCYX", compression="zlib")
    with tifffile.TiffFile(path) as file:
        start = file.pages[13].tags[tag].valueoffset if tag else file.pages[13].dataoffsets[0]
    overwrite(path, start, bytes(4))
    assert unreadable(path) == [1]


def test_a_damaged_second_page_does_not_stop_the_opening(tmp_path):
    path = write_imagej(tmp_path / "a.tif", TZCYX, "TZCYX", compression="zlib")
    with tifffile.TiffFile(path) as file:
        start, tags = file.pages[1].offset, len(file.pages[1].tags)
    overwrite(path, start + 2, b"\xff" * 12 * tags)
    assert unreadable(path) == [0]


def test_appended_volumes_of_another_depth_are_not_shifted(tmp_path):
    planes = VOLUMES[:, 0].reshape(-1, 9, 11)
    for part in np.split(planes, [5, 9, 15]):
        tifffile.imwrite(tmp_path / "a.tif", part, append=True, **GREY)
    assert unreadable(tmp_path / "a.tif", SIZE | {"axes": "TZYX"}, VOLUMES[:, :1]) == [1, 2]


@pytest.mark.parametrize(
    ("form", "file", "lost"),
    [
        ("ome_in_many_files", "part1.ome.tif", [1]),
        ("mmstack", "worm_MMStack_Pos0_1.ome.tif", [2, 3]),
        ("ndtiff", "worm_NDTiffStack_1.tif", [2, 3]),
        ("folder_of_volumes", "vol_10.tif", [1]),
        ("folder_of_named_slices", "t9_z8_c8.tif", [1]),
    ],
)
@pytest.mark.parametrize("emptied", [False, True])
def test_a_lost_file_is_not_passed_over(tmp_path, form, file, lost, emptied):
    source, given = FORMS[form](tmp_path, VOLUMES, Style())
    (tmp_path / file).write_bytes(b"") if emptied else (tmp_path / file).unlink()
    assert unreadable(source, given) == lost
    assert cender.info(source, **given)["problem"]


@pytest.mark.parametrize("other", [b"no image", TZCYX[0, :4], TZCYX[0].astype("u1")])
def test_a_bad_first_file_spoils_only_itself(tmp_path, other):
    FORMS["folder_of_volumes"](tmp_path, VOLUMES, Style())
    if isinstance(other, bytes):
        (tmp_path / "vol_9.tif").write_bytes(other)
    else:
        write_imagej(tmp_path / "vol_9.tif", other, "ZCYX")
    assert unreadable(tmp_path) == [0]
    assert "vol_9.tif" in cender.info(tmp_path)["problem"]


def test_a_crashed_micromanager_acquisition_is_read_without_its_index(tmp_path):
    write_mmstack(tmp_path, VOLUMES, VOXEL, crashed=True)
    cut_at(tmp_path / "worm_MMStack_Pos0_1.ome.tif", VOLUMES[3, 0, 1])
    assert unreadable(tmp_path) == [3]
    assert np.array_equal(whole(tmp_path, {"reading.volumes": 3}), VOLUMES[:3])
    assert cender.info(tmp_path, reading={"volumes": 3})["problem"] is None


def test_an_ndtiff_index_that_is_cut_is_refused(tmp_path):
    FORMS["ndtiff"](tmp_path, VOLUMES, Style())
    index = (tmp_path / "NDTiff.index").read_bytes()
    (tmp_path / "NDTiff.index").write_bytes(index + bytes(999))  # as a crash leaves it
    assert unreadable(tmp_path) == []
    for share in (0.3, 0.52, 0.76):
        (tmp_path / "NDTiff.index").write_bytes(index[: int(share * len(index))])
        with pytest.raises(CenderError, match="does not list"):
            whole(tmp_path)


def test_hdf5_chunks_that_are_damaged_or_unwritten_are_not_zeros(tmp_path):
    expected = VOLUMES.copy()
    expected[0] = 0
    with h5py.File(tmp_path / "a.h5", "w") as file:
        layout = {"chunks": (1, 1, 2, 9, 6), "compression": "gzip"}
        data = file.create_dataset("images", VOLUMES.shape, "u2", **layout)
        data[:3], data[3, :, :4] = expected[:3], expected[3, :, :4]
        start = data.id.get_chunk_info_by_coord((1, 0, 0, 0, 0)).byte_offset
    overwrite(tmp_path / "a.h5", start + 9, bytes(9))
    assert unreadable(tmp_path / "a.h5", SIZE | {"axes": "TCZYX"}, expected) == [1, 3]


def test_a_targettrack_frame_may_be_missing(tmp_path):
    source, given = FORMS["targettrack"](tmp_path, VOLUMES, Style())
    with h5py.File(source, "r+") as file:
        del file["0"], file["2"]
    assert unreadable(source, given) == [0, 2]


def test_a_zarr_chunk_may_be_absent_but_not_damaged(tmp_path):
    source, _ = FORMS["ome_zarr_05"](tmp_path, VOLUMES, Style("TCZYX"))
    shutil.rmtree(source / "s0/c/0")
    (source / "s0/c/2/0/0/0/0").write_bytes(b"no chunk")
    assert unreadable(source, {}, VOLUMES * (np.arange(4) > 0).reshape(4, 1, 1, 1, 1)) == [2]


def test_pickled_zarr_chunks_are_not_run(tmp_path):
    class Code:
        def __reduce__(self):
            return (tmp_path / "ran").touch, ()

    path = tmp_path / "a.zarr"
    zarr.create_array(path, data=VOLUMES, chunks=VOLUMES.shape, zarr_format=2, compressors=None)
    (path / "0.0.0.0.0").write_bytes(pickle.dumps(Code()))
    stated = json.loads((path / ".zarray").read_text())
    for dtype in ("<u2", "|O"):
        changes = {"filters": [{"id": "pickle"}], "dtype": dtype}
        (path / ".zarray").write_text(json.dumps(stated | changes))
        with pytest.raises(CenderError, match="pickle"):
            whole(path, SIZE | {"axes": "TCZYX"})
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("compressed", [True, False])
def test_a_matlab_stream_is_read_up_to_a_cut_and_around_an_empty_cell(
    tmp_path, monkeypatch, compressed
):
    monkeypatch.setattr(byte_stream, "BLOCK_BYTES", 700)
    path, cells = tmp_path / "a.mat", list(Style().of(VOLUMES[:, :1], "CTYXZ")[0])
    write_mat7(path, "images", [cells[0], np.empty((0, 0)), *cells[2:]], compressed)
    assert unreadable(path, SIZE, VOLUMES[:, :1]) == [1]
    path.write_bytes(path.read_bytes()[:-200])
    assert unreadable(path, SIZE, VOLUMES[:, :1]) == [1, 3]
    assert "cut short" in cender.info(path, **SIZE)["problem"]


def test_a_matlab_stream_with_a_wrong_checksum_gives_no_volume(tmp_path):
    path = tmp_path / "a.mat"
    write_mat7(path, "images", list(Style().of(VOLUMES, "CTYXZ")[0]))
    overwrite(path, path.stat().st_size - 4, bytes(4))
    with pytest.raises(CenderError, match="damaged"), opened(path, SIZE) as recording:
        recording.read(0, 0)


def test_a_missing_nd2_frame_is_not_zeros(data, tmp_path):
    original = data / "formats/cluster.nd2"
    before, _, after = original.read_bytes().rpartition(b"ImageDataSeq|13!")
    (tmp_path / "a.nd2").write_bytes(before + b"ImageDataSeq|93!" + after)
    assert unreadable(tmp_path / "a.nd2", {}, whole(original)) == [1]
    (tmp_path / "cut.nd2").write_bytes(before[:300_000])
    assert "cut short" in cender.info(tmp_path / "cut.nd2")["problem"]


def test_one_threads_damage_is_not_blamed_on_another():
    def complain():
        with capture_tiff_errors() as own:
            tifffile.logger().error("a bad tag")
        theirs.extend(own)

    theirs = []
    with capture_tiff_errors() as mine:
        thread = threading.Thread(target=complain)
        thread.start()
        thread.join()
        tifffile.logger().error("a bad page")
    assert (mine, theirs) == (["a bad page"], ["a bad tag"])


def test_the_error_survives_the_way_back_from_a_worker(tmp_path):
    error = DamagedFile(tmp_path, "a cause")
    assert str(pickle.loads(pickle.dumps(error))) == str(error)
