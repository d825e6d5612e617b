"""The settings under `reading`, and what `info` says of each format."""

import sys

import h5py
import numpy as np
import pytest
import tifffile
import zarr

import cender
from cender import CenderError
from cender.cli.main import main
from cender.inputs.recording import split_recordings
from tests.helpers import VOXEL
from tests.io.recordings.forms import (
    FORMS,
    GREY,
    SIZE,
    VOLUMES,
    Style,
    configured,
    opened,
    whole,
    write_core_nwb,
    write_imagej,
    write_mat7,
)

RED, FLAT = VOLUMES[:, :1], SIZE | {"reading.slices": 5}
PLANES = RED.reshape(-1, 9, 11)


@pytest.mark.parametrize(("backwards", "first"), [("odd", 1), ("even", 0)])
def test_fly_back_is_dropped_before_a_scan_is_reversed(backwards, first):
    scanned = VOLUMES.copy()
    scanned[first::2] = scanned[first::2, :, ::-1]
    stored = np.pad(scanned, [(0, 0), (0, 0), (2, 1), (0, 0), (0, 0)])
    given = SIZE | {"reading.drop_first": 2, "reading.drop_last": 1, "reading.reversed": backwards}
    assert np.array_equal(whole(stored, given), VOLUMES)
    assert cender.info(stored, **given)["shape"]["Z"] == 5


@pytest.mark.parametrize("axes", [None, "ZYX", "TZYX", "TZCYX"])
@pytest.mark.parametrize("stated", ["ZYX", "TYX", "CYX"])
def test_a_flat_stack_is_cut_whatever_its_planes_are_called(tmp_path, stated, axes):
    write_imagej(tmp_path / "a.tif", PLANES, stated)
    assert np.array_equal(whole(tmp_path / "a.tif", FLAT | {"axes": axes}), RED)


def test_a_flat_stack_does_not_pass_for_one_volume_or_for_single_slices(tmp_path, caplog):
    planes = np.tile(PLANES, (10, 1, 1))
    write_imagej(tmp_path / "slices.tif", planes, "ZYX")
    write_imagej(tmp_path / "frames.tif", planes, "TYX")
    with pytest.raises(CenderError, match=r"200 slices and 298 µm deep.*reading.slices=.*axes=ZYX"):
        whole(tmp_path / "slices.tif")
    assert len(whole(tmp_path / "slices.tif", FLAT)) == 40
    assert len(whole(tmp_path / "frames.tif", SIZE | {"axes": "TYX"})) == 200
    assert not caplog.text
    assert len(whole(tmp_path / "slices.tif", {"axes": "ZYX"})) == 1
    assert "298 µm deep" in caplog.text
    whole(tmp_path / "frames.tif", SIZE)
    assert "200 volumes of one slice" in caplog.text


def test_a_flat_stack_keeps_the_channels_that_it_states(tmp_path):
    write_imagej(tmp_path / "a.tif", VOLUMES.swapaxes(1, 2).reshape(-1, 2, 9, 11), "TCYX")
    assert np.array_equal(whole(tmp_path / "a.tif", FLAT), VOLUMES)


@pytest.mark.parametrize("given", [{}, {"axes": "TZCYX"}, {"reading.channels": 2}])
def test_counted_slices_keep_the_channels_that_their_names_state(tmp_path, given):
    for channel, t, z in np.ndindex(2, 4, 5):
        tifffile.imwrite(tmp_path / f"ch{channel}_{5 * t + z}.tif", VOLUMES[t, channel, z])
    assert np.array_equal(whole(tmp_path, FLAT | given), VOLUMES)


