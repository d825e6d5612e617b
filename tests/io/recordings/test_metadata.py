"""Each volume's own time and the channels' names, in each format and through joining."""

import json

import h5py
import numpy as np
import pytest
import tifffile
import zarr

from cender import CenderError
from cender.io.axes import Image
from cender.io.recordings.metadata import clean_times
from cender.io.recordings.tiff_stacks import _with_lsm_metadata
from tests.helpers import VOXEL
from tests.io.recordings.forms import FORMS, GREY, VOLUMES, Style, stored
from tests.io.recordings.micromanager_files import write_mmstack
from tests.io.recordings.vendor_files import NAMES, write_imaris, write_lif

PAUSED = [0, 0.25, 3.5, 3.75]
JOIN = {"reading.join": True}


def read(source, settings=None):
    """The channels' names, the times since the first, and the rate."""
    with stored(source, settings) as image:
        times = image.read_times()
    times = None if times is None else (times - times[0]).round(4).tolist()
    return image.channel_names, times, image.rate


def write_ome(path, volumes, times, names=NAMES, **channel):
    """Its planned rate is 5, and its planes are 1 ms apart."""
    planes = [1000 * t + n for t in times for n in range(np.prod(volumes.shape[1:3]))]
    metadata = {"axes": "TCZYX", "TimeIncrement": 0.2, "Channel": {"Name": names} | channel}
    if planes:
        metadata["Plane"] = {"DeltaT": planes, "DeltaTUnit": ["ms"] * len(planes)}
    tifffile.imwrite(path, volumes, ome=True, metadata=metadata, **GREY)
    return path


def test_the_files_own_times_overrule_its_plan(tmp_path):
    for path in (
        write_ome(tmp_path / "a.tif", VOLUMES, PAUSED),
        write_lif(tmp_path / "a.lif", [("a", VOLUMES)], VOXEL, times=PAUSED),
        write_imaris(tmp_path / "a.ims", VOLUMES, VOXEL, times=PAUSED),
    ):
        assert read(path) == (NAMES, PAUSED, 4)


@pytest.mark.parametrize("times", [[], [0, 0, 0, 0], [0, 1, 1, 2], [3, 2, 1, 0]])
def test_the_plan_serves_where_the_times_are_no_clocks(tmp_path, times):
    assert read(write_ome(tmp_path / "a.tif", VOLUMES, times))[1:] == (None, 5)
    assert read(write_lif(tmp_path / "a.lif", [("a", VOLUMES)], VOXEL, times=times))[1:] == (
        None,
        5,
    )


def test_one_stray_time_is_unknown():
    assert np.isnan(clean_times([*range(15), 0, 16])).nonzero()[0].tolist() == [15]


def test_a_dye_is_kept_beside_the_name(tmp_path):
    path = write_ome(tmp_path / "a.tif", VOLUMES, [], ["Ch1", ""], Fluor=list(NAMES))
    assert read(path)[0] == ("Ch1 (tagRFP)", "GCaMP6s")


def test_micromanager(tmp_path):
    write_mmstack(tmp_path, VOLUMES, VOXEL, times=PAUSED)
    assert read(tmp_path) == (("RFP", "GFP"), PAUSED, 4)


def test_micromanagers_separate_image_files(tmp_path):
    for t, c, z in np.ndindex(4, 2, 2):
        info = json.dumps({"ElapsedTime-ms": 1000 * PAUSED[t] + z, "Channel": NAMES[c]})
        path = tmp_path / f"img_channel00{c}_time00{t}_z00{z}.tif"
        tifffile.imwrite(path, VOLUMES[t, c, z], imagej=True, metadata={"Info": info})
    assert read(tmp_path) == (NAMES, PAUSED, 4)


def test_nwb_channels_are_in_the_order_that_it_lists(tmp_path):
    path, _ = FORMS["nwb_multichannel"](tmp_path, VOLUMES, Style())
    with h5py.File(path, "r+") as file:
        del file["acquisition/CalciumImageSeries/timestamps"]
        file["acquisition/CalciumImageSeries/timestamps"] = PAUSED
        volume = file["general/optophysiology/CalciumImVol"]
        for name, description in zip(NAMES, ["561-605", "488-525"], strict=True):
            volume[f"{name}/description"] = description
            volume[name].attrs["neurodata_type"] = "OpticalChannelPlus"
    assert read(path) == ((), PAUSED, 4)
    with h5py.File(path, "r+") as file:
        order = "general/optophysiology/CalciumImVol/order_optical_channels/channels"
        file[order] = ["561-605", "488-525"]
    assert read(path)[0] == NAMES


