"""Other programs' files, against what is known of them."""

import numpy as np
import pytest
import tifffile
import zarr

import cender
from cender import CenderError
from tests.io.recordings.forms import SIZE, stored, whole

NDTIFF = "micromanager_ndtiff/ndtiffv3.0_test_NDTiffStack.tif"
FIRST_OF_FIVE = "ome_multifile/multifile-Z1.ome.tiff"


@pytest.mark.parametrize(
    ("name", "shape", "voxel_size"),
    [
        ("cluster.nd2", (3, 2, 10, 31, 38), (0.16781, 0.16781, 0.5)),
        ("imagej_zstack.tif", (1, 1, 41, 150, 150), (0.02249, 0.02249, 0.125)),
        ("ome_TZYX.ome.tif", (7, 1, 5, 167, 439), None),
        ("ome_multifile", (1, 1, 5, 24, 18), None),
        ("ngff04_zyx_pixels.zarr", (1, 1, 2, 100, 100), (1, 1, 1)),
        ("ngff05_tczyx.zarr", (4, 2, 10, 64, 64), (0.5, 0.5, 1)),
    ],
)
def test_shape_and_voxel_size(data, name, shape, voxel_size):
    facts = cender.info(data / "formats" / name)
    assert tuple(facts["shape"].values()) == shape
    assert facts["voxel_size"] == (voxel_size and pytest.approx(voxel_size, abs=1e-5))
    assert (facts["problem"] is None) == bool(voxel_size)


@pytest.mark.parametrize(
    ("name", "same"),
    [
        ("ome_multifile", FIRST_OF_FIVE),
        ("ome_multifile/*.tiff", FIRST_OF_FIVE),
        ("ome_multifile/multifile-Z4.ome.tiff", FIRST_OF_FIVE),
        ("micromanager_ndtiff", NDTIFF),
        ("micromanager_ndtiff/NDTiff.index", NDTIFF),
        (NDTIFF, NDTIFF),
    ],
)
def test_a_data_set_is_the_same_by_its_folder_or_any_file(data, name, same):
    expected = tifffile.imread(data / "formats" / same)
    assert np.array_equal(whole(data / "formats" / name, SIZE).squeeze(), expected)


def test_nd2_pixels(data):
    import nd2

    path = data / "formats/cluster.nd2"
    assert whole(path).sum() == 4832891
    assert np.array_equal(whole(path), nd2.imread(path).swapaxes(1, 2))


MMSTACK = "181003_multi_pos_time_course_1_MMStack.ome.tif"
TILES = [f"TileScan_001/{tile}" for tile in range(4)]


@pytest.mark.parametrize(
    ("name", "datasets", "shape", "voxel_size", "total"),
    [
        ("tczyx.czi", [None], (3, 2, 5, 170, 240), (0.0906, 0.0906, 0.32), 1308355531),
        ("two_scenes.czi", "01", (1, 1, 2, 251, 251), (0.1956, 0.1956, 0.3), 3256040890),
        ("tiles.lif", TILES, (2, 2, 3, 64, 64), (3.9683, 3.9683, 6.2276), 12632064),
        ("ball_gz.nrrd", [None], (1, 1, 30, 30, 30), (None, None, None), 3682296),
        ("zstack.nd2", [None], (1, 1, 11, 128, 128), (0.3234, 0.3234, 6), 95146474),
        ("ndtiff_tczyx", [None], (8, 2, 16, 64, 64), (1, 1, None), 2778472448),
        (MMSTACK, "01", (10, 1, 1, 256, 256), (None, None, None), 13301522443),
    ],
)
def test_shape_voxel_size_and_pixels(data, caplog, name, datasets, shape, voxel_size, total):
    path = data / "more-formats" / name
    for dataset in datasets:
        with stored(path, {"reading.dataset": dataset}) as image:
            image.verify()
            assert image.voxel_size == pytest.approx(voxel_size, abs=1e-4)
        volumes = whole(path, SIZE | {"reading.dataset": dataset, "axes": image.axes})
        assert volumes.shape == shape
        total -= volumes.sum(dtype="i8")
    assert not total
    assert not caplog.records
    if len(datasets) > 1:
        with pytest.raises(CenderError, match=f"dataset= one of {', '.join(datasets)}"):
            whole(path)


@pytest.mark.parametrize(
    ("name", "dataset", "names", "times"),
    [
        ("formats/cluster.nd2", None, ("5-FAM/pH 9.0", "FM 4-64/2% CHAPS"), [0, 10.641, 21.295]),
        ("formats/micromanager_ndtiff", None, ("DAPI", "FITC"), [0, 0.029, 3.836, 3.862, 3.896]),
        ("formats/ngff05_tczyx.zarr", None, ("channel_0", "channel_1"), None),
        ("formats/ome_TZYX.ome.tif", None, (), None),
        ("more-formats/ndtiff_tczyx", None, ("DAPI", "FITC"), [0, 0.498, 0.89]),
        (f"more-formats/{MMSTACK}", "1", ("Default",), [0, 3.919, 8.876]),
        ("more-formats/tiles.lif", TILES[3], (), [0, 8.276]),
        ("more-formats/wormid/tables.nwb", None, ("GCaMP",), None),
        (
            "more-formats/tczyx.czi",
            None,
            ("LED555 (Alexa Fluor 555)", "LED470 (Alexa Fluor 488)"),
            [0, 59.978, 119.991],
        ),
    ],
)
def test_channel_names_and_times(data, name, dataset, names, times):
    with stored(data / name, {"reading.dataset": dataset}) as image:
        found = image.read_times()
    assert image.channel_names == names
    if times is None:
        assert found is None
    else:
        assert len(found) == image.shape[0]
        assert found[: len(times)] - found[0] == pytest.approx(times, abs=1e-3)
        assert image.rate == pytest.approx(1 / np.median(np.diff(found)), rel=1e-4)


def test_a_real_mmstack_that_planned_more_is_stopped_unless_it_is_cut(data, tmp_path, caplog):
    content = (data / "more-formats" / MMSTACK).read_bytes().replace(b'"Frames":10', b'"Frames":99')
    path, given = tmp_path / MMSTACK, {"reading": {"dataset": "1"}, "axes": "TYX"} | SIZE
    path.write_bytes(content[:-200_000])
    assert "cut short" in cender.info(path, **given)["problem"]
    assert not caplog.records
    path.write_bytes(content)
    facts = cender.info(path, **given)
    assert (facts["shape"]["T"], facts["problem"]) == (10, None)
    assert "10 of the 99 planned" in caplog.text


def test_zarr_pixels(data):
    path = data / "formats/ngff04_zyx_pixels.zarr"
    assert np.array_equal(whole(path)[0, 0], zarr.open_array(path / "0", mode="r")[:])
    assert not whole(data / "formats/ngff05_tczyx.zarr").any()


@pytest.mark.parametrize("version", ["v7", "v7.3"])
def test_matlab_axes_are_in_matlabs_order(data, version):
    given = SIZE | {"axes": "YXZ", "reading.dataset": "a2x2x2"}
    volume = whole(data / f"formats/matlab_{version}_array.mat", given)[0, 0]
    assert volume.tolist() == [[[1, 3], [4, 2]], [[1, 2], [3, 4]]]


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("zephir", "holds no recording"),
        ("zephir/annotations.h5", "holds no data sets of images"),
        ("fdnc_real_1.npy", "is no TIFF"),
    ],
)
def test_labels_are_not_taken_for_recordings(data, name, message):
    with pytest.raises(CenderError, match=message):
        whole(data / "formats" / name)