def test_a_makers_own_layout_is_read_through_tifffile(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.tif", bigtiff=True) as file:
        for plane in PLANES:
            file.write(plane, software="SI.VERSION_MAJOR = 2020", metadata=None)
    assert cender.info(tmp_path / "a.tif")["format"] == "TIFF (scanimage)"
    assert np.array_equal(whole(tmp_path / "a.tif", FLAT), RED)


def test_flat_stacks_may_be_one_for_each_channel(tmp_path):
    for channel in range(2):
        tifffile.imwrite(tmp_path / f"cam{channel}.tif", VOLUMES[:, channel].reshape(-1, 9, 11))
    assert np.array_equal(whole(tmp_path, FLAT | {"axes": "CTZYX"}), VOLUMES)
    words = {"reading.channel_files": ["cam0", "cam1"]}
    assert np.array_equal(whole(tmp_path / "cam0.tif", FLAT | words), VOLUMES)


def test_planes_may_be_the_last_axis_or_appended_by_the_volume(tmp_path):
    write_mat7(tmp_path / "a.mat", "movie", PLANES.transpose(1, 2, 0))
    assert np.array_equal(whole(tmp_path / "a.mat", FLAT | {"axes": "YXZ"}), RED)
    for name, options in {"described.tif": {}, "bare.tif": {"metadata": None}}.items():
        for volume in RED[:, 0]:
            tifffile.imwrite(tmp_path / name, volume, append=True, **options, **GREY)
        assert np.array_equal(whole(tmp_path / name, FLAT), RED)


def test_left_over_planes_need_the_users_word():
    with pytest.raises(CenderError, match=r"18 planes.*reading.volumes=3"):
        whole(PLANES[:18], FLAT)
    assert np.array_equal(whole(PLANES[:18], FLAT | {"reading.volumes": 3}), RED[:3])


@pytest.mark.parametrize(
    ("reading", "message"),
    [
        ({"slices": 2}, "already has volumes of 5 slices"),
        ({"channels": 2}, "give reading.slices too"),
        ({"drop_first": 3, "drop_last": 2}, "leave none of the 5 slices"),
        ({"reversed": "all"}, "'none', 'odd' or 'even'"),
        ({"channel_files": ["red", "red"]}, "a different word"),
        ({"dataset": ["red", "red"]}, "a different name"),
        ({"dataset": ["a", "b"], "channel_files": ["red", "green"]}, "or by reading.dataset"),
    ],
)
def test_settings_that_cannot_hold_are_refused(reading, message):
    with pytest.raises(CenderError, match=message):
        cender.detect(VOLUMES, reading=reading, **SIZE)


def _several_ome(path):
    with tifffile.TiffWriter(path, ome=True) as file:
        for name, volumes in {"first": RED + 1, "second": RED}.items():
            file.write(volumes[:, 0], metadata={"axes": "TZYX", "Name": name}, **GREY)


def _several_hdf5(path):
    with h5py.File(path, "w") as file:
        file["first"], file["second"] = RED + 1, RED
        file["first"].attrs["axes"] = file["second"].attrs["axes"] = "tczyx"


def _several_zarr(path):
    for name, volumes in {"first": RED + 1, "second": RED}.items():
        zarr.open_group(path).create_array(name, data=volumes, dimension_names=list("tczyx"))


def _several_nwb(path):
    write_core_nwb(path, {"first": RED[:, 0] + 1, "second": RED[:, 0]}, "TwoPhotonSeries")


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("a.ome.tif", _several_ome),
        ("a.h5", _several_hdf5),
        ("a.zarr", _several_zarr),
        ("a.nwb", _several_nwb),
    ],
)
def test_one_of_several_images_must_be_named(tmp_path, name, write):
    write(tmp_path / name)
    for dataset in (None, "third"):
        with pytest.raises(CenderError, match=r"reading.dataset= one of .*first, .*second"):
            whole(tmp_path / name, SIZE | {"reading.dataset": dataset})
    assert np.array_equal(whole(tmp_path / name, SIZE | {"reading.dataset": "second"}), RED)
    channels = whole(tmp_path / name, SIZE | {"reading.dataset": ["second", "first"]})
    assert np.array_equal(channels, np.hstack([RED, RED + 1]))


@pytest.mark.parametrize("axes", ["TZYX", "CTZYX"])
def test_data_sets_are_channels_across_a_batch(tmp_path, capsys, axes):
    for name in ("a.h5", "b.h5"):
        with h5py.File(tmp_path / name, "w") as file:
            file["561"], file["488"] = VOLUMES.swapaxes(0, 1)
    given = SIZE | {"axes": axes, "reading.dataset": [561, 488]}
    assert len(split_recordings(tmp_path, configured(**given))) == 2
    assert np.array_equal(whole(tmp_path / "a.h5", given), VOLUMES)
    main(["info", f"input={tmp_path}/a.h5", f"axes={axes}", "reading.dataset=[561,488]"])
    assert "HDF5 (/561) and HDF5 (/488), for each channel" in capsys.readouterr().out


