"""Long recordings cost no more for each volume, and huge volumes are refused."""

import struct
import tracemalloc

import h5py
import numpy as np
import psutil
import pytest
import tifffile

from cender import CenderError
from cender.io.recordings import byte_stream
from cender.io.recordings.common import MAX_OPEN_FILES
from tests.io.recordings.forms import GREY, SIZE, opened, write_mat7


@pytest.fixture
def parsed_pages(monkeypatch):
    parsed = []
    for kind in (tifffile.TiffPage, tifffile.TiffFrame):

        def counted(self, *arguments, original=kind.__init__, **options):
            parsed.append(self)
            original(self, *arguments, **options)

        monkeypatch.setattr(kind, "__init__", counted)
    return parsed


@pytest.mark.slow
@pytest.mark.parametrize("second_page", [0, 3000])
def test_an_imagej_file_over_4_gb_is_read_to_its_end(tmp_path, second_page):
    """It lists one page, or a second whose offset has wrapped. It is sparse, so takes no room."""
    path, shape = tmp_path / "a.tif", (500, 20, 2, 512, 256)
    last = np.random.default_rng(0).integers(1, 999, shape[1:], np.uint16)
    description = "ImageJ=1.54f\nimages=20000\nchannels=2\nslices=20\nframes=500\nhyperstack=true\n"
    tifffile.imwrite(path, last[0, 0], description=description, metadata=None, byteorder=">")
    with tifffile.TiffFile(path) as file:
        start = file.pages.first.dataoffsets[0]
        link = file.pages.next_page_offset
    with path.open("r+b") as file:
        file.seek(link)
        file.write(struct.pack(">I", second_page))
        file.seek(start + 499 * last.nbytes)
        file.write(last.astype(">u2").tobytes())
    assert path.stat().st_size > 2**32
    with opened(path, SIZE) as recording:
        assert recording.shape == (500, 2, 20, 512, 256)
        assert np.array_equal(recording.read(499, 1), last[:, 1])


@pytest.mark.parametrize("ome", [False, True])
def test_opening_parses_no_more_pages_when_there_are_many(tmp_path, parsed_pages, ome):
    planes = np.arange(10_000, dtype=np.uint16)[:, None, None] * np.ones((8, 8), np.uint16)
    metadata = {"axes": "TYX"} if ome else None
    tifffile.imwrite(tmp_path / "a.tif", planes, ome=ome, metadata=metadata, **GREY)
    with opened(tmp_path / "a.tif", SIZE | {"reading.slices": 10}) as recording:
        assert recording.read(999, 0)[:, 0, 0].tolist() == list(range(9990, 10_000))
    assert len(parsed_pages) < 20


def test_few_of_a_folders_files_are_opened_and_none_stays_open(tmp_path, parsed_pages):
    tifffile.imwrite(tmp_path / "v0.tif", np.full((2, 8, 8), 0xABCD, np.uint16), **GREY)
    template = (tmp_path / "v0.tif").read_bytes()
    for t in range(300):
        (tmp_path / f"v{t}.tif").write_bytes(template.replace(b"\xcd\xab", struct.pack("<H", t)))

    def handles():
        return sum(str(tmp_path) in file.path for file in psutil.Process().open_files())

    with opened(tmp_path, SIZE | {"axes": "TZYX"}) as recording:
        assert len(parsed_pages) < 20
        assert [recording.read(t, 0)[1, 7, 7] for t in range(300)] == list(range(300))
        assert 0 < handles() <= MAX_OPEN_FILES
    assert handles() == 0


def test_a_compressed_matlab_stack_is_not_held_whole(tmp_path, monkeypatch):
    monkeypatch.setattr(byte_stream, "BLOCK_BYTES", 2**20)
    write_mat7(tmp_path / "a.mat", "img", [np.full((256, 128, 8), t, "u2") for t in range(80)])
    tracemalloc.start()
    try:
        with opened(tmp_path / "a.mat", SIZE) as recording:
            assert all((recording.read(t, 0) == t).all() for t in (79, 3, 40, 41, 0))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 80 * 256 * 128 * 8 * 2 / 4


def test_a_huge_volume_is_refused_at_opening(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("images", (10_000, 10_000, 10_000), "u2", chunks=(1, 100, 100))
    with (
        pytest.raises(CenderError, match=r"over the limit.*reading.slices="),
        opened(tmp_path / "a.h5", SIZE | {"axes": "ZYX"}),
    ):
        pass
