"""What is peculiar to CZI, LIF, Imaris and NRRD, and formats that have no reader."""

import struct
import sys
import tracemalloc

import h5py
import nrrd
import numpy as np
import pytest

import cender
from cender import CenderError
from cender.inputs.recording import is_recording, split_recordings
from cender.io.recordings import byte_stream
from tests.helpers import VOXEL
from tests.io.recordings.forms import (
    DEFAULTS,
    FORMS,
    SIZE,
    VOLUMES,
    Style,
    opened,
    stored,
    unreadable,
    whole,
    write_nrrd,
)
from tests.io.recordings.vendor_files import write_czi, write_lif


def dataset(name):
    return {"reading.dataset": name}


def test_czi_scenes_are_chosen_and_zstd_is_decoded(tmp_path):
    scenes = [VOLUMES, VOLUMES[:2, ..., :8] + 1]
    path = write_czi(tmp_path / "a.czi", scenes, VOXEL, compression="zstd1:ExplicitLevel=1")
    assert all(np.array_equal(whole(path, dataset(str(n))), scenes[n]) for n in (0, 1))
    with pytest.raises(CenderError, match="holds 2 scenes"):
        whole(path)


def test_czi_tiles_that_touch_are_one_picture_and_others_are_positions(tmp_path):
    path = write_czi(tmp_path / "a.czi", [VOLUMES], VOXEL, places=[(-5, 3), (6, 3)])
    assert np.array_equal(whole(path), np.concatenate([VOLUMES, VOLUMES + 1], axis=-1))
    path = write_czi(tmp_path / "b.czi", [VOLUMES], VOXEL, places=[(0, 0), (500, 0)])
    assert np.array_equal(whole(path, dataset("M1")), VOLUMES + 1)