@pytest.mark.parametrize("kind", ["OnePhotonSeries", "TwoPhotonSeries"])
def test_pynwbs_own_series_are_read(tmp_path, kind):
    write_core_nwb(tmp_path / "a.nwb", {"images": RED[:, 0]}, kind)
    assert np.array_equal(whole(tmp_path / "a.nwb"), RED)
    with opened(tmp_path / "a.nwb") as recording:
        assert (recording.voxel_size, recording.rate) == (VOXEL, 4)
    with h5py.File(tmp_path / "a.nwb", "r+") as file:
        file["acquisition/images/starting_time"].attrs["rate"] = np.nan
    with opened(tmp_path / "a.nwb") as recording:
        assert recording.rate is None


@pytest.mark.parametrize(
    ("form", "format", "axes_from", "voxel_size_from", "rate"),
    [
        ("imagej", "ImageJ TIFF", "ImageJ metadata", "ImageJ metadata", None),
        ("bigtiff", "BigTIFF", "your setting", "your setting", None),
        ("folder_of_named_slices", "TIFF, 40 files", "the files' names", "your setting", None),
        ("mmstack", "Micro-Manager MMStack", *["Micro-Manager metadata"] * 2, 4),
        ("ndtiff", "Micro-Manager NDTiff", *["Micro-Manager metadata"] * 2, 4),
        ("targettrack", "Targettrack HDF5", "Targettrack's layout", "your setting", None),
        ("ome_zarr_04", "OME-Zarr", "OME-Zarr metadata", "OME-Zarr metadata", 4),
        ("nwb_multichannel", "NWB (/acquisition/CalciumImageSeries)", *["NWB metadata"] * 2, 1),
    ],
)
def test_info_says_where_each_fact_came_from(
    tmp_path, form, format, axes_from, voxel_size_from, rate
):
    source, given = FORMS[form](tmp_path, VOLUMES, Style())
    facts = cender.info(source, **given)
    keys = ("format", "axes_from", "voxel_size_from", "volumes_per_second", "problem")
    assert [facts[key] for key in keys] == [format, axes_from, voxel_size_from, rate, None]


def test_the_command_line_takes_the_settings(tmp_path, capsys):
    source, _ = FORMS["cender_v7"](tmp_path, VOLUMES, Style())
    words = ["reading.join=true", "reading.channel_files=[red,green]", "reading.reversed=none"]
    assert main(["info", f"input={source}/ImgStk*{{red_*", *words]) == 0
    assert "T=4, C=2, Z=5, Y=9, X=11" in capsys.readouterr().out


def test_a_layout_is_not_assumed_against_its_own_metadata(tmp_path):
    FORMS["zephir"](tmp_path, VOLUMES, Style())
    with h5py.File(tmp_path / "data.h5", "w") as file:
        file["data"] = VOLUMES.swapaxes(1, 2)
    with pytest.raises(CenderError, match="does not say what the axes"):
        whole(tmp_path, SIZE)


def test_a_zarr_scale_without_a_unit_is_no_voxel_size(tmp_path):
    source, _ = FORMS["ome_zarr_04"](tmp_path, VOLUMES, Style())
    (source / ".zattrs").write_text((source / ".zattrs").read_text().replace('"unit"', '"note"'))
    with pytest.raises(CenderError, match="voxel_size="):
        whole(source)


@pytest.mark.parametrize("extra", ["zarr", "nd2"])
def test_a_missing_extra_is_named(tmp_path, monkeypatch, extra):
    FORMS["ome_zarr_05"](tmp_path, VOLUMES, Style())
    (tmp_path / "a.nd2").write_bytes(b"\xda\xce\xbe\x0a")
    monkeypatch.setitem(sys.modules, extra, None)
    with pytest.raises(CenderError, match=f"install.py {extra}"):
        whole(tmp_path / f"a.{extra}")
