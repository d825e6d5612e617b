import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st

from cender import CenderError
from cender.io.axes import as_recording, wrap_array
from cender.io.tiff import open_tiff, write_hyperstack

TCZYX = np.random.default_rng(0).integers(0, 120, (3, 2, 5, 12, 16)).astype(np.uint16)
TZCYX = TCZYX.swapaxes(1, 2)
SIZE = (0.25, 0.5, 2.0)
IMAGEJ = {
    "imagej": True,
    "resolution": (4, 2),
    "metadata": {"axes": "TZCYX", "unit": "um", "spacing": 2},
}


def whole(recording):
    return np.array(
        [[recording.read(t, c) for c in range(recording.channels)] for t in range(len(recording))]
    )


def read(path, axes=None, size=None):
    with open_tiff(path) as image:
        recording = as_recording(image, axes, size)
        return whole(recording), recording.voxel_size


@pytest.mark.slow
@given(
    st.permutations("TCZYX"),
    st.sampled_from(["u1", "<u2", ">u2", "i2", "f4", ">f8"]),
    st.sampled_from([None, "zlib", "lzw"]),
)
def test_any_axis_order_type_and_compression_reads_alike(
    tmp_path_factory, order, dtype, compression
):
    path = tmp_path_factory.mktemp("tiff") / "a.tif"
    stored = TCZYX.transpose(["TCZYX".index(axis) for axis in order]).astype(dtype)
    tifffile.imwrite(path, stored, compression=compression, photometric="minisblack")
    assert np.array_equal(read(path, "".join(order), SIZE)[0], TCZYX)
    assert np.array_equal(whole(as_recording(wrap_array(stored), "".join(order), SIZE)), TCZYX)


OME = {
    "axes": "TZCYX",
    "PhysicalSizeX": 250,
    "PhysicalSizeXUnit": "nm",
    "PhysicalSizeY": 0.5,
    "PhysicalSizeZ": 2,
}
NANOMETRES = {"axes": "TZCYX", "unit": "nm", "spacing": 2000}


@pytest.mark.parametrize(
    "options",
    [
        IMAGEJ,
        IMAGEJ | {"byteorder": ">"},
        IMAGEJ | {"truncate": True},  # one page entry, as in files over 4 GB
        IMAGEJ | {"resolution": (0.004, 0.002), "metadata": NANOMETRES},
        {"ome": True, "bigtiff": True, "metadata": OME},
    ],
)
def test_axes_and_voxel_size_come_from_metadata(tmp_path, options):
    tifffile.imwrite(tmp_path / "a.tif", TZCYX, **options)
    volumes, size = read(tmp_path / "a.tif")
    assert np.array_equal(volumes, TCZYX)
    assert size == SIZE


def test_an_axis_of_length_one_may_be_named(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", TZCYX[:1], **IMAGEJ)
    assert np.array_equal(read(tmp_path / "a.tif", "TZCYX")[0], TCZYX[:1])


def test_only_the_wanted_pages_are_decoded(tmp_path, monkeypatch):
    tifffile.imwrite(tmp_path / "a.tif", TZCYX, compression="zlib", **IMAGEJ)
    with tifffile.TiffFile(tmp_path / "a.tif") as file:
        numbers = {page.offset: page.index for page in file.pages}
    decoded, asarray = [], tifffile.TiffPage.asarray
    monkeypatch.setattr(
        tifffile.TiffPage,
        "asarray",
        lambda self, **options: decoded.append(numbers[self.offset]) or asarray(self, **options),
    )
    with open_tiff(tmp_path / "a.tif") as image:
        as_recording(image, None, None).read(1, 1)
    assert decoded == [11, 13, 15, 17, 19]


def test_a_written_hyperstack_reads_back(tmp_path):
    write_hyperstack(tmp_path / "a.tif", as_recording(wrap_array(TCZYX), None, SIZE), rate=5)
    assert np.array_equal(tifffile.imread(tmp_path / "a.tif"), TZCYX)
    assert read(tmp_path / "a.tif")[1] == SIZE


@pytest.mark.parametrize(
    ("axes", "size", "message"),
    [
        (None, SIZE, "axes=TZCYX"),
        ("TZYX", SIZE, "names 4 axes"),
        ("TTCYX", SIZE, "once each"),
        ("YXTZC", SIZE, "makes slices of"),
        ("TZCYX", None, "voxel_size="),
        ("TZCYX", (300, 300, 1500), "cannot show nuclei"),
    ],
)
def test_nothing_is_guessed(tmp_path, axes, size, message):
    tifffile.imwrite(tmp_path / "a.tif", TZCYX)
    with pytest.raises(CenderError, match=message):
        read(tmp_path / "a.tif", axes, size)


@pytest.mark.parametrize(
    "options", [IMAGEJ, IMAGEJ | {"compression": "zlib"}, {"ome": True, "metadata": OME}, {}]
)
@pytest.mark.parametrize("share", [0, 0.3, 0.7])
def test_a_cut_file_is_refused(tmp_path, options, share):
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, TZCYX, **options)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(CenderError, match="cut short"):
        read(path, "TZCYX", SIZE)


def test_appended_images_are_not_read_as_just_the_first(tmp_path):
    for volume in TCZYX[:, 0]:
        tifffile.imwrite(tmp_path / "a.tif", volume, append=True)
    with pytest.raises(CenderError, match=r"has the shape \(3, 5, 12, 16\)"):
        read(tmp_path / "a.tif", "ZYX", SIZE)
    assert np.array_equal(read(tmp_path / "a.tif", "TZYX", SIZE)[0], TCZYX[:, :1])


def test_voxels_without_data_become_background():
    image = wrap_array(np.array([[[1, 2, np.nan], [3, np.inf, 2.0]]]))
    assert as_recording(image, "ZYX", SIZE).read(0, 0).tolist() == [[[1, 2, 2], [3, 2, 2]]]


@pytest.mark.parametrize(
    "name", ["imagej_zstack.tif", "ome_TZYX.ome.tif", "ome_multifile/multifile-Z1.ome.tiff"]
)
def test_real_files_read_as_tifffile_reads_them_whole(data, name):
    path = data / "formats" / name
    assert np.array_equal(read(path, size=SIZE)[0].squeeze(), tifffile.imread(path))


def test_a_flat_run_of_planes_is_not_taken_for_one_volume(tmp_path):
    planes = np.zeros((72, 16, 16), np.uint16)
    tifffile.imwrite(tmp_path / "a.tif", planes, imagej=True, metadata={"axes": "ZYX"})
    with pytest.raises(CenderError, match="one run of 72 planes"):
        read(tmp_path / "a.tif", "TZCYX", SIZE)