def test_ome_zarr_labels(tmp_path):
    path, _ = FORMS["ome_zarr_04"](tmp_path, VOLUMES, Style())
    zarr.open_group(path).attrs["omero"] = {"channels": [{"label": name} for name in NAMES]}
    assert read(path) == (NAMES, None, 4)


@pytest.mark.parametrize(
    ("labels", "names"),
    [([*NAMES] * 20, NAMES), (["worm"] * 40, ()), ([f"c:{n}" for n in range(40)], ())],
)
def test_imagej_labels_count_only_if_they_name_channels(tmp_path, labels, names):
    metadata = {"axes": "TZCYX", "Labels": labels}
    tifffile.imwrite(tmp_path / "a.tif", VOLUMES.swapaxes(1, 2), imagej=True, metadata=metadata)
    assert read(tmp_path / "a.tif")[0] == names


def test_lsm_metadata_as_tifffile_gives_it():
    image = Image("a", VOLUMES.shape, VOLUMES.dtype, VOLUMES.__getitem__, "TCZYX")
    stated = {"TimeStamps": np.array(PAUSED), "ChannelColors": {"ColorNames": list(NAMES)}}
    image = _with_lsm_metadata(image, stated)
    assert (image.channel_names, image.read_times().tolist()) == (NAMES, PAUSED)


def test_a_file_for_each_volume(tmp_path):
    times = [0, 0.25, 0.5, 3.5, 3.75, 4, 4.25]
    for t, time in enumerate(times):
        write_ome(tmp_path / f"v{t}.tif", VOLUMES[:1], [time])
    assert read(tmp_path) == (NAMES, times, 4)
    (tmp_path / "v3.tif").unlink()
    assert np.isnan(read(tmp_path)[1]).nonzero()[0].tolist() == [3]


def test_volumes_that_each_start_a_clock_have_no_times(tmp_path):
    for t in range(4):
        write_ome(tmp_path / f"v{t}.tif", VOLUMES[:1], [0])
    assert read(tmp_path) == (NAMES, None, 5)


@pytest.mark.parametrize(
    ("later", "joined"),
    [([10, 10.25], [10, 10.25]), ([0, 0.25], [4, 4.25]), ([], [np.nan, np.nan])],
)
def test_joined_parts_never_run_backwards(tmp_path, later, joined):
    write_ome(tmp_path / "part1.tif", VOLUMES, PAUSED)
    write_ome(tmp_path / "part2.tif", VOLUMES[:2], later)
    assert read(tmp_path, JOIN) == (NAMES, pytest.approx(PAUSED + joined, nan_ok=True), 4)


def test_more_parts_than_are_kept_open(tmp_path):
    for part in range(6):
        write_imaris(tmp_path / f"part{part}.ims", VOLUMES[:2], VOXEL, times=[0, 0.25])
    assert read(tmp_path, JOIN)[1] == [t / 4 for t in range(12)]


def test_parts_whose_channels_trade_places_are_refused(tmp_path):
    write_ome(tmp_path / "part1.tif", VOLUMES, [])
    write_ome(tmp_path / "part2.tif", VOLUMES, [], NAMES[::-1])
    with pytest.raises(CenderError, match="has the channels GCaMP6s, tagRFP, but"):
        read(tmp_path, JOIN)


def test_channels_from_files_and_data_sets_are_named_by_the_users_words(tmp_path):
    write_ome(tmp_path / "worm_red.tif", VOLUMES[:, :1], PAUSED, ["camera"])
    write_ome(tmp_path / "worm_green.tif", VOLUMES[:, 1:], PAUSED, ["camera"])
    words = {"reading.channel_files": ["red", "green"]}
    assert read(tmp_path, words) == (("red", "green"), PAUSED, 4)
    assert read(tmp_path / "*.tif", {"axes": "CTZYX"}) == (("green", "red"), PAUSED, 4)
    series = [("b", VOLUMES[:, :1]), ("a", VOLUMES[:, 1:])]
    path = write_lif(tmp_path / "a.lif", series, VOXEL, times=PAUSED)
    assert read(path, {"reading.dataset": ["a", "b"]}) == (("a", "b"), PAUSED, 4)
