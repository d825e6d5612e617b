"""Other programs' files, against what is known of them."""

import numpy as np
import pytest
import tifffile
import zarr

import cender
from cender import CenderError
from tests.io.recordings.forms import SIZE, whole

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