@pytest.mark.parametrize("tiles", [1, 3])
def test_a_missing_czi_plane_or_tile_is_not_zeros(tmp_path, tiles):
    places, lacking = [(11 * n, 0) for n in range(tiles)], [(2, 1, 3, tiles // 2)]
    path = write_czi(tmp_path / "a.czi", [VOLUMES], VOXEL, lacking, places)
    assert unreadable(path, {}, np.concatenate([VOLUMES + n for n in range(tiles)], -1)) == [2]
    assert "volume 2 lacks slice 3 of channel 1" in cender.info(path)["problem"]


def test_a_czi_whose_first_plane_lacks_a_tile_is_not_cropped(tmp_path):
    path = write_czi(tmp_path / "a.czi", [VOLUMES], VOXEL, [(0, 0, 0, 1)], [(0, 0), (11, 0)])
    assert unreadable(path, {}, np.concatenate([VOLUMES, VOLUMES + 1], -1)) == [0]


def test_a_czi_in_several_files_is_refused(tmp_path):
    content = write_czi(tmp_path / "a.czi", [VOLUMES], VOXEL).read_bytes()
    (tmp_path / "a(1).czi").write_bytes(content)  # only a copy
    assert np.array_equal(whole(tmp_path / "a.czi"), VOLUMES)
    (tmp_path / "a(1).czi").write_bytes(content[:80] + struct.pack("<i", 1) + content[84:])
    for name in ("a.czi", "a(1).czi"):
        with pytest.raises(CenderError, match="in several files"):
            whole(tmp_path / name)


def test_lif_series_are_chosen_by_name(tmp_path):
    path = write_lif(tmp_path / "a.lif", [("head", VOLUMES), ("tail", VOLUMES + 1)], VOXEL)
    assert np.array_equal(whole(path, dataset("tail")), VOLUMES + 1)
    write_lif(path, [("head", VOLUMES), ("head", VOLUMES + 1)], VOXEL)
    with pytest.raises(CenderError, match=r"several series named head|one of 0, 1"):
        whole(path)


def test_a_short_lif_series_does_not_run_into_the_next(tmp_path):
    series = [("a", VOLUMES), ("b", VOLUMES)]
    path = write_lif(tmp_path / "a.lif", series, VOXEL, kept_bytes=VOLUMES[:3].nbytes + 99)
    assert unreadable(path, dataset("a")) == [3]


def test_an_older_lif_names_the_dyes_of_its_active_detectors(tmp_path):
    detectors = "".join(
        f'<Detector Channel="{n}" IsActive="{min(n, 1)}"/>'
        f'<MultiBand Channel="{n}" DyeName="{dye}"/>'
        for n, dye in enumerate(["DAPI", "Leica/EGFP", "Leica/mCherry"])
    )
    extra = f"<ATLConfocalSettingDefinition>{detectors}</ATLConfocalSettingDefinition>"
    with stored(write_lif(tmp_path / "a.lif", [("a", VOLUMES)], VOXEL, extra=extra)) as image:
        assert image.channel_names == ("EGFP", "mCherry")


def test_an_imaris_volume_may_be_missing(tmp_path):
    path, _ = FORMS["imaris"](tmp_path, VOLUMES, Style())
    with h5py.File(path, "r+") as file:
        del file["DataSet/ResolutionLevel 0/TimePoint 2"]
    assert unreadable(path) == [2]


def test_a_compression_that_needs_a_plugin_is_not_called_damage(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "hdf5plugin", None)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("a", (2, 9, 9), "u2", compression=32999, allow_unknown_filter=True)
    with pytest.raises(CenderError, match=r"needs hdf5plugin.*\[hdf5\]"):
        whole(tmp_path / "a.h5")


@pytest.mark.parametrize("encoding", ["raw", "gzip", "bzip2", "ascii"])
@pytest.mark.parametrize("name", ["a.nrrd", "a.nhdr"])
def test_nrrd_in_every_encoding(tmp_path, encoding, name):
    write_nrrd(tmp_path / name, VOLUMES, Style(dtype=">u2"), encoding)
    assert np.array_equal(whole(tmp_path), VOLUMES)


@pytest.mark.parametrize(
    ("fields", "axes", "voxel_size"),
    [
        (
            'spacings: .3 .4 2\nunits: "µm" "µm" "µm"\nkinds: space space space',
            "ZYX",
            (0.3, 0.4, 2),
        ),
        (
            'space directions: (0,3,4) (1,0,0) (0,0,-2)\nspace units: "um" "um" "um"',
            "ZYX",
            (5, 1, 2),
        ),
        ("space directions: (1,0,0) (0,1,0) (0,0,1)", "ZYX", (None, None, None)),
        ("kinds: domain domain time", "TYX", (None, None, None)),
        ("kinds: domain domain list", "QYX", (None, None, None)),
    ],
)
def test_nrrd_axes_and_units_are_not_guessed(tmp_path, fields, axes, voxel_size):
    header = f"NRRD0004\ntype: uchar\ndimension: 3\nsizes: 4 3 2\nencoding: raw\n{fields}\n"
    (tmp_path / "a.nrrd").write_bytes(f"{header}byte skip: 2\n\n".encode() + bytes(range(26)))
    with stored(tmp_path / "a.nrrd") as image:
        assert (image.axes, image.voxel_size) == (axes, voxel_size)
        assert image.read(()).ravel().tolist() == list(range(2, 26))


def test_a_folder_of_nrrd_volumes_and_channels_is_one_recording(tmp_path):
    for t, c in np.ndindex(VOLUMES.shape[:2]):
        path = tmp_path / f"worm_t{t + 1:04}_ch{c + 1}.nrrd"
        nrrd.write(str(path), VOLUMES[t, c].T, {"kinds": ["domain"] * 3})
    assert np.array_equal(whole(tmp_path, SIZE), VOLUMES)


def test_a_compressed_nrrd_is_not_held_whole_and_is_read_up_to_a_cut(tmp_path, monkeypatch):
    volumes = np.arange(40, dtype="u2").reshape(-1, 1, 1, 1, 1) * np.ones((1, 8, 64, 128), "u2")
    path = write_nrrd(tmp_path / "a.nrrd", volumes, Style(), "gzip")
    path.write_bytes(path.read_bytes()[:-60])
    monkeypatch.setattr(byte_stream, "BLOCK_BYTES", 2**19)
    tracemalloc.start()
    try:
        with opened(path) as recording:
            assert all((recording.read(t, 0) == t).all() for t in (38, 3))
        assert tracemalloc.get_traced_memory()[1] < volumes.nbytes / 2
    finally:
        tracemalloc.stop()
    assert unreadable(path, {}, volumes) == [39]


@pytest.mark.parametrize(
    ("form", "module", "extra"),
    [
        ("czi", "pylibCZIrw.czi", "czi"),
        ("lif", "liffile", "lif"),
        ("nrrd_attached", "nrrd", "nrrd"),
    ],
)
def test_a_missing_extra_is_named(tmp_path, monkeypatch, form, module, extra):
    path, _ = FORMS[form](tmp_path, VOLUMES, Style())
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(CenderError, match=rf'pip install ".\[{extra}\]"'):
        whole(path)


@pytest.mark.parametrize(
    ("name", "advice"),
    [
        ("a.oir", "Bio-Formats"),
        ("a.nii.gz", "Bio-Formats"),
        ("a.xlef", "as a .lif"),
        ("a.npy", "pass the array"),
        ("a.raw", "Import > Raw"),
        ("a.czi", "damaged.*does not begin as a .czi"),
    ],
)
def test_a_file_without_a_reader_gets_its_own_advice(tmp_path, name, advice):
    (tmp_path / name).write_bytes(b"some other format")
    microscope = name not in ("a.npy", "a.raw")
    assert is_recording(tmp_path / name) == microscope
    for source in [tmp_path / name, *[tmp_path, tmp_path / "a*"] * microscope]:
        with pytest.raises(CenderError, match=advice):
            whole(source)


def test_an_export_is_read_rather_than_the_original_beside_it(tmp_path, caplog):
    originals = [write_czi(tmp_path / name, [VOLUMES + 1], VOXEL) for name in ("a.czi", "b.czi")]
    assert split_recordings(tmp_path, DEFAULTS) == originals
    FORMS["folder_of_volumes"](tmp_path, VOLUMES, Style())
    assert np.array_equal(whole(tmp_path), VOLUMES)
    assert "such as a.czi, are not read" in caplog.text
